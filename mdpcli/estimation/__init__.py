"""Fitting a model to data, or to moments."""
