"""Formulas as data: parsed to a checked tree, then evaluated by NumPy or compiled by numba."""
