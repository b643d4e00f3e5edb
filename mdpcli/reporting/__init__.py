"""Turns results into what people read: sentences, tables, charts and HTML."""
