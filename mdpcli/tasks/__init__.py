"""The public functions, named as the commands are."""
