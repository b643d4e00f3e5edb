"""Users' own finite MDPs: every layout is read to one checked list of pairs."""
