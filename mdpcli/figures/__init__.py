"""Which figures a solution gets: the standard ones, and those that the user asks for."""
