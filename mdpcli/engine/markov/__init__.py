"""Markov chains: discretising, expectations, paths, stationary distributions, inequality."""
