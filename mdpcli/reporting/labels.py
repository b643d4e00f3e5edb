"""Putting a user's `output.labels` in place of the names in charts."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.reporting.charts import Chart, Line, Panel

Labels = Mapping[str, str]

# A name is replaced only where it stands as one: a state called `a` must not change our prose.
_LEAD = re.compile(r"(?:at|by|change in|share of|next) ")
_VALUES = re.compile(r"(= )?\S+( and \S+)*|from \S+|drawn .*")
_MOMENT = re.compile(r"mean|sd|median|gini")
_ALSO_CALLED = {
    "value": ("expected cost", "relative value", "relative cost"),
    "reward": ("cost",),
}


def _spellings(labels: Labels) -> dict[str, str]:
    found = {other: labels[n] for n in labels for other in _ALSO_CALLED.get(n, ())}
    return found | {name.replace("_", " "): text for name, text in labels.items()} | dict(labels)


def _phrase(text: str, labels: Labels, has_values: bool) -> str:
    """A name, perhaps with values after it, as in `at z 0.2` or `beta = 0.9`."""
    if text in labels:
        return labels[text]
    if lead := _LEAD.match(text):
        return lead[0] + _phrase(text[lead.end() :], labels, has_values)
    for name in sorted(labels, key=len, reverse=True):
        rest = text[len(name) + 1 :]
        if text.startswith(f"{name} ") and (_VALUES if has_values else _MOMENT).fullmatch(rest):
            # A label for the code 1 must leave the amount 1 alone.
            words = (word if word.isdigit() else labels.get(word, word) for word in rest.split())
            return " ".join([labels[name], *words])
    return text


def phrases(text: str, labels: Labels, has_values: bool = True) -> str:
    return ", ".join(_phrase(part, labels, has_values) for part in text.split(", "))


def relabelled(chart: Chart, labels: Labels) -> Chart:
    if not labels:
        return chart
    text = partial(phrases, labels=_spellings(labels))
    name = partial(text, has_values=False)

    def values(given: Array) -> Array:
        if given.dtype.kind != "U":
            return given
        found, which = np.unique(given, return_inverse=True)
        return np.array([labels.get(k, k) for k in found.tolist()], str)[which]

    def line(old: Line) -> Line:
        return replace(old, x=values(old.x), y=values(old.y), label=text(old.label))

    def panel(old: Panel) -> Panel:
        if surface := old.surface:
            surface = replace(
                surface,
                x=values(surface.x),
                y=values(surface.y),
                label=name(surface.label),
                regions=[labels.get(k, k) for k in surface.regions],
            )
        return replace(
            old,
            x_label=name(old.x_label),
            y_label=name(old.y_label),
            title=text(old.title),
            lines=[line(each) for each in old.lines],
            surface=surface,
        )

    return replace(chart, panels=[panel(each) for each in chart.panels])
