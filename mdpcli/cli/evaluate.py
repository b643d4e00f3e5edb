"""`mdp evaluate`: find the lifetime value of a user's policy, and compare it with the best."""

from collections.abc import Mapping
from typing import Annotated, Any

from mdpcli.cli import options
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.reporting.summaries import format_count, of_evaluation


@options.with_shared_flags
def evaluate(
    terminal: Terminal,
    flags: options.SharedFlags,
    target: options.Target,
    policy: Annotated[
        str,
        options.text_option("--policy", "FILE", "A result folder, an array of indices, or a CSV."),
    ],
) -> Status:
    """Find a given policy's value, and its loss against the best."""
    from mdpcli.cli.watching import solve_with_progress
    from mdpcli.evaluation.result import FILES, compare_with, save_evaluation
    from mdpcli.evaluation.valuation import policy_value
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.folder import Folder
    from mdpcli.results.reuse import find_reusable

    with terminal.progress("evaluating the policy"):
        problem = problem_from(target, flags.overrides())
        folder = Folder(problem.config.folder)
        folder.check(FILES)  # fail now if these files cannot be written
        value, warnings = policy_value(problem, policy)

    # `best` is the optimal solution. It is read from the folder if this model was solved there.
    best, _explanation = find_reusable(folder, problem)
    if best is None:
        # This saves no checkpoints, which would displace a solution that the folder holds.
        best = solve_with_progress(problem, terminal, folder=None)
    if best.was_interrupted:
        return Status.INTERRUPTED

    evaluation = compare_with(best, value, warnings)
    summary = save_evaluation(evaluation, best, folder, problem.config.output.plots, flags.csv)
    _print_evaluation(terminal, summary, policy)
    terminal.finish(summary, folder.has_moved_files)
    return Status.of(best.converged)


def _print_evaluation(terminal: Terminal, summary: Mapping[str, Any], policy_path: str) -> None:
    """Print the policy's value and loss, from the JSON document `summary`."""
    description = of_evaluation(summary)
    states = format_count(summary["states"], "state")
    terminal.say(f": the policy in {policy_path}, over {states}", lead=summary["model"])
    terminal.say()
    for sentence in description["answer"]:
        terminal.say(f"  {sentence}", "cyan")
    terminal.say()
    terminal.say(description["verdict"])
