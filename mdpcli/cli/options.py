"""The arguments and flags that commands share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from inspect import Signature, signature
from typing import Annotated, Any

import typer

from mdpcli.cli.terminal import Status, Terminal


def _complete_target(incomplete: str) -> list[str]:
    from glob import escape, glob

    from mdpcli.models.registry import MODELS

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
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
Jobs = Annotated[int, text_option("--jobs", "N", "Use up to this many local processes.")]
Scheduler = Annotated[
    str | None, text_option("--scheduler", "ADDRESS", "Run on this Dask scheduler.")
]
Tol = Annotated[str | None, text_option("--tol", "X", "The largest error allowed in the value.")]


def overrides(assignments: Sequence[str] | None, **flags: str | None) -> list[tuple[str, Any]]:
    """`--set`, and then the flags, named like `algorithm__tol`, which win."""
    from mdpcli.config.overrides import split_assignment, typed_value

    pairs = [split_assignment(text, "--set") for text in assignments or ()]
    pairs += [(name.replace("__", "."), text) for name, text in flags.items() if text is not None]
    return [(key, typed_value(key, text)) for key, text in pairs]


@dataclass(frozen=True)
class Shared:
    """The flags of every command that writes a result folder."""

    assignments: Assignments = None
    out: Annotated[
        str | None, text_option("--out", "DIR", "The result folder; by default outputs/<config>.")
    ] = None
    as_json: Json = False
    quiet: Quiet = False
    no_plots: Annotated[bool, typer.Option("--no-plots", help="Draw no figures.")] = False
    csv: Annotated[bool, typer.Option("--csv", help="Also write long-format CSV.")] = False
    threads: Annotated[
        int | None, text_option("--threads", "N", "Use at most this many threads.")
    ] = None

    def overrides(self, **flags: str | None) -> list[tuple[str, Any]]:
        from mdpcli.reading.typed_paths import one_path

        found = overrides(self.assignments, **flags)
        if self.out is not None:
            found.append(("output.dir", self.out and str(one_path(self.out))))
        return found + [("output.plots", "none")] * self.no_plots


def with_shared_flags(command: Callable[..., Status]) -> Callable[..., Status]:
    """Shows typer the fields of `Shared` in place of a command's first two parameters."""
    shared = signature(Shared).parameters
    parameters = [*list(signature(command).parameters.values())[2:], *shared.values()]

    @wraps(command)
    def run(**given: Any) -> Status:
        from mdpcli.engine.runtime.threads import using_threads

        flags = Shared(**{name: given.pop(name) for name in shared})
        with using_threads(flags.threads):
            return command(Terminal(flags.as_json, flags.quiet), flags, **given)

    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
