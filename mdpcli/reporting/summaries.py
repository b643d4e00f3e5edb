"""Puts a result into words and tables, which the terminal, the report and notebooks all show.

A *summary* is the content of a command's JSON file, such as `summary.json`. The command line
imports this module at its start, so it must import nothing heavy.

The terms that summaries use:

- The *gain* is the long-run average reward per period. Only that criterion reports one.
- A *dead end* is a state at which no action is sure to keep later actions feasible.
- A *greedy step* finds the best action at every state once.
- A *series* is a simulated quantity, such as a state, an action or the reward. Its *exact*
  statistics come from its distribution, and its *path mean* from the simulated paths.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict

Summary = Mapping[str, Any]

# A rule of thumb for how many shares fit in one sentence.
_MAX_SHARES_LISTED = 8
# Compiling is mentioned only if the user will have noticed the wait.
_MIN_COMPILE_SECONDS = 1
# A statistic whose size is below this times max(1, abs(median)) is rounding error, and shown as 0.
_ROUNDING_NOISE = 1e-12
# The columns of a simulation's table. The first column, with no heading, names the series.
_MOMENT_HEADINGS = ("", "mean", "sd", "10%", "median", "90%", "Gini", "path mean")


class Table(TypedDict):
    """A table whose cells are already text."""

    title: NotRequired[str]
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class ReportSection(TypedDict, total=False):
    """What is said of one result. It is a dict so that a summary can have these keys itself."""

    about: str  # the model and its size
    answer: list[str]  # sentences with the findings
    verdict: str  # a sentence on how accurate the findings are
    converged: bool
    tables: list[Table]
    notes: list[str]  # details of lesser interest
    warnings: list[str]
    config: str  # the text of the config


def format_value(value: object) -> str:
    """Write a float to five digits, or a large one in full, as in 123,456. None becomes empty."""
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    if 1e4 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:.5g}"  # adding 0.0 turns -0.0 into 0.0


def format_duration(seconds: float) -> str:
    """Write a time in milliseconds, or in seconds if it would round to 1000 ms or more."""
    if seconds < 0.9995:
        return f"{1e3 * seconds:.3g} ms"
    return f"{seconds:,.1f} s"


def format_count(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 state" or "1,200 states"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def format_bound(bound: float | None) -> str:
    """Write an error bound to two digits, rounding up so that it is still a bound.

    None stands for an infinite bound, because JSON has no infinity. The bound must not be NaN.
    """
    if bound is None:
        bound = math.inf
    nearest = f"{bound:.1e}"
    if float(nearest) >= bound:
        return nearest
    # The text was rounded down, as 1.23e-5 is to 1.2e-5. Adding half a unit of the second digit,
    # here 0.05e-5, makes it round up to 1.3e-5.
    exponent = math.floor(math.log10(bound))
    unit_of_second_digit = 10**exponent / 10
    return f"{bound + unit_of_second_digit / 2:.1e}"


def size_in_words(summary: Summary) -> str:
    """Give a model's size, as in "1,000 states (wealth 200 × income 5), 200 actions"."""
    states = format_count(summary["states"], "state")
    if len(summary["axes"]) > 1:
        axes = " × ".join(f"{name} {size:,}" for name, size in summary["axes"].items())
        states += f" ({axes})"
    actions = format_count(summary["actions"], "action")
    if summary.get("continuous_actions"):  # the number of their grid points would say little
        actions = f"any amount of {' and '.join(summary['continuous_actions'])}"
    parts = [states, actions]
    if summary.get("horizon"):
        parts.append(format_count(summary["horizon"], "date"))
    return ", ".join(parts)


def about(summary: Summary) -> str:
    """Give a model's name and size."""
    return f"{summary['model']}: {size_in_words(summary)}"


def chains_in_words(chains: Summary) -> list[str]:
    """Compare each Markov chain with the AR(1) process that it approximates, in a sentence."""
    sentences = []
    for name, chain in chains.items():
        sd_error_percent = round(100 * (chain["sd"] / chain["process_sd"] - 1))
        autocorrelation = round(chain["autocorrelation"], 3) + 0.0  # never "-0.000"
        sentences.append(
            f"The {name} chain has sd {chain['sd']:.3g} "
            f"(process {chain['process_sd']:.3g}, {sd_error_percent:+d}%) "
            f"and autocorrelation {autocorrelation:.3f} "
            f"(process {chain['process_autocorrelation']:.3g})."
        )
    return sentences


def start_section(summary: Summary) -> ReportSection:
    """Return a new section with a summary's `converged`, `warnings` and `config`, if present."""
    section = ReportSection()
    if "converged" in summary:
        section["converged"] = summary["converged"]
    if "warnings" in summary:
        section["warnings"] = summary["warnings"]
    if "config" in summary:
        section["config"] = summary["config"]
    return section


def of_solution(summary: Summary) -> ReportSection:
    """Return what to say of a solution, given the content of `summary.json`."""
    answer = list(summary["answer"])
    if answer and summary["horizon"]:
        answer.insert(0, f"At date {summary.get('first_date', 0)}:")
    if summary.get("dead_ends"):
        states = format_count(summary["dead_ends"], "state")
        answer.append(f"{states} cannot be sure to avoid a dead end.")

    section = start_section(summary)
    section["about"] = about(summary)
    section["answer"] = answer
    section["verdict"] = _describe_accuracy(summary)
    section["notes"] = [_describe_work(summary), *chains_in_words(summary["chains"])]
    return section


def _describe_accuracy(summary: Summary) -> str:
    """Say whether a solve converged, and how close it is to the exact solution."""
    status = "Converged" if summary["converged"] else "Not converged"
    bound = summary["error_bound"]
    if bound is not None and bound < math.inf:
        subject = "the gain" if "gain" in summary else "every value"
        claim = f"{subject} is within {format_bound(bound)} of the exact solution"
        if summary["algorithm"] == "egm":
            settled = "the policy has settled, and its" if summary["converged"] else "the policy's"
            claim = f"{settled} value is within {format_bound(bound)} of the best on these grids"
        if summary.get("assumes_concavity"):
            claim += ", if the reward is concave as the warning says"
        if summary["algorithm"] == "markov_equilibrium":
            claim += ", given the expectations"
        if summary.get("expectation_residual") is not None and not summary["horizon"]:
            residual = summary["expectation_residual"]
            size = format_bound(residual) if residual else "0"
            return f"{status}: {claim}. The expectations' residual is {size}."
        return f"{status}: {claim}."
    if summary["horizon"]:  # backward induction has no bound until it has solved every date
        return f"{status}: dates remain."
    return f"{status}: no error bound has been verified."


def _describe_work(summary: Summary) -> str:
    """Say which algorithm ran, for how long, and how it made use of the model's structure."""
    seconds = summary["seconds"]
    algorithm = summary["algorithm"].replace("_", " ")
    steps = format_count(summary["iterations"], "step" if algorithm == "egm" else "greedy step")
    work = f"{algorithm} took {steps} in {format_duration(seconds['solve'])}"
    if seconds["compile"] > _MIN_COMPILE_SECONDS:
        work += f", after {format_duration(seconds['compile'])} compiling"
    return f"{work}; {summary['structure']}."


def of_simulation(summary: Summary) -> ReportSection:
    """Return what to say of a simulation, given the content of `simulation.json`.

    A numeric series gets a row of moments, and a discrete choice a sentence with its shares.
    """
    # A summary has exactly one of these two keys. Either gives the statistics of each series.
    if "stationary" in summary:
        exact = summary["stationary"]
        kind = "stationary distribution"
    else:
        exact = summary["all_dates"]
        kind = "distribution over all dates"
    # `shown` maps each series to show to its label. Older results lack it, and show every series.
    shown = summary.get("shown") or {name: name for name in exact}
    rows = []
    answer = []
    for name, label in shown.items():
        statistics = exact[name]
        if statistics.get("shares"):
            shares = _list_shares(statistics["shares"], summary.get("labels", {}))
            answer.append(f"Shares by {label}: {shares}")
        elif "mean" in statistics:
            path_mean = summary["paths"][name].get("mean")
            rows.append([label, *_moment_cells(statistics, path_mean)])

    tables = []
    if rows:
        tables.append(Table(title=f"The {kind} (exact)", headings=_MOMENT_HEADINGS, rows=rows))
    else:
        answer.insert(0, f"In the {kind} (exact):")
    if "moments" in summary:
        rows = [
            [
                summary.get("labels", {}).get(name, name),
                text,
                _moment_text(summary["moments"][name]),
            ]
            for name, text in summary["settings"]["moments"].items()
        ]
        headings = ("moment", "formula", "value")
        tables.append(Table(title="Your moments (exact)", headings=headings, rows=rows))
    # Where the process can end, `lifetime` is the expected number of periods until it does.
    if summary.get("lifetime") not in (None, math.inf):
        lifetime = format_value(summary["lifetime"])
        unit = "period" if lifetime == "1" else "periods"
        answer.append(f"An entrant stays for {lifetime} {unit} on average.")

    section = start_section(summary)
    section["answer"] = answer
    section["tables"] = tables
    section["notes"] = [_describe_paths(summary)]
    return section


def _moment_text(value: float | None) -> str:
    return "undefined" if value is None else format_value(value)


def _list_shares(shares: Mapping[str, float], labels: Mapping[str, str]) -> str:
    """List the options of a choice with their shares, as in "stay 70.0%, leave 30.0%"."""
    items = [f"{labels.get(option, option)} {share:.1%}" for option, share in shares.items()]
    if len(items) > _MAX_SHARES_LISTED:
        items = [*items[:_MAX_SHARES_LISTED], "..."]
    return ", ".join(items)


def _moment_cells(statistics: Summary, path_mean: float | None) -> list[str]:
    """Return a series' cells under `_MOMENT_HEADINGS`, apart from the first, which is its name."""
    quantiles = statistics["quantiles"]
    median = quantiles["0.5"] or 0  # JSON holds None for a number that is not finite
    zero_threshold = _ROUNDING_NOISE * max(1, abs(median))

    def cell(value: float | None) -> str:
        return "0" if value is not None and abs(value) < zero_threshold else format_value(value)

    mean = cell(statistics["mean"])
    # The Gini coefficient is divided by the mean, so it means nothing if the mean is shown as 0.
    has_gini = statistics.get("gini") is not None and mean != "0"
    return [
        mean,
        cell(statistics["sd"]),
        cell(quantiles["0.1"]),
        cell(quantiles["0.5"]),
        cell(quantiles["0.9"]),
        f"{statistics['gini']:.4f}" if has_gini else "",
        cell(path_mean),
    ]


def _describe_paths(summary: Summary) -> str:
    """Say how many paths were simulated, for how long, and from where."""
    settings = summary["settings"]
    paths = format_count(settings["paths"], "path")
    periods = format_count(settings["periods"], "period")
    sentence = f"Simulated {paths} of {periods}, with seed {settings['seed']}"
    if "start" in summary:  # older results lack it
        sentence += f", starting from {summary['start']}"
    return sentence + "."


def of_evaluation(summary: Summary) -> ReportSection:
    """Return what to say of a given policy, given the content of `evaluation.json`."""
    if summary["is_optimal"]:
        comparison = "It is optimal, to within the error bound."
    else:
        comparison = (
            f"It loses up to {format_value(summary['max_loss'])} against the best, "
            f"at {summary['max_loss_at']}, "
            f"and {format_value(summary['mean_loss'])} on average over states."
        )
    if "gain" in summary:
        noun = "gain"
        performance = (
            f"Its gain, the long-run average, is {format_value(summary['gain'])} a period; "
            f"the best is {format_value(summary['optimal_gain'])}."
        )
    else:
        noun = "value"
        performance = f"Its value averages {format_value(summary['mean_value'])} over states."

    section = start_section(summary)
    section["about"] = (
        f"{summary['model']}: a policy over {format_count(summary['states'], 'state')}"
    )
    section["answer"] = [comparison, performance]
    section["verdict"] = (
        f"The best {noun} is known to within {format_bound(summary['error_bound'])}."
    )
    return section
