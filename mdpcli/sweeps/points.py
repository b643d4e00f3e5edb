"""The points of a sweep: every combination of the varied keys' values, each validated."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

from mdpcli.config.config import Config
from mdpcli.config.loading import configure, with_settings
from mdpcli.config.outline import outline_of
from mdpcli.config.overrides import typed_value
from mdpcli.config.settings import plain
from mdpcli.config.sources import Source
from mdpcli.errors import InputError, Mistake
from mdpcli.modelling.fields import fold
from mdpcli.problems.footprint import require_room
from mdpcli.reading.numbers import expand_list, to_finite

MOST_POINTS = 100_000
_SECTIONS = ("model", "algorithm", "simulate", "equilibrium")
_MOST_MISTAKES = 20


def short_name(key: str) -> str:
    return key.partition(".")[2].removeprefix("parameters.")


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]  # by varied key; numbers where they are numbers
    config: Config

    @property
    def label(self) -> str:
        return ", ".join(f"{short_name(key)} = {value}" for key, value in self.values.items())

    @cached_property
    def name(self) -> str:
        """For its folder: safe on any system, and different for different points."""
        exact = ",".join(
            f"{key.removeprefix('model.')}={value}" for key, value in self.values.items()
        )
        safe = re.sub(r"[^A-Za-z0-9_.,=+-]", "_", exact)[:80].strip(".")
        is_faithful = safe == exact and all(str(v) == str(v).lower() for v in self.values.values())
        return safe if is_faithful else f"{safe}-{hashlib.sha256(exact.encode()).hexdigest()[:8]}"


def _flattened(given: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, values in given.items():
        if isinstance(values, Mapping):
            yield from _flattened(values, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}".strip(), values


def _values(key: str, given: Any) -> list[Any]:
    if isinstance(given, str) and given.lstrip().startswith("["):
        given = typed_value(key, given.strip())
    if isinstance(given, str):
        try:
            return [type(given)(value) for value in expand_list(given)]
        except ValueError as error:
            raise InputError(str(error), key) from None
    values = list(given) if isinstance(given, Iterable) else [given]
    if not values:
        raise InputError("give at least one value", key)
    return values


def _shown(value: Any) -> Any:
    value = plain(value)
    try:
        number = to_finite(value)
    except ValueError:
        return json.dumps(value) if isinstance(value, list | dict) else value
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def _varied(written: Any, given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The config's own sweep, with the keys given from outside added or replaced."""
    found: dict[str, tuple[str, list[Any]]] = {}
    for source in (written if isinstance(written, Mapping) else {}, given):
        seen = set()
        for key, values in _flattened(source):
            section, _, rest = key.partition(".")
            if fold(section) not in _SECTIONS or not rest:
                example = f"model.{key}" if not rest else "model.beta"
                raise InputError(
                    f"`{key}` cannot be varied; name a key of model, algorithm, simulate or "
                    f"equilibrium, as in {example}",
                    "sweep",
                )
            is_users = fold(rest).startswith("parameters") or rest in ("R", "r")
            is_users |= fold(section) == "equilibrium"
            same = f"{fold(section)}.{rest if is_users else '.'.join(map(fold, rest.split('.')))}"
            if same in seen:
                raise InputError(
                    f"`{key}` is varied twice; give all its values in one list", "sweep"
                )
            seen.add(same)
            found[same] = key, _values(key, values)
    if not found and written is not None:
        raise InputError(
            "nothing is varied; give keys and their values here, as in {model.beta: [0.9, 0.95]}",
            "sweep",
        )
    if not found:
        raise InputError(
            "nothing is varied; add --vary model.beta=0.9,0.95, or a `sweep:` section", "sweep"
        )
    return dict(found.values())


def points_of(
    source: Source, vary: Mapping[str, Any], mistakes: Iterable[Mistake] = (), run_here: bool = True
) -> list[Point]:
    """The last key varies fastest. Memory is checked only for points that will `run_here`."""
    with source.locating():
        varied = _varied(outline_of(source, ()).get("sweep"), vary)
        if (count := math.prod(map(len, varied.values()))) > MOST_POINTS:
            raise InputError(f"{count:,} points are more than the {MOST_POINTS:,} allowed", "sweep")
        shown = {key: [_shown(value) for value in values] for key, values in varied.items()}
        for key in (key for key, values in shown.items() if len(set(values)) < len(values)):
            raise InputError(f"`{key}` has the same value twice; keep one", "sweep")
    points: list[Point] = []
    found = dict.fromkeys(mistakes)
    for values, labels in zip(product(*varied.values()), product(*shown.values()), strict=True):
        overrides = list(zip(varied, values, strict=True))
        try:
            config = (
                with_settings(points[0].config, overrides, True)
                if points
                else configure(source, overrides)
            )
            if run_here and (size := config.model.dimensions()):
                require_room(config, size)
            _ = config.key  # reads the data files
            points.append(Point(dict(zip(varied, labels, strict=True)), config))
        except InputError as error:
            found |= dict.fromkeys(error.mistakes)
            if len(found) >= _MOST_MISTAKES:
                break
    if found:
        raise InputError(found)
    return points
