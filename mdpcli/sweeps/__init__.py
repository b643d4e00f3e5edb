"""Comparative statics: one config solved at many points, here or on a cluster."""
