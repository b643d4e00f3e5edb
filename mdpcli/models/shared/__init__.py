"""The base class of all models, and the families that several models belong to."""
