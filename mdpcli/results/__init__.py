"""Solutions, and the result folder: arrays, tables and figures."""
