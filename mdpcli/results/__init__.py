"""The solution of a model, and storing and loading its folder."""
