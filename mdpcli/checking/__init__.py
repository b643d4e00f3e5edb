"""Whether the grids and chains are fine enough."""
