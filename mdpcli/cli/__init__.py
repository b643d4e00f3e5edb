"""The `mdp` command: a file for each subcommand, which parses, calls and prints.

The subcommands import the rest of mdpcli only when they run, which keeps `--help` and completion
instant. Typer shows each one's docstring as its help, so those are kept to a line.
"""

from mdpcli.cli.app import main

__all__ = ["main"]
