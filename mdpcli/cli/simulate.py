from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from mdpcli.cli import options
from mdpcli.cli.options import text_option
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.wording import counted, number, tell_solution
from mdpcli.errors import InputError

if TYPE_CHECKING:
    from mdpcli.problems.problem import Problem
    from mdpcli.results.record import Stored

_SHARES_TOLD = 8


def _tell(terminal: Terminal, summary: Mapping[str, Any], action: str) -> None:
    settings, exact = summary["settings"], summary.get("stationary") or summary["all_dates"]
    rows = [
        [
            f"action: {action}" if name == "action" != action else name,
            *map(
                number,
                (
                    found["mean"],
                    found["sd"],
                    *(found["quantiles"][q] for q in ("0.1", "0.5", "0.9")),
                ),
            ),
            f"{found['gini']:.4f}" if "gini" in found else "",
            number(summary["paths"][name]["mean"]),
        ]
        for name, found in exact.items()
        if "mean" in found and (action or name != "action")
    ]
    title = (
        "The stationary distribution (exact)"
        if "stationary" in summary
        else "The distribution over all dates (exact)"
    )
    terminal.table(["", "mean", "sd", "10%", "median", "90%", "Gini", "path mean"], rows, title)
    for name, found in exact.items():
        if shares := list(found.get("shares", {}).items())[:_SHARES_TOLD]:
            terminal.say(
                ", ".join(f"{label} {share:.1%}" for label, share in shares), lead=f"{name}: "
            )
    paths, periods = counted(settings["paths"], "path"), counted(settings["periods"], "period")
    terminal.say(f"Simulated {paths} of {periods}, with seed {settings['seed']}.")


def _open(
    target: str, changes: Sequence[tuple[str, Any]], terminal: Terminal
) -> tuple["Problem", "Stored | None"]:
    """A result folder speaks for itself, unless it is stale or the model is being changed."""
    from mdpcli.problems.loading import with_settings
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.manifest import SOLUTION
    from mdpcli.results.record import Stored

    if not Path(target, SOLUTION).exists():
        return problem_from(target, changes), None
    stored, changes = Stored(target), [("output.dir", target), *changes]
    target = str(Path(target, "config.yaml"))
    if stored.converged and all(
        key.lower().startswith(("simulate", "output")) for key, _ in changes
    ):
        try:
            problem = stored.problem
        except InputError as error:
            terminal.note(str(error))
        else:
            return problem.under(with_settings(problem.config, changes)), stored
    return problem_from(target, changes), None


def simulate(
    target: options.OptionalTarget = None,
    periods: Annotated[
        str | None, text_option("--periods", "N", "The length of each path.")
    ] = None,
    paths: Annotated[str | None, text_option("--paths", "N", "How many paths.")] = None,
    seed: Annotated[
        str | None, text_option("--seed", "N", "The same seed gives the same paths.")
    ] = None,
    assignments: options.Assignments = None,
    out: options.Out = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    no_plots: options.NoPlots = False,
    csv: options.Csv = False,
    threads: options.Threads = None,
) -> Status:
    """Simulate paths, and find the exact stationary distribution."""
    from mdpcli.analysis.origins import first_state
    from mdpcli.analysis.paths import length_of
    from mdpcli.analysis.simulation import FILES, Run
    from mdpcli.cli.watching import solve_watched
    from mdpcli.results.folder import Folder
    from mdpcli.results.manifest import CORE_FILES
    from mdpcli.results.reuse import reusable
    from mdpcli.results.saving import save_solution
    from mdpcli.runtime.threads import using_threads

    terminal = Terminal(as_json, quiet)
    if target is None:
        terminal.note("no target was given, so this is the savings model")
    changes = options.overrides(
        assignments,
        out,
        no_plots,
        simulate__periods=periods,
        simulate__paths=paths,
        simulate__seed=seed,
    )
    with using_threads(threads):
        with terminal.progress("building the model"):
            problem, stored = _open(target or "savings", changes, terminal)
        config, folder = problem.config, Folder(problem.config.folder)
        first_state(problem, config.simulate)
        length_of(problem, config.simulate)
        folder.check(CORE_FILES + FILES)
        if not stored:
            stored, reason = reusable(folder, problem)
            if reason:
                terminal.note(reason)
        record = stored or solve_watched(problem, terminal, folder)
        if record.summary["status"] == "interrupted":
            terminal.finish(save_solution(record, folder), folder.has_moved_files)
            return Status.INTERRUPTED
        run = Run(record, config.simulate)
        with terminal.progress("simulating"):
            if not stored:  # whatever happens next, the solve is not lost
                save_solution(record, folder)
            summary = run.save(folder, config.output.plots, csv)
    tell_solution(terminal, record.summary)
    blueprint = problem.blueprint
    _tell(terminal, summary, "" if blueprint.components else blueprint.actions.name)
    terminal.finish(summary, folder.has_moved_files, "beside the solution")
    return Status.DONE if record.converged else Status.NOT_CONVERGED
