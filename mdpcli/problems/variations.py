"""Building one model again and again, with other values for some of its keys.

The search for an equilibrium or for an estimate tries many values, so validating and building the
model from nothing each time would be slow. `Variations` skips those steps where it safely can.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mdpcli.config.config import Config
from mdpcli.config.loading import with_settings
from mdpcli.config.messages import describe_unknown_key
from mdpcli.errors import InputError, suggest
from mdpcli.modelling.data import Data
from mdpcli.modelling.fields import standard_spelling
from mdpcli.modelling.section import Section
from mdpcli.problems.problem import Problem


class ModelSetting(NamedTuple):
    """A key of the model whose value a search can vary."""

    key: str  # dotted, in its standard spelling, as in `model.income.rho`
    value: Any  # a float, an array, or None if the key is not set


class _Interval(NamedTuple):
    low: float
    high: float


def look_up(config: Config, key: str) -> ModelSetting:
    """Find a dotted key of the model, such as `model.beta`, in any spelling that configs accept.

    Raise `InputError` if there is no such key, or if a search could not vary its value smoothly.
    """
    section, *path = (part.strip() for part in key.split("."))
    is_in_model = standard_spelling(section) == "model"
    if not is_in_model or not path:
        raise InputError("name a key of the model, as in `model.beta`")

    names = ["model"]
    value: Any = config.model
    for part in path:
        name, value = _step_into(value, part, parent_name=names[-1])
        names.append(name)

    if isinstance(value, Section) and value.MAIN_KEY is not None:
        value = getattr(value, value.MAIN_KEY)  # which is what an override by a number sets
    if isinstance(value, Data):  # an array, or a file that holds one
        value = value.array
    if isinstance(value, Section | Mapping | list | str | bool):
        raise InputError("this key does not hold a number; name one that does")
    if type(value) is int:
        raise InputError("this key holds a whole number, which a search cannot move")
    return ModelSetting(".".join(names), value)


def _step_into(parent: Any, key: str, parent_name: str) -> tuple[str, Any]:
    """Return the standard spelling and the value of one key of a section or a mapping."""
    if isinstance(parent, Section):
        name = parent.key_for(key)
        if name is None:
            # The advice depends on the type of the key's value. Here 0 stands for any number.
            message = describe_unknown_key(key, type(parent), value=0, siblings=vars(parent))
            raise InputError(message)
        return name, getattr(parent, name)
    if not isinstance(parent, Mapping):
        raise InputError(f"`{parent_name}` has no keys under it here")
    if key not in parent:
        remedy = suggest(key, parent) if parent else "declare it in the model first"
        raise InputError(f"the model has no `{key}` under `{parent_name}`; {remedy}")
    return key, parent[key]


class Variations:
    """Builds a problem at one set of values after another. Keys are as `look_up` spells them.

    The values that a key allows form an interval. So once two values have passed validation, any
    value between them is valid too, as long as nothing else in the model is derived from that key.
    """

    def __init__(self, problem: Problem) -> None:
        self.base = problem
        self._last_problem = problem
        self._last_values: Mapping[str, Any] = {}
        self._valid_intervals: dict[str, _Interval] = {}

    def at(self, values: Mapping[str, Any]) -> Problem:
        """Return the base problem with some dotted keys set to these values."""
        changes = {}
        for key, value in values.items():
            if self._last_values.get(key) != value:
                changes[key] = value
        if not changes:
            return self._last_problem

        problem = self._build_without_validating(changes)
        if problem is None:
            # `is_fresh` promises that no user's code has changed the config since it was loaded.
            config = with_settings(self.base.config, values.items(), is_fresh=True)
            problem = Problem.build(config)
            self._record_as_valid(values)
        self._last_problem = problem
        self._last_values = dict(values)
        return problem

    def _build_without_validating(self, changes: Mapping[str, Any]) -> Problem | None:
        """Return the last problem with these changes, or None if they need validating."""
        numbers = {}
        for key, value in changes.items():
            field_name = key.removeprefix("model.")
            is_nested = "." in field_name
            if is_nested or not self._is_known_to_be_valid(key, value):
                return None
            numbers[field_name] = value
        return self._last_problem.with_numbers(numbers)

    def _is_known_to_be_valid(self, key: str, value: Any) -> bool:
        interval = self._valid_intervals.get(key)
        if interval is None or not isinstance(value, float):
            return False
        return interval.low <= value <= interval.high

    def _record_as_valid(self, values: Mapping[str, Any]) -> None:
        """Widen each key's interval of valid numbers to include its value."""
        for key, value in values.items():
            if isinstance(value, float):
                old = self._valid_intervals.get(key, _Interval(value, value))
                self._valid_intervals[key] = _Interval(min(old.low, value), max(old.high, value))
