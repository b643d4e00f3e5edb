"""`mdp validate`: build each config's model without solving it, and print its size or mistakes."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Annotated, Any

import typer

from mdpcli.cli import options
from mdpcli.cli.summaries import print_chains
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.errors import InputError
from mdpcli.reporting.summaries import format_count, size_in_words


def validate(
    configs: Annotated[
        list[str], typer.Argument(metavar="CONFIG...", help="Config files, or models' names.")
    ],
    assignments: options.Assignments = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> Status:
    """Check configs without solving, and show their size and plan."""
    from mdpcli.reading.typed_paths import matching_paths

    terminal = Terminal(as_json, quiet)
    overrides = dict(options.parse_assignments(assignments))
    reports = []
    errors = []
    for pattern in configs:
        for config in matching_paths(pattern):
            report = _validate_one(config, overrides, terminal)
            reports.append(report)
            if not report["valid"]:
                errors += report["errors"]
    terminal.json({"valid": not errors, "configs": reports, "errors": errors})
    return Status.BAD_INPUT if errors else Status.DONE


def _validate_one(config: str, overrides: Mapping[str, Any], terminal: Terminal) -> dict[str, Any]:
    """Check one config, print the outcome, and return its entry in the JSON document."""
    from mdpcli.tasks.validate import validate as validate_config

    try:
        with terminal.progress("checking"):
            summary = validate_config(config, overrides=overrides)
    except InputError as error:
        # There may be several configs, so every mistake must name a file.
        mistakes = [replace(mistake, file=mistake.file or config) for mistake in error.mistakes]
        terminal.errors(mistakes)
        errors = [asdict(mistake) for mistake in mistakes]
        return {"config": config, "valid": False, "errors": errors}
    _print_valid(terminal, config, summary)
    return {"config": config, "valid": True, **summary}


def _print_valid(terminal: Terminal, config: str, summary: Mapping[str, Any]) -> None:
    """Print a valid model's size and plan, how good its Markov chains are, and any warnings."""
    from mdpcli.engine.runtime.memory import format_bytes
    from mdpcli.problems.running_time import SLOW_SECONDS, in_words

    size = size_in_words(summary)
    if summary["sweep_points"]:
        size += f", {format_count(summary['sweep_points'], 'sweep point')}"
    memory = format_bytes(summary["memory_bytes"])  # as text, with a unit
    terminal.say(f" is valid: {summary['model']}, {size}; about {memory} to solve.", lead=config)
    time = in_words(summary["seconds"])
    if summary["plan"]:
        terminal.say(f"Solving should take {time}, apart from compiling. In each iteration:")
        for number, step in enumerate(summary["plan"], start=1):
            terminal.say(f"  {number}. {step}")
        # A slow solve has a warning that says the same, and a quick one needs no faster plan.
        if summary["obstacle"] and 1 <= summary["seconds"] <= SLOW_SECONDS:
            terminal.say(f"No faster plan was found, because {summary['obstacle']}.")
    else:
        terminal.say(f"Solving should take {time}, apart from compiling.")
    print_chains(terminal, summary["chains"])
    # Print a warning even if an earlier config had the same one.
    terminal.warnings(summary["warnings"], once=False)
