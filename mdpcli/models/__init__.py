"""A file for each model: its parameters, its economics, and what to report of it."""
