"""Algorithms, each written against `operators.base.Operator` alone."""
