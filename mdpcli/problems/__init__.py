"""A built model: its Bellman operator, and its arrays in users' terms."""
