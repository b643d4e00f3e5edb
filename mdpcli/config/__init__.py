"""The vocabulary of configs: typed fields, shared parts, settings, overrides and messages."""
