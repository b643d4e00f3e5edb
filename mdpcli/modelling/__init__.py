"""What models are made of: fields, grids, shocks and formulas, and what a built model holds."""
