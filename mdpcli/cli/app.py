"""The application, and how each way of ending becomes an exit status."""

import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated, Any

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
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.errors import InputError, MDPError, Mistake
from mdpcli.version import __version__

_COMMANDS: dict[str, dict[str, Any]] = {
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


class _Grouped(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Under headings, and with each description whole."""
        width = max(len(name) for name in self.commands)
        for heading, names in _COMMANDS.items():
            with formatter.section(heading):
                formatter.write_dl([(n.ljust(width), self.commands[n].help or "") for n in names])


app = typer.Typer(
    cls=_Grouped,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Start with: mdp solve inventory",
)
for _group in _COMMANDS.values():
    for _name, _command in _group.items():
        app.command(_name)(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mdp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve finite Markov decision processes, put them in equilibrium, and fit them to data."""


def _diagnose(error: Exception) -> tuple[Status, Sequence[Mistake]]:
    if isinstance(error, InputError):
        return Status.BAD_INPUT, error.mistakes
    if hasattr(error, "format_message"):  # a usage error; its class's home varies with typer
        return Status.BAD_INPUT, [Mistake(f"{error.format_message()} See `mdp --help`.")]
    if isinstance(error, MemoryError):
        return Status.FAILED, [
            Mistake("memory ran out; close other programs, or use smaller grids")
        ]
    if isinstance(error, MDPError | OSError):
        return Status.FAILED, [Mistake(str(error))]
    if os.environ.get("MDP_DEBUG"):
        raise error
    return Status.FAILED, [
        Mistake(f"a fault in mdp itself, {error!r}; set MDP_DEBUG=1 for details")
    ]


def run(arguments: Sequence[str]) -> int:
    try:
        status = app(list(arguments) or ["--help"], prog_name="mdp", standalone_mode=False) or 0
        mistakes: Sequence[Mistake] = ()
    except (KeyboardInterrupt, typer.Abort):
        status, mistakes = Status.INTERRUPTED, ()
    except Exception as error:
        status, mistakes = _diagnose(error)
    if status == Status.INTERRUPTED and not Terminal.has_reported:
        mistakes = [
            Mistake("interrupted" + "; finished points are stored" * ("sweep" in arguments[:1]))
        ]
    if mistakes:
        terminal = Terminal("--json" in arguments)
        terminal.errors(mistakes)
        details = [asdict(mistake) for mistake in mistakes]
        terminal.json(
            {"error": "\n".join(map(str, mistakes)), "errors": details, "exit_status": status}
        )
    return int(status)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # We thread our own kernels; idle BLAS pools would only slow the start and take address space.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A batch system's polite kill saves the iterate, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.set_threshold(50_000)  # importing numba makes many objects and no garbage
    status = run(sys.argv[1:])
    gc.freeze()  # nor need they be searched on the way out
    sys.exit(status)
