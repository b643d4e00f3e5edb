"""Runs the `mdp` command for `python -m mdpcli`."""

from mdpcli.cli import main

main()
