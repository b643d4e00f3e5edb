"""`mdp init`, `mdp list` and `mdp schema`: the commands that say what a config can hold."""

from shutil import get_terminal_size
from textwrap import wrap
from typing import Annotated

import typer

from mdpcli.cli import options
from mdpcli.cli.terminal import Terminal

# In `mdp list`, descriptions start after this many characters, which leaves room for any name.
_NAME_WIDTH = 24
_RIGHT_MARGIN = 1
# On a very narrow terminal, overrunning the edge reads better than a word to a line.
_MIN_DESCRIPTION_WIDTH = 30


def init(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL", help="See `mdp list`.", autocompletion=options.complete_model_name
        ),
    ],
    path: Annotated[
        str | None, typer.Argument(metavar="[PATH]", help="By default MODEL.yaml.")
    ] = None,
) -> None:
    """Write a commented config with every key. Never overwrites."""
    from mdpcli.reading.typed_paths import quote_argument
    from mdpcli.tasks import catalogue

    written = catalogue.init(model, path)
    Terminal().say(f"Wrote {written}. Edit it, then run: mdp solve {quote_argument(written)}")


def list_names(as_json: options.Json = False) -> None:
    """List the models and the algorithms."""
    from mdpcli.tasks import catalogue

    terminal = Terminal(as_json)
    descriptions_by_kind = catalogue.catalogue()
    room = get_terminal_size().columns - _NAME_WIDTH - _RIGHT_MARGIN
    description_width = max(_MIN_DESCRIPTION_WIDTH, room)
    indented_line_break = "\n" + " " * _NAME_WIDTH
    for kind, descriptions in descriptions_by_kind.items():
        terminal.say(lead=kind.capitalize())
        for name, description in descriptions.items():
            lines = wrap(description, description_width)
            terminal.say(indented_line_break.join(lines), lead=f"  {name}".ljust(_NAME_WIDTH))
    terminal.json(descriptions_by_kind)


def schema() -> None:
    """Print the config's JSON Schema, for editors."""
    from mdpcli.tasks import catalogue

    Terminal(as_json=True).json(catalogue.schema())
