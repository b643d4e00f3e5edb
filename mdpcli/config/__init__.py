"""The whole trip from a path, a name or a dict to a validated `Config`."""
