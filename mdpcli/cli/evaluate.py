from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.cli.wording import counted, number, rounded_up


def evaluate(
    target: options.Target,
    policy: Annotated[
        str,
        options.text_option("--policy", "FILE", "A result folder, an array of indices, or a CSV."),
    ],
    assignments: options.Assignments = None,
    out: options.Out = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    no_plots: options.NoPlots = False,
    csv: options.Csv = False,
    threads: options.Threads = None,
) -> Status:
    """Find a given policy's value, and its loss against the best."""
    from mdpcli.cli.watching import solve_watched
    from mdpcli.engine.runtime.threads import using_threads
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.folder import Folder
    from mdpcli.results.reuse import reusable
    from mdpcli.tasks import evaluate as evaluation

    terminal = Terminal(as_json, quiet)
    with using_threads(threads):
        with terminal.progress("evaluating the policy"):
            problem = problem_from(target, options.overrides(assignments, out, no_plots))
            folder = Folder(problem.config.folder)
            folder.check(evaluation.FILES)
            value, warnings = evaluation.policy_value(problem, policy)
        best = reusable(folder, problem)[0] or solve_watched(problem, terminal, None)
        if best.summary["status"] == "interrupted":
            return Status.INTERRUPTED
        found = evaluation.compare_with(best, value, warnings)
        summary = evaluation.save_evaluation(found, best, folder, problem.config.output.plots, csv)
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
    terminal.say(f"  Its value averages {number(summary['mean_value'])} over states.\n", "cyan")
    terminal.say(f"The best value is known to within {rounded_up(summary['error_bound'])}.")
    terminal.finish(summary, folder.has_moved_files)
    return Status.DONE if best.converged else Status.NOT_CONVERGED
