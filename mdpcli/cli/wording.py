"""Results in words, for the terminal."""

import math
from collections.abc import Mapping
from typing import Any

from mdpcli.cli.terminal import Terminal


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
    terminal.say()
    bound, seconds = summary["error_bound"], summary["seconds"]
    sure = (
        f"every value is within {rounded_up(bound)} of the exact solution."
        if bound < math.inf
        else "dates remain."
    )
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
