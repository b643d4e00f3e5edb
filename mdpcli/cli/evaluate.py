from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.wording import counted, number, rounded_up


@options.with_shared_flags
def evaluate(
    terminal: Terminal,
    shared: options.Shared,
    target: options.Target,
    policy: Annotated[
        str,
        options.text_option("--policy", "FILE", "A result folder, an array of indices, or a CSV."),
    ],
) -> Status:
    """Find a given policy's value, and its loss against the best."""
    from mdpcli.cli.watching import solve_watched
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.folder import Folder
    from mdpcli.results.reuse import reusable
    from mdpcli.tasks import evaluate as evaluation

    with terminal.progress("evaluating the policy"):
        problem = problem_from(target, shared.overrides())
        folder = Folder(problem.config.folder)
        folder.check(evaluation.FILES)
        value, warnings = evaluation.policy_value(problem, policy)
    best = reusable(folder, problem)[0] or solve_watched(problem, terminal, None)
    if best.was_interrupted:
        return Status.INTERRUPTED
    found = evaluation.compare_with(best, value, warnings)
    summary = evaluation.save_evaluation(
        found, best, folder, problem.config.output.plots, shared.csv
    )
    terminal.say(
        f": the policy in {policy}, over {counted(summary['states'], 'state')}\n",
        lead=summary["model"],
    )
    verdict = (
        f"It loses up to {number(summary['max_loss'])} against the best, "
        f"at {summary['max_loss_at']}, "
        f"and {number(summary['mean_loss'])} on average over states."
    )
    terminal.say(
        f"  {'It is optimal, to within the error bound.' if summary['is_optimal'] else verdict}",
        "cyan",
    )
    noun, worth = "value", f"Its value averages {number(summary['mean_value'])} over states"
    if "gain" in summary:
        noun, own, most = "gain", number(summary["gain"]), number(summary["optimal_gain"])
        worth = f"Its gain, the long-run average, is {own} a period; the best is {most}"
    terminal.say(f"  {worth}.\n", "cyan")
    terminal.say(f"The best {noun} is known to within {rounded_up(summary['error_bound'])}.")
    terminal.finish(summary, folder.has_moved_files)
    return Status.of(best.converged)
