"""What models are made of: the base class, fields, grids and shocks, shared families and charts."""
