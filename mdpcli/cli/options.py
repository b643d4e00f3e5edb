"""The arguments and flags that commands share.

Typer reads a command's flags from the annotations of its parameters, so each shared flag is an
annotated type. An *override* is a key of the config with the value that the command line gives it,
such as `("model.beta", "0.9")`.
"""

import glob
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from inspect import Signature, signature
from typing import Annotated, Any

import typer

from mdpcli.cli.terminal import Status, Terminal

Override = tuple[str, Any]


def text_option(flag: str, metavar: str, help_text: str) -> Any:
    """Declare a flag that takes a value, which the help shows as `metavar`.

    Most such values are left as text for the config to validate. A flag then accepts the same
    forms as a config file, such as `1e4` or `4%`, and gives the same error messages.
    """
    return typer.Option(flag, metavar=metavar, help=help_text, show_default=False)


def complete_model_name(typed: str) -> list[str]:
    """Return the names of the models that start with the text, for the shell's completion."""
    from mdpcli.models.registry import MODELS

    return [name for name in MODELS if name.startswith(typed)]


def _complete_target(typed: str) -> list[str]:
    """Return the models' names and the paths that start with the text."""
    paths = glob.glob(glob.escape(typed) + "*")  # noqa: PTH207 - the text may end inside a name
    return complete_model_name(typed) + sorted(paths)


def _target_argument(help_text: str) -> Any:
    return typer.Argument(
        metavar="TARGET", help=help_text, autocompletion=_complete_target, show_default=False
    )


Target = Annotated[str, _target_argument("A config file, or a model's name.")]
OptionalTarget = Annotated[
    str | None,
    _target_argument("A config, a model's name or a result folder; savings if left out."),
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


def target_or_default(target: str | None, terminal: Terminal) -> str:
    """Return an optional target, or else the savings model, with a note that says so."""
    if target is None:
        terminal.note("no target was given, so this is the savings model")
    return target or "savings"


def parse_assignments(assignments: Sequence[str] | None) -> list[Override]:
    """Return the override for each `KEY=VALUE` that was given with `--set`."""
    from mdpcli.config.overrides import split_assignment, typed_value

    keys_and_texts = [split_assignment(assignment, "--set") for assignment in assignments or ()]
    return [(key, typed_value(key, text)) for key, text in keys_and_texts]


@dataclass(frozen=True)
class SharedFlags:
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

    def overrides(self, command_flags: Mapping[str, str | None] | None = None) -> list[Override]:
        """Return all the overrides on the command line, in the order in which to apply them.

        Those of `--set` come first, so a flag such as `--tol` wins over `--set algorithm.tol`.

        `command_flags` has the text of each flag that only this command takes, under the config key
        that it sets, as in `{"algorithm.tol": "1e-8"}`. None stands for a flag that was left out.
        """
        from mdpcli.config.overrides import typed_value
        from mdpcli.reading.typed_paths import one_path

        overrides = parse_assignments(self.assignments)
        for key, text in (command_flags or {}).items():
            if text is not None:
                overrides.append((key, typed_value(key, text)))
        if self.out is not None:
            # Keep `--out ""` empty, so that validation refuses it. As a path it would become ".".
            folder = str(one_path(self.out)) if self.out else ""
            overrides.append(("output.dir", folder))
        if self.no_plots:
            overrides.append(("output.plots", "none"))
        return overrides


def with_shared_flags(command: Callable[..., Status]) -> Callable[..., Status]:
    """Decorate a command whose first two parameters are a `Terminal` and a `SharedFlags`.

    Typer makes flags from a function's signature. The returned function's signature lacks those
    two parameters, and has one for each field of `SharedFlags` instead. When called, it builds the
    `Terminal` and the `SharedFlags`, and runs the command under the limit of `--threads`.
    """
    shared_parameters = signature(SharedFlags).parameters
    _terminal, _flags, *command_parameters = signature(command).parameters.values()
    parameters = [*command_parameters, *shared_parameters.values()]

    @wraps(command)
    def run(**arguments: Any) -> Status:
        from mdpcli.engine.runtime.threads import using_threads

        flags = SharedFlags(**{name: arguments.pop(name) for name in shared_parameters})
        with using_threads(flags.threads):
            return command(Terminal(flags.as_json, flags.quiet), flags, **arguments)

    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
