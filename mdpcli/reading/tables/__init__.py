"""Readers of a user's own finite MDP. Every layout becomes one checked list of state-action pairs.

`layouts.py` reads arrays, `transitions.py` reads a CSV or a workbook, and `checks.py` checks both.
"""
