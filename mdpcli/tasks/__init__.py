"""The public functions, named as the commands are. Each is thin: other packages do the work."""
