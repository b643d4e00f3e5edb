"""Reading a config, from a path, a model's name or a dict, into a validated `Config`."""
