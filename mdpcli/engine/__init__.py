"""The numerics: arrays in, arrays out. It knows nothing of configs or of users' files."""
