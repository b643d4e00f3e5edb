from dataclasses import asdict, replace
from typing import Annotated, Any

import typer

from mdpcli.cli import options
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.summaries import tell_chains
from mdpcli.errors import InputError
from mdpcli.reporting.summaries import counted, size_in_words


def validate(
    configs: Annotated[
        list[str], typer.Argument(metavar="CONFIG...", help="Config files, or models' names.")
    ],
    assignments: options.Assignments = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> Status:
    """Check configs without solving, and show their size."""
    from mdpcli.engine.runtime.memory import in_bytes
    from mdpcli.reading.typed_paths import matching_paths
    from mdpcli.tasks import validate as validation

    terminal, changes = Terminal(as_json, quiet), dict(options.overrides(assignments))
    reports: list[dict[str, Any]] = []
    for config in (path for typed in configs for path in matching_paths(typed)):
        try:
            with terminal.progress("checking"):
                report = validation.validate(config, overrides=changes)
        except InputError as error:
            mistakes = [replace(mistake, file=mistake.file or config) for mistake in error.mistakes]
            terminal.errors(mistakes)
            reports.append(
                {"config": config, "valid": False, "errors": [asdict(m) for m in mistakes]}
            )
            continue
        points = f", {counted(report['sweep_points'], 'sweep point')}" * bool(
            report["sweep_points"]
        )
        memory = f"about {in_bytes(report['memory_bytes'])} to solve"
        terminal.say(
            f" is valid: {report['model']}, {size_in_words(report)}{points}; {memory}.", lead=config
        )
        tell_chains(terminal, report["chains"])
        terminal.warnings(report["warnings"], once=False)
        reports.append({"config": config, "valid": True, **report})
    errors = [error for report in reports for error in report.get("errors", ())]
    terminal.json({"valid": not errors, "configs": reports, "errors": errors})
    return Status.BAD_INPUT if errors else Status.DONE
