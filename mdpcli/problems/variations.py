"""One config at other values of some of its keys, without validating or building from nothing."""

import math
from collections.abc import Mapping
from typing import Any

from mdpcli.config.config import Config
from mdpcli.config.loading import with_settings
from mdpcli.config.messages import unknown_key
from mdpcli.errors import InputError, suggest
from mdpcli.modelling.data import Data
from mdpcli.modelling.fields import fold
from mdpcli.modelling.section import Section
from mdpcli.problems.problem import Problem


def look_up(config: Config, key: str) -> tuple[str, Any]:
    """A key of the model as its fields are spelt, and its value: a number, an array or None."""
    section, *path = (part.strip() for part in key.split("."))
    if fold(section) != "model" or not path:
        raise InputError("name a key of the model, as in `model.beta`")
    found: Any = config.model
    for at, part in enumerate(path):
        if isinstance(found, Section):
            if (name := found.key_for(part)) is None:
                raise InputError(unknown_key(part, type(found), 0, vars(found)))
            path[at], found = name, getattr(found, name)
        elif isinstance(found, Mapping) and part in found:
            found = found[part]
        elif isinstance(found, Mapping):
            remedy = suggest(part, found) if found else "declare it in the model first"
            raise InputError(f"the model has no `{part}` under `{path[at - 1]}`; {remedy}")
        else:
            raise InputError(f"`{path[at - 1]}` has no keys under it here")
    found = found.array if isinstance(found, Data) else found
    if isinstance(found, Section | Mapping | list | str | bool):
        raise InputError("this key does not hold a number; name one that does")
    if type(found) is int:
        raise InputError("this key holds a whole number, which a search cannot move")
    return ".".join(["model", *path]), found


class Variations:
    """Keys are as `look_up` spells them.

    What a key allows is an interval. So once two values have passed, those between them need no
    validating, provided that nothing else in the model is worked out from that key.
    """

    def __init__(self, problem: Problem) -> None:
        self.base = self._last = problem
        self._passed: dict[str, tuple[float, float]] = {}
        self._values: Mapping[str, Any] = {}

    def _has_passed(self, key: str, value: Any) -> bool:
        low, high = self._passed.get(key, (math.inf, -math.inf))
        return isinstance(value, float) and low <= value <= high

    def at(self, values: Mapping[str, Any]) -> Problem:
        changed = {key: x for key, x in values.items() if self._values.get(key) != x}
        if not changed:
            return self._last
        if all(key.count(".") == 1 and self._has_passed(key, x) for key, x in changed.items()):
            problem = self._last.with_numbers(
                {key[len("model.") :]: x for key, x in changed.items()}
            )
        else:
            problem = None
        if problem is None:
            problem = Problem.build(with_settings(self.base.config, values.items(), True))
            for key, x in ((key, x) for key, x in values.items() if isinstance(x, float)):
                low, high = self._passed.get(key, (x, x))
                self._passed[key] = min(low, x), max(high, x)
        self._last, self._values = problem, dict(values)
        return problem
