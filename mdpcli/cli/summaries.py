"""Printing the results of commands, in the sentences and tables of `reporting/summaries.py`.

A *summary* is the JSON document of a result, as `--json` prints it. `reporting/summaries.py` turns
it into a *description*, which is a dict of text that is ready to print:

- `about`: the model's name and size, as in "inventory: 41 states, 41 actions";
- `answer` and `notes`: lists of sentences;
- `tables`: a list of dicts, each with `title`, `headings` and `rows`;
- `verdict`: a sentence such as "Converged: every value is within ...", with `converged` beside it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from mdpcli.cli.terminal import Terminal
from mdpcli.reporting import summaries

# The columns to drop from a distribution's table, in this order, if the terminal is too narrow.
_DROPPABLE_QUANTILES = ("90%", "10%", "median")


def print_description(terminal: Terminal, description: Mapping[str, Any]) -> None:
    """Print the model and the answer, and then any tables, verdict and notes."""
    model_name, colon, size = description["about"].partition(": ")
    terminal.say(colon + size, lead=model_name)
    terminal.say()
    for sentence in description["answer"]:
        terminal.say(f"  {sentence}", style="cyan")
    for table in description.get("tables", ()):
        terminal.table(table["headings"], table["rows"], table["title"])
    terminal.say()
    if description.get("verdict"):
        outcome, colon, detail = description["verdict"].partition(": ")
        style = "" if description["converged"] else "red"
        terminal.say(detail, style, lead=outcome + colon)
    for note in description.get("notes", ()):
        terminal.say(note, "dim")


def print_solution(terminal: Terminal, summary: Mapping[str, Any]) -> None:
    """Print a solution's answer in words, and its error bound."""
    print_description(terminal, summaries.of_solution(summary))


def print_simulation(terminal: Terminal, summary: Mapping[str, Any]) -> None:
    """Print a simulation's statistics. They follow the solution, so the model is not named."""
    description = summaries.of_simulation(summary)
    for table in description["tables"]:
        terminal.table(table["headings"], table["rows"], table["title"], _DROPPABLE_QUANTILES)
    terminal.say()
    for sentence in description["answer"] + description["notes"]:
        terminal.say(sentence)


def print_chains(terminal: Terminal, chains: Mapping[str, Any]) -> None:
    """Print how well each shock's Markov chain matches the process that it stands for."""
    for sentence in summaries.chains_in_words(chains):
        terminal.say(sentence, "dim")


def note_ignored_sections(terminal: Terminal, sections: Iterable[str]) -> None:
    """Say that these sections of the config, such as `equilibrium`, are for other commands."""
    for name in sections:
        terminal.note(
            f"this takes the model as written, and leaves `{name}` aside; see `mdp {name}`"
        )
