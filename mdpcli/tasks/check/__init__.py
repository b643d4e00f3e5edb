"""Whether the grids are fine enough."""
