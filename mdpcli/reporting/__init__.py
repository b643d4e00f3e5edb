"""The parts of a report: sentences, tables, charts and HTML."""
