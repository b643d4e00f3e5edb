"""Results in words, for the terminal."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from mdpcli.cli.terminal import Terminal

_SHARES_TOLD = 8


def number(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"
    return "" if value is None else str(value)


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:,.1f} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rounded_up(bound: float) -> str:
    """Two digits that are still a bound."""
    text = f"{bound:.1e}"
    return (
        text if float(text) >= bound else f"{bound + 10 ** math.floor(math.log10(bound)) / 20:.1e}"
    )


def size_in_words(summary: Mapping[str, Any]) -> str:
    axes = " × ".join(f"{name} {size:,}" for name, size in summary["axes"].items())
    parts = f" ({axes})" if len(summary["axes"]) > 1 else ""
    dates = f", {counted(summary['horizon'], 'date')}" if summary.get("horizon") else ""
    return (
        f"{counted(summary['states'], 'state')}{parts}, "
        f"{counted(summary['actions'], 'action')}{dates}"
    )


def tell_chains(terminal: Terminal, chains: Mapping[str, Any]) -> None:
    for name, chain in chains.items():
        terminal.say(
            f"The {name} chain has sd {chain['sd']:.3g} (process {chain['process_sd']:.3g}, "
            f"{round(100 * (chain['sd'] / chain['process_sd'] - 1)):+d}%) and autocorrelation "
            f"{chain['autocorrelation']:.3f} (process {chain['process_autocorrelation']:.3g}).",
            "dim",
        )


def tell_solution(terminal: Terminal, summary: Mapping[str, Any]) -> None:
    terminal.say(f": {size_in_words(summary)}", lead=summary["model"])
    terminal.say()
    for sentence in ["At date 0:"] * bool(summary["horizon"] and summary["answer"]) + summary[
        "answer"
    ]:
        terminal.say(f"  {sentence}", "cyan")
    if count := summary.get("dead_ends"):
        terminal.say(f"  {counted(count, 'state')} cannot be sure to avoid a dead end.", "cyan")
    terminal.say()
    bound, seconds = summary["error_bound"], summary["seconds"]
    what = "the gain" if "gain" in summary else "every value"
    sure = "dates remain." if summary["horizon"] else "no error bound has been verified."
    if bound < math.inf:
        sure = f"{what} is within {rounded_up(bound)} of the exact solution."
    terminal.say(
        sure,
        "" if summary["converged"] else "red",
        "Converged: " if summary["converged"] else "Not converged: ",
    )
    compiling = (
        f", after {duration(seconds['compile'])} compiling" if seconds["compile"] > 1 else ""
    )
    steps, name = (
        counted(summary["iterations"], "greedy step"),
        summary["algorithm"].replace("_", " "),
    )
    terminal.say(
        f"{name} took {steps} in {duration(seconds['solve'])}{compiling}; {summary['structure']}.",
        "dim",
    )
    tell_chains(terminal, summary["chains"])


def tell_report(terminal: Terminal, report: Mapping[str, Any]) -> None:
    terminal.say()
    for sentence in report["answer"]:
        terminal.say(f"  {sentence}", "cyan")
    for table in report["tables"]:
        terminal.table(
            table["headings"], table["rows"], table["title"], is_last=table is report["tables"][-1]
        )


def tell_sections_aside(terminal: Terminal, sections: Iterable[str]) -> None:
    for name in sections:
        terminal.note(
            f"this takes the model as written, and leaves `{name}` aside; see `mdp {name}`"
        )


def _moment_cells(found: Mapping[str, Any]) -> list[str]:
    quantiles = (found["quantiles"][level] for level in ("0.1", "0.5", "0.9"))
    gini = f"{found['gini']:.4f}" if "gini" in found else ""
    return [*map(number, (found["mean"], found["sd"], *quantiles)), gini]


def tell_simulation(terminal: Terminal, summary: Mapping[str, Any], action: str) -> None:
    """`action` is what the action is called; empty if its parts have rows of their own."""
    exact, rows = summary.get("stationary") or summary["all_dates"], []
    for name, found in exact.items():
        if "mean" in found and (action or name != "action"):
            label = f"action: {action}" if name == "action" != action else name
            rows.append([label, *_moment_cells(found), number(summary["paths"][name].get("mean"))])
    kind = "stationary distribution" if "stationary" in summary else "distribution over all dates"
    headings = ["", "mean", "sd", "10%", "median", "90%", "Gini", "path mean"]
    terminal.table(headings, rows, f"The {kind} (exact)", ("90%", "10%", "median"))
    for name, found in exact.items():
        shares = [f"{label} {share:.1%}" for label, share in found.get("shares", {}).items()]
        if shares and (action or name != "action"):
            terminal.say(", ".join(shares[:_SHARES_TOLD]), lead=f"{name}: ")
    settings = summary["settings"]
    paths, periods = counted(settings["paths"], "path"), counted(settings["periods"], "period")
    if "lifetime" in summary:
        stay = number(summary["lifetime"])
        terminal.say(f"An entrant stays for {stay} period{'s' * (stay != '1')} on average.")
    terminal.say(
        f"Simulated {paths} of {periods}, with seed {settings['seed']}, starting from "
        f"{summary['start']}."
    )
