"""Results on the terminal, in the words of `results.telling`."""

from collections.abc import Iterable, Mapping
from typing import Any

from mdpcli.cli.terminal import Terminal
from mdpcli.reporting import summaries


def tell_chains(terminal: Terminal, chains: Mapping[str, Any]) -> None:
    for sentence in summaries.chains_in_words(chains):
        terminal.say(sentence, "dim")


def tell_report(terminal: Terminal, told: Mapping[str, Any]) -> None:
    """In the order of the answer, any tables, the verdict and the notes."""
    model, colon, size = told["about"].partition(": ")
    terminal.say(colon + size, lead=model)
    terminal.say()
    for sentence in told["answer"]:
        terminal.say(f"  {sentence}", "cyan")
    for table in told.get("tables", ()):
        terminal.table(table["headings"], table["rows"], table["title"], is_spaced=False)
    terminal.say()
    if verdict := told.get("verdict"):
        state, colon, rest = verdict.partition(": ")
        terminal.say(rest, "" if told["converged"] else "red", state + colon)
    for note in told.get("notes", ()):
        terminal.say(note, "dim")


def tell_solution(terminal: Terminal, summary: Mapping[str, Any]) -> None:
    tell_report(terminal, summaries.of_solution(summary))


def tell_simulation(terminal: Terminal, summary: Mapping[str, Any]) -> None:
    told = summaries.of_simulation(summary)
    for table in told["tables"]:
        terminal.table(table["headings"], table["rows"], table["title"], ("90%", "10%", "median"))
    for sentence in [""] * (not told["tables"]) + told["answer"] + told["notes"]:
        terminal.say(sentence)


def tell_sections_aside(terminal: Terminal, sections: Iterable[str]) -> None:
    for name in sections:
        terminal.note(
            f"this takes the model as written, and leaves `{name}` aside; see `mdp {name}`"
        )
