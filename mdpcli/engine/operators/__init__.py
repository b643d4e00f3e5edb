"""Bellman operators: one file for each structure of problem. Start at `bellman.py`."""
