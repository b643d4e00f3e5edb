"""The commands that tell what can be written in a config."""

from shutil import get_terminal_size
from textwrap import wrap
from typing import Annotated

import typer

from mdpcli.cli import options
from mdpcli.cli.terminal import Terminal
from mdpcli.models.registry import MODELS


def _complete_model(incomplete: str) -> list[str]:
    return [name for name in MODELS if name.startswith(incomplete)]


def init(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="See `mdp list`.", autocompletion=_complete_model)
    ],
    path: Annotated[
        str | None, typer.Argument(metavar="[PATH]", help="By default MODEL.yaml.")
    ] = None,
) -> None:
    """Write a commented config with every key. Never overwrites."""
    import shlex

    from mdpcli.tasks import catalogue

    written = catalogue.init(model, path)
    Terminal().say(f"Wrote {written}. Edit it, then run: mdp solve {shlex.quote(str(written))}")


def list_names(as_json: options.Json = False) -> None:
    """List the models and the algorithms."""
    from mdpcli.tasks import catalogue

    terminal, found = Terminal(as_json), catalogue.catalogue()
    for title, names in found.items():
        terminal.say(lead=title.capitalize())
        for name, description in names.items():
            lines = wrap(description, max(30, get_terminal_size().columns - 25))
            terminal.say(f"\n{' ' * 24}".join(lines), lead=f"  {name:22}")
    terminal.json(found)


def schema() -> None:
    """Print the config's JSON Schema, for editors."""
    from mdpcli.tasks import catalogue

    Terminal(as_json=True).json(catalogue.schema())
