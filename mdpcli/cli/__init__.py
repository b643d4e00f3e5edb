"""The `mdp` command: a file for each subcommand, which parses, calls and prints.

They import the rest of mdpcli only when they run, which keeps `--help` and completion instant.
"""

from mdpcli.cli.app import main

__all__ = ["main"]
