"""Distributions, simulated paths and moments under a solution."""
