from typing import Annotated

from mdpcli.cli import options
from mdpcli.cli.terminal import Status, Terminal
from mdpcli.reporting.summaries import counted, of_evaluation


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
    from mdpcli.evaluation import result as evaluation
    from mdpcli.problems.mdp import problem_from
    from mdpcli.results.folder import Folder
    from mdpcli.results.reuse import reusable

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
    told = of_evaluation(summary)
    terminal.say("".join(f"  {sentence}\n" for sentence in told["answer"]), "cyan")
    terminal.say(told["verdict"])
    terminal.finish(summary, folder.has_moved_files)
    return Status.of(best.converged)
