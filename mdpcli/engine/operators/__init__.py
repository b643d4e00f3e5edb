"""Bellman operators: one file for each structure of problem, behind one interface."""
