"""The points of a sweep: every combination of the varied keys' values, each a validated config."""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from mdpcli.config.config import Config
from mdpcli.config.loading import validate_source, with_settings
from mdpcli.config.outline import sections_with_overrides
from mdpcli.config.overrides import typed_value
from mdpcli.config.settings import to_builtin_types
from mdpcli.config.sources import Source
from mdpcli.errors import InputError, Mistake
from mdpcli.modelling.fields import standard_spelling
from mdpcli.problems.footprint import require_room
from mdpcli.reading.numbers import expand_list, to_finite

_SECTIONS_THAT_CAN_VARY = ("model", "algorithm", "simulate", "equilibrium")

# Every point's config is held in memory, and gets a folder. The limit is a rule of thumb.
_MAX_POINTS = 100_000
# Validation stops once it has found as many mistakes as anyone would read.
_MAX_MISTAKES = 20
# A point's folder has a short name, because some systems limit the length of a whole path.
_MAX_NAME_LENGTH = 80
# A name that had to be altered ends in this many digits of a hash, which keep it unique.
_HASH_DIGITS_IN_NAME = 8
# A whole number smaller than this is exact as a float, and is shown without a decimal point.
_MAX_SHOWN_INTEGER = 1e15


def short_name(key: str) -> str:
    """Return a dotted key as labels show it: `beta` for `model.beta` or `model.parameters.beta`."""
    _, _, below_section = key.partition(".")
    return below_section.removeprefix("parameters.")


@dataclass(frozen=True)
class Point:
    """One combination of the varied keys' values, and the config that has them."""

    values: dict[str, Any]  # by varied key, as the table shows them
    config: Config

    @property
    def label(self) -> str:
        """The point in words, such as `beta = 0.9, gamma = 2`."""
        return ", ".join(f"{short_name(key)} = {value}" for key, value in self.values.items())

    @cached_property
    def name(self) -> str:
        """The name of the point's folder, which is valid on any system and unique in the sweep."""
        parts = [f"{key.removeprefix('model.')}={value}" for key, value in self.values.items()]
        full_name = ",".join(parts)
        safe_name = re.sub(r"[^A-Za-z0-9_.,=+-]", "_", full_name)
        safe_name = safe_name[:_MAX_NAME_LENGTH].strip(".")
        # Some file systems ignore case, so capitals alone cannot tell two values apart.
        has_capitals = any(str(value) != str(value).lower() for value in self.values.values())
        if safe_name == full_name and not has_capitals:
            return safe_name
        digest = hashlib.sha256(full_name.encode()).hexdigest()
        return f"{safe_name}-{digest[:_HASH_DIGITS_IN_NAME]}"


class _VariedKey(NamedTuple):
    key: str  # dotted, as the user spelt it
    values: list[Any]  # as they were given


def points_of(
    source: Source,
    vary: Mapping[str, Any],
    reading_mistakes: Iterable[Mistake] = (),
    run_here: bool = True,
) -> list[Point]:
    """Return a sweep's points, with the last key varying fastest, or raise with their mistakes.

    `vary` adds keys to the config's own `sweep` section, or replaces them. `reading_mistakes`
    were found in reading the config, and are reported with the points' own. Memory is checked
    only if the points will `run_here`, and not on a cluster.
    """
    with source.errors_with_line_numbers():
        sections = sections_with_overrides(source, overrides=())
        varied = _varied_keys(sections.get("sweep"), vary)
        _require_few_enough_points(varied)
        shown_values = [_distinct_shown_values(varied_key) for varied_key in varied]
    keys = [varied_key.key for varied_key in varied]
    combinations = product(*(varied_key.values for varied_key in varied))
    shown_combinations = product(*shown_values)  # the same, as the table shows them

    points: list[Point] = []
    # The keys of a dict serve as an ordered set, since many points may share one mistake.
    mistakes = dict.fromkeys(reading_mistakes)
    for values, shown in zip(combinations, shown_combinations, strict=True):
        overrides = list(zip(keys, values, strict=True))
        try:
            if points:
                # Reuse the first point's validated sections, apart from those that vary.
                # `is_fresh` says that no user's code can have changed that config since.
                config = with_settings(points[0].config, overrides, is_fresh=True)
            else:
                config = validate_source(source, overrides)
            _check_before_solving(config, run_here)
        except InputError as error:
            mistakes |= dict.fromkeys(error.mistakes)
            if len(mistakes) >= _MAX_MISTAKES:
                break
        else:
            shown_by_key = dict(zip(keys, shown, strict=True))
            points.append(Point(shown_by_key, config))
    if mistakes:
        raise InputError(mistakes)
    return points


def _check_before_solving(config: Config, run_here: bool) -> None:
    """Raise if a point would not fit in memory, or if one of its data files cannot be read."""
    if run_here:
        size = config.model.dimensions()  # None if only reading the model's files can tell
        if size:
            require_room(config, size)
    _ = config.key  # computing this fingerprint reads the data files, and raises if it cannot


def _varied_keys(sweep_section: Any, vary: Mapping[str, Any]) -> list[_VariedKey]:
    """Return the keys of the config's `sweep` section, with those of `vary` added or replaced."""
    by_standard_key = {}
    if isinstance(sweep_section, Mapping):
        by_standard_key = _read_varied_keys(sweep_section)
    by_standard_key |= _read_varied_keys(vary)
    if by_standard_key:
        return list(by_standard_key.values())
    if sweep_section is None:
        remedy = "add --vary model.beta=0.9,0.95, or a `sweep:` section"
    else:
        remedy = "give keys and their values here, as in {model.beta: [0.9, 0.95]}"
    raise InputError(f"nothing is varied; {remedy}", "sweep")


def _read_varied_keys(values_by_key: Mapping[str, Any]) -> dict[str, _VariedKey]:
    """Read each key and its values, and return them by the key's standard spelling."""
    varied = {}
    for key, values in _with_dotted_keys(values_by_key):
        standard_key = _standard_spelling(key)
        if standard_key in varied:
            raise InputError(f"`{key}` is varied twice; give all its values in one list", "sweep")
        varied[standard_key] = _VariedKey(key, _read_values(key, values))
    return varied


def _with_dotted_keys(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the entries of nested mappings, so that `{model: {beta: x}}` gives `model.beta`, x."""
    for key, values in mapping.items():
        if isinstance(values, Mapping):
            yield from _with_dotted_keys(values, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}".strip(), values


def _standard_spelling(key: str) -> str:
    """Return one spelling for all ways to write a dotted key. Raise if it cannot be varied."""
    typed_section, _, rest = key.partition(".")
    section = standard_spelling(typed_section)
    if section not in _SECTIONS_THAT_CAN_VARY or not rest:
        example = "model.beta" if rest else f"model.{key}"
        raise InputError(
            f"`{key}` cannot be varied; name a key of model, algorithm, simulate or "
            f"equilibrium, as in {example}",
            "sweep",
        )
    # Case matters in the names that users choose, and tells a gross return R from a rate r.
    has_users_names = section == "equilibrium" or standard_spelling(rest).startswith("parameters")
    if has_users_names or rest in ("R", "r"):
        return f"{section}.{rest}"
    return ".".join([section, *(standard_spelling(part) for part in rest.split("."))])


def _read_values(key: str, values: Any) -> list[Any]:
    """Return a key's values, from a list, one value, or text like `1,5,20` or `0.9..0.99:0.01`."""
    if isinstance(values, str) and values.lstrip().startswith("["):
        values = typed_value(key, values.strip())  # parses text such as "[1, 5, 20]" as a list
    if isinstance(values, str):
        # Text from the command line is marked by a subclass of `str`. Each item keeps that mark.
        text_class = type(values)
        try:
            return [text_class(item) for item in expand_list(values)]
        except ValueError as error:
            raise InputError(str(error), key) from None
    items = list(values) if isinstance(values, Iterable) else [values]
    if not items:
        raise InputError("give at least one value", key)
    return items


def _require_few_enough_points(varied: list[_VariedKey]) -> None:
    count = math.prod(len(varied_key.values) for varied_key in varied)
    if count > _MAX_POINTS:
        raise InputError(f"{count:,} points are more than the {_MAX_POINTS:,} allowed", "sweep")


def _distinct_shown_values(varied_key: _VariedKey) -> list[Any]:
    """Return a key's values as the table shows them. Raise if two are the same."""
    shown = [_as_shown(value) for value in varied_key.values]
    if len(set(shown)) < len(shown):
        raise InputError(f"`{varied_key.key}` has the same value twice; keep one", "sweep")
    return shown


def _as_shown(value: Any) -> Any:
    """Return a value as the table shows it: "2.0" becomes 2, and a list or a dict becomes JSON."""
    value = to_builtin_types(value)
    if isinstance(value, list | dict):
        return json.dumps(value)
    try:
        number = to_finite(value)
    except ValueError:
        return value
    if number.is_integer() and abs(number) < _MAX_SHOWN_INTEGER:
        return int(number)
    return number
