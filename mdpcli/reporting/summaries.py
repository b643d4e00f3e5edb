"""Summaries in words and tables: the same for the terminal, the report and notebooks.

What is told is a dict with any of `about`, `answer`, `verdict`, `notes`, `tables`, `warnings`,
`converged` and `config`. The command line imports this at its start, so it imports nothing heavy.
"""

import math
from collections.abc import Mapping
from typing import Any

Told = dict[str, Any]
Summary = Mapping[str, Any]

_SHARES_TOLD = 8


def number(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value + 0.0:.5g}"
    return "" if value is None else str(value)


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:,.1f} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rounded_up(bound: float | None) -> str:
    """Two digits that are still a bound. JSON has null for one that is infinite."""
    bound = math.inf if bound is None else bound
    text = f"{bound:.1e}"
    return (
        text if float(text) >= bound else f"{bound + 10 ** math.floor(math.log10(bound)) / 20:.1e}"
    )


def size_in_words(summary: Summary) -> str:
    axes = " × ".join(f"{name} {size:,}" for name, size in summary["axes"].items())
    parts = f" ({axes})" if len(summary["axes"]) > 1 else ""
    dates = f", {counted(summary['horizon'], 'date')}" if summary.get("horizon") else ""
    return (
        f"{counted(summary['states'], 'state')}{parts}, "
        f"{counted(summary['actions'], 'action')}{dates}"
    )


def about(summary: Summary) -> str:
    return f"{summary['model']}: {size_in_words(summary)}"


def chains_in_words(chains: Summary) -> list[str]:
    return [
        f"The {name} chain has sd {chain['sd']:.3g} (process {chain['process_sd']:.3g}, "
        f"{round(100 * (chain['sd'] / chain['process_sd'] - 1)):+d}%) and autocorrelation "
        f"{round(chain['autocorrelation'], 3) + 0.0:.3f} "
        f"(process {chain['process_autocorrelation']:.3g})."
        for name, chain in chains.items()
    ]


def _told(summary: Summary, **parts: Any) -> Told:
    return {
        key: summary[key] for key in ("converged", "warnings", "config") if key in summary
    } | parts


def of_solution(summary: Summary) -> Told:
    answer = ["At date 0:"] * bool(summary["horizon"] and summary["answer"]) + summary["answer"]
    if count := summary.get("dead_ends"):
        answer.append(f"{counted(count, 'state')} cannot be sure to avoid a dead end.")
    bound, seconds = summary["error_bound"], summary["seconds"]
    sure = "dates remain." if summary["horizon"] else "no error bound has been verified."
    if bound is not None and bound < math.inf:
        what = "the gain" if "gain" in summary else "every value"
        sure = f"{what} is within {rounded_up(bound)} of the exact solution."
    compiling = f", after {duration(seconds['compile'])} compiling" * (seconds["compile"] > 1)
    work = (
        f"{summary['algorithm'].replace('_', ' ')} took "
        f"{counted(summary['iterations'], 'greedy step')} in {duration(seconds['solve'])}"
        f"{compiling}; {summary['structure']}."
    )
    return _told(
        summary,
        about=about(summary),
        answer=answer,
        verdict=f"{'Converged' if summary['converged'] else 'Not converged'}: {sure}",
        notes=[work, *chains_in_words(summary["chains"])],
    )


def _moment_cells(found: Summary, path_mean: float | None) -> list[str]:
    quantiles = [found["quantiles"][level] for level in ("0.1", "0.5", "0.9")]
    figures = [found["mean"], found["sd"], *quantiles, path_mean]
    rounding = 1e-12 * max(1, abs(found["quantiles"]["0.5"] or 0))
    cells = [number(0.0 if x and abs(x) < rounding else x) for x in figures]
    has_gini = found.get("gini") is not None and cells[0] != "0"
    return [*cells[:-1], f"{found['gini']:.4f}" if has_gini else "", cells[-1]]


def of_simulation(summary: Summary) -> Told:
    exact, rows, answer = summary.get("stationary") or summary["all_dates"], [], []
    names, labels = (
        summary.get("shown") or {name: name for name in exact},
        summary.get("labels", {}),
    )
    for name, called in names.items():
        if shares := list(exact[name].get("shares", {}).items()):
            told = [f"{labels.get(label, label)} {share:.1%}" for label, share in shares]
            more = ", ..." * (len(told) > _SHARES_TOLD)
            answer.append(f"Shares by {called}: {', '.join(told[:_SHARES_TOLD])}{more}")
        elif "mean" in exact[name]:
            rows.append([called, *_moment_cells(exact[name], summary["paths"][name].get("mean"))])
    kind = "stationary distribution" if "stationary" in summary else "distribution over all dates"
    headings = ["", "mean", "sd", "10%", "median", "90%", "Gini", "path mean"]
    tables = [{"title": f"The {kind} (exact)", "headings": headings, "rows": rows}] * bool(rows)
    answer[:0] = [f"In the {kind} (exact):"] * (not rows)
    if "lifetime" in summary and (stay := summary["lifetime"]) not in (None, math.inf):
        answer.append(
            f"An entrant stays for {number(stay)} period{'s' * (number(stay) != '1')} on average."
        )
    settings = summary["settings"]
    paths, periods = counted(settings["paths"], "path"), counted(settings["periods"], "period")
    run = f"Simulated {paths} of {periods}, with seed {settings['seed']}"
    run += (
        f", starting from {summary['start']}." if "start" in summary else "."
    )  # older ones lack it
    return _told(summary, answer=answer, tables=tables, notes=[run])


def of_evaluation(summary: Summary) -> Told:
    loss = (
        f"It loses up to {number(summary['max_loss'])} against the best, "
        f"at {summary['max_loss_at']}, and {number(summary['mean_loss'])} on average over states."
    )
    noun, worth = "value", f"Its value averages {number(summary['mean_value'])} over states."
    if "gain" in summary:
        noun, own, most = "gain", number(summary["gain"]), number(summary["optimal_gain"])
        worth = f"Its gain, the long-run average, is {own} a period; the best is {most}."
    return _told(
        summary,
        about=f"{summary['model']}: a policy over {counted(summary['states'], 'state')}",
        answer=[
            "It is optimal, to within the error bound." if summary["is_optimal"] else loss,
            worth,
        ],
        verdict=f"The best {noun} is known to within {rounded_up(summary['error_bound'])}.",
    )
