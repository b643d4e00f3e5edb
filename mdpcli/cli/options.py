"""The arguments and flags that commands share."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer


def _complete_target(incomplete: str) -> list[str]:
    from glob import escape, glob

    from mdpcli.names import MODELS

    paths = glob(escape(incomplete) + "*")  # noqa: PTH207 - the text may end inside a name
    return [name for name in MODELS if name.startswith(incomplete)] + sorted(paths)


def _target(help_text: str) -> Any:
    return typer.Argument(
        metavar="TARGET", help=help_text, autocompletion=_complete_target, show_default=False
    )


def text_option(flag: str, metavar: str, help_text: str) -> Any:
    """Values stay text, so that the config's own rules read `1e4` or `4%`, and word the errors."""
    return typer.Option(flag, metavar=metavar, help=help_text, show_default=False)


Target = Annotated[str, _target("A config file, or a model's name.")]
OptionalTarget = Annotated[
    str | None, _target("A config, a model's name or a result folder; savings if left out.")
]
Assignments = Annotated[
    list[str] | None,
    text_option("--set", "KEY=VALUE", "Set a key, as in model.wealth.size=400. Repeatable."),
]
Out = Annotated[
    str | None, text_option("--out", "DIR", "The result folder; by default outputs/<config>.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
NoPlots = Annotated[bool, typer.Option("--no-plots", help="Draw no figures.")]
Csv = Annotated[bool, typer.Option("--csv", help="Also write long-format CSV.")]
Threads = Annotated[int | None, text_option("--threads", "N", "Use at most this many threads.")]
Tol = Annotated[str | None, text_option("--tol", "X", "The largest error allowed in the value.")]


def overrides(
    assignments: Sequence[str] | None,
    out: str | None = None,
    no_plots: bool = False,
    **flags: str | None,
) -> list[tuple[str, Any]]:
    """`--set`, and then the flags, named like `algorithm__tol`, which win."""
    from mdpcli.config.overrides import split_assignment, typed_value

    pairs = [split_assignment(text, "--set") for text in assignments or ()]
    pairs += [(name.replace("__", "."), text) for name, text in flags.items() if text is not None]
    found = [(key, typed_value(key, text)) for key, text in pairs]
    return found + [("output.dir", out)] * (out is not None) + [("output.plots", "none")] * no_plots
