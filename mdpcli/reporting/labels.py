"""Puts a user's labels in place of the names in sentences and charts.

A *name* is what the model calls an axis, an action, a series or an option of a choice. A *label*
is what the user wants printed instead, as in `output.labels: {wealth: Assets}`.

Whoever builds a text says which of its parts are names:

    title = Phrase("change in ", Name("wealth"))

This is a string, equal to "change in wealth", that also remembers its parts. `apply_labels` turns
it into "change in Assets". Text is never searched, so a state called `in` would not disturb it.
A plain string counts as one name, and is replaced only as a whole.

An f-string or `str.join` gives a plain string, which forgets the parts. Use `Phrase` and
`join_phrases` instead.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.reporting.charts import Chart, Line, Panel, Surface

Labels = Mapping[str, str]  # the label of each name that has one

# What the value is called under the long-run average criterion, where only its differences matter.
RELATIVE_VALUE_NOUNS = ("relative value", "relative cost")
# Other words that a chart may use for "value" and "reward". The user's label replaces these too.
_SYNONYMS = {"value": ("expected cost", *RELATIVE_VALUE_NOUNS), "reward": ("cost",)}
# The statistics that end the keys of results, as in `wealth_mean`.
_STATISTICS = ("mean", "sd", "median", "gini")


class Name(str):
    """A name that a label may replace.

    A name that is derived from another name has a `fallback`, which is used if the user gave no
    label for the whole name. For "next wealth" it is `Phrase("next ", Name("wealth"))`, so the
    label {wealth: Assets} gives "next Assets".
    """

    fallback: str | None

    def __new__(cls, text: str, fallback: str | None = None) -> Self:
        name = super().__new__(cls, text)
        name.fallback = fallback
        return name


class Phrase(str):
    """Text that remembers its parts: names, other phrases, and plain strings that never change."""

    parts: tuple[str, ...]

    def __new__(cls, *parts: str) -> Self:
        phrase = super().__new__(cls, "".join(parts))
        phrase.parts = parts
        return phrase


def join_phrases(separator: str, texts: Iterable[str]) -> Phrase:
    """Join texts as `str.join` does, but keep track of the names in them."""
    parts: list[str] = []
    for text in texts:
        if parts:
            parts.append(separator)
        parts.append(text)
    return Phrase(*parts)


def name_in_words(key: str) -> str:
    """Return a key as the `Name` that charts show, with spaces for underscores.

    The keys `next_wealth` and `wealth_mean` are derived from `wealth`, and so they take its label
    unless they have their own.
    """
    text = key.replace("_", " ")
    series, _, statistic = key.rpartition("_")
    if series and statistic in _STATISTICS:
        return Name(text, fallback=Phrase(name_in_words(series), " ", Name(statistic)))
    prefix, _, state = key.partition("_")
    if prefix == "next" and state:
        return Name(text, fallback=Phrase("next ", name_in_words(state)))
    return Name(text)


def apply_labels(text: str, labels: Labels) -> str:
    """Return a text as a plain string, with each name that has a label replaced by it."""
    if isinstance(text, Phrase):
        return "".join(_label_part(part, labels) for part in text.parts)
    if text in labels:
        return labels[text]
    if isinstance(text, Name) and text.fallback:
        return apply_labels(text.fallback, labels)
    return str(text)


def _label_part(part: str, labels: Labels) -> str:
    return apply_labels(part, labels) if isinstance(part, Name | Phrase) else part


def text_to_json(text: str) -> Any:
    """Return a text as data for `json.dumps`, so that it can be stored with its names."""
    if isinstance(text, Phrase):
        return [text_to_json(part) for part in text.parts]
    if isinstance(text, Name):
        return {"name": str(text), "fallback": text_to_json(text.fallback or "")}
    return text


def text_from_json(data: Any) -> str:
    """Return the text that `text_to_json` turned into this data."""
    if isinstance(data, list):
        return Phrase(*map(text_from_json, data))
    if isinstance(data, dict):
        return Name(data["name"], fallback=text_from_json(data["fallback"]))
    return str(data)


def label_chart(chart: Chart, labels: Labels) -> Chart:
    """Return a chart with the labels in place of the names in its panels."""
    if not labels:
        return chart
    labels = _with_chart_spellings(labels)
    return replace(chart, panels=[_label_panel(panel, labels) for panel in chart.panels])


def _with_chart_spellings(labels: Labels) -> Labels:
    """Add the other ways in which charts write each name, such as "net worth" for `net_worth`.

    If the user gave a label for such a spelling itself, that label is kept.
    """
    spellings = {}
    for name, label in labels.items():
        for spelling in (name_in_words(name), *_SYNONYMS.get(name, ())):
            spellings[spelling] = label
    return {**spellings, **labels}


def _label_panel(panel: Panel, labels: Labels) -> Panel:
    return replace(
        panel,
        x_label=apply_labels(panel.x_label, labels),
        y_label=apply_labels(panel.y_label, labels),
        title=apply_labels(panel.title, labels),
        lines=[_label_line(line, labels) for line in panel.lines],
        surface=_label_surface(panel.surface, labels) if panel.surface else None,
    )


def _label_line(line: Line, labels: Labels) -> Line:
    return replace(
        line,
        x=_label_values(line.x, labels),
        y=_label_values(line.y, labels),
        label=apply_labels(line.label, labels),
    )


def _label_surface(surface: Surface, labels: Labels) -> Surface:
    return replace(
        surface,
        x=_label_values(surface.x, labels),
        y=_label_values(surface.y, labels),
        label=apply_labels(surface.label, labels),
        regions=[apply_labels(region, labels) for region in surface.regions],
    )


def _label_values(values: Array, labels: Labels) -> Array:
    """Label each entry of an array of names. An array of numbers is returned as it is."""
    if values.dtype.kind != "U":
        return values
    names, positions = np.unique(values, return_inverse=True)
    labelled_names = np.array([labels.get(name, name) for name in names.tolist()], dtype=str)
    return labelled_names[positions]
