"""Estimating how much the results of a model owe to its grids, caps and chains."""
