"""The `mdp` program: its list of commands, and how each way of ending becomes an exit status."""

import gc
import os
import signal
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict
from types import FrameType
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperGroup

from mdpcli.cli import (
    bench,
    catalogue,
    check,
    equilibrium,
    estimate,
    evaluate,
    report,
    simulate,
    solve,
    sweep,
    validate,
)
from mdpcli.cli.terminal import Status, Terminal, set_up_streams
from mdpcli.errors import MISSING_RUNTIME, InputError, MDPError, Mistake, is_runtime_missing
from mdpcli.version import __version__

# The commands by name, under the headings that `mdp --help` shows.
_COMMANDS_BY_HEADING: dict[str, dict[str, Callable[..., Status | None]]] = {
    "Write a config": {
        "list": catalogue.list_names,
        "init": catalogue.init,
        "validate": validate.validate,
        "schema": catalogue.schema,
    },
    "Solve it": {
        "solve": solve.solve,
        "simulate": simulate.simulate,
        "evaluate": evaluate.evaluate,
    },
    "Build on it": {
        "sweep": sweep.sweep,
        "equilibrium": equilibrium.equilibrium,
        "estimate": estimate.estimate,
    },
    "Check and share the answer": {
        "check": check.check,
        "bench": bench.bench,
        "report": report.report,
    },
}

# Importing numba makes many objects and no garbage. At Python's default threshold of 700 or 2,000
# new objects, the garbage collector would search them again and again for nothing.
_NEW_OBJECTS_BETWEEN_COLLECTIONS = 50_000


class _GroupWithHeadings(TyperGroup):
    """Lists the commands in the help under headings, and does not cut their descriptions short."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        # Names are padded to one width, so that the descriptions line up across the sections.
        width = max(len(name) for name in self.commands)
        for heading, names in _COMMANDS_BY_HEADING.items():
            rows = [(name.ljust(width), self.commands[name].help or "") for name in names]
            with formatter.section(heading):
                formatter.write_dl(rows)


def _show_version(is_requested: bool) -> None:
    if is_requested:
        print(f"mdp {__version__}")
        raise typer.Exit


def _top_level(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve finite Markov decision processes, put them in equilibrium, and fit them to data."""
    # Typer takes the text and the flags of `mdp --help` from this function. It has nothing to do.


def _build_app() -> typer.Typer:
    application = typer.Typer(
        cls=_GroupWithHeadings,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
        epilog="Start with: mdp solve inventory",
    )
    application.callback()(_top_level)
    for commands in _COMMANDS_BY_HEADING.values():
        for name, command in commands.items():
            application.command(name)(command)
    return application


app = _build_app()


class _Failure(NamedTuple):
    """How a command failed: its exit status, and what to tell the user."""

    status: Status
    mistakes: Sequence[Mistake]


def _diagnose(error: Exception) -> _Failure:
    """Return the failure that an error stands for. With MDP_DEBUG set, a bug is raised again."""
    if isinstance(error, InputError):
        return _Failure(Status.BAD_INPUT, error.mistakes)
    # Only typer's usage errors, such as an unknown flag, have this method. `isinstance` is not used
    # because the module that defines their class varies with typer's version.
    if hasattr(error, "format_message"):
        message = f"{error.format_message()} See `mdp --help`."
        return _Failure(Status.BAD_INPUT, [Mistake(message)])

    if isinstance(error, MemoryError):
        message = "memory ran out; close other programs, or use smaller grids"
    elif is_runtime_missing(error):
        message = MISSING_RUNTIME
    elif isinstance(error, MDPError | OSError):
        message = str(error)
    elif os.environ.get("MDP_DEBUG"):
        raise error
    else:
        message = f"a fault in mdp itself, {error!r}; set MDP_DEBUG=1 for details"
    return _Failure(Status.FAILED, [Mistake(message)])


def _print_failure(failure: _Failure, arguments: Sequence[str]) -> None:
    # Search the raw arguments for `--json`, since the failure may be that they could not be parsed.
    terminal = Terminal(as_json="--json" in arguments)
    terminal.errors(failure.mistakes)
    terminal.json(
        {
            "error": "\n".join(str(mistake) for mistake in failure.mistakes),
            "errors": [asdict(mistake) for mistake in failure.mistakes],
            "exit_status": failure.status,
        }
    )


def run(arguments: Sequence[str]) -> int:
    """Run the command that the arguments give, print any error, and return the exit status."""
    arguments = list(arguments) or ["--help"]
    try:
        status = app(arguments, prog_name="mdp", standalone_mode=False) or Status.DONE
    except (KeyboardInterrupt, typer.Abort):
        status = Status.INTERRUPTED
    except Exception as error:
        failure = _diagnose(error)
        _print_failure(failure, arguments)
        return int(failure.status)

    # A command that saved its work when it was interrupted has said so itself.
    if status == Status.INTERRUPTED and not Terminal.has_printed_result:
        message = "interrupted"
        if arguments[0] == "sweep":
            message += "; finished points are stored"
        _print_failure(_Failure(Status.INTERRUPTED, [Mistake(message)]), arguments)
    return int(status)


def _treat_as_ctrl_c(signal_number: int, frame: FrameType | None) -> None:
    signal.raise_signal(signal.SIGINT)


def main() -> None:
    """Set up this process for the `mdp` command, run it, and exit with its status."""
    set_up_streams()
    # Our compiled code has its own threads. Those of BLAS would sit idle, while slowing the start
    # and taking address space.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A batch system ends a job with SIGTERM. Treat it as Ctrl-C, so that a solve saves its
    # progress.
    signal.signal(signal.SIGTERM, _treat_as_ctrl_c)
    # A process that a script starts in the background would otherwise ignore SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.set_threshold(_NEW_OBJECTS_BETWEEN_COLLECTIONS)
    status = run(sys.argv[1:])
    gc.freeze()  # this spares a last search for garbage on the way out
    sys.exit(status)
