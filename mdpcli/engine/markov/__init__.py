"""Finite Markov chains: state spaces, shocks, expectations, paths and stationary distributions.

Start with `shocks.py`, which defines how states are numbered, and `lottery.py`, which holds the
moves that a policy makes. Most other modules work on their two types, `Shocks` and `Lottery`.
"""
