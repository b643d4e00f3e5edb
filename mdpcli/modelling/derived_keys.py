"""The parameters, and the `horizon`, that a `custom` model gives as formulas in its parameters.

    horizon: last_age - first_age
    parameters: {eta: 1/elasticity - 1, elasticity: 0.5, first_age: 20, last_age: 90}

These are called *derived*. They may come in any order, and other keys need their numbers. So they
are worked out from the model's keys as they were written, before any of those is validated.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import FormulaError, canonical_name, parse
from mdpcli.modelling.constants import evaluate_constant, is_formula
from mdpcli.modelling.section import Section
from mdpcli.reading.numbers import to_finite

# The keys under which the user gives names to things that are not constants.
_GROUPS_THAT_VARY = ("states", "shocks", "actions", "noise", "define")
_NAMES_OF_THE_DISCOUNT = ("beta", "β")
# Stands for a number that cannot be found because of a mistake that another key will report.
_PLACEHOLDER = 1.0


class Fault(NamedTuple):
    """Stands in for a formula that has no value. The key's validator raises this message."""

    message: str


class Derivations(NamedTuple):
    """The formulas that were written for derived keys."""

    parameters: Mapping[str, str] = {}  # each comes after those that it uses
    horizon: str | None = None

    def names_behind(self, names: Iterable[str]) -> set[str]:
        """Return some names, and every parameter from which any of them is derived."""
        formulas = dict(self.parameters)
        if self.horizon is not None:
            formulas.setdefault("horizon", self.horizon)
        found = set(names)
        waiting = list(found)
        while waiting:
            name = waiting.pop()
            if name in formulas:
                new_names = parse(formulas[name]).uses - found
                found |= new_names
                waiting += new_names
        return found

    def after_setting(self, numbers: Mapping[str, Any], name: str, value: float) -> dict[str, Any]:
        """Return the numbers once one of them is set to a value, which may move derived ones."""
        changed = {**numbers, name: value}
        for derived, text in self.parameters.items():
            if derived != name:
                changed[derived] = evaluate_constant(text, changed)
        return changed


def with_derived_numbers(keys: Mapping[str, Any]) -> tuple[dict[str, Any], Derivations]:
    """Return a model's keys with a number or a `Fault` for each derived one, and the formulas."""
    written = keys.get("parameters", {})
    has_formulas = is_formula(keys.get("horizon"))
    if isinstance(written, Mapping):
        has_formulas = has_formulas or any(map(is_formula, written.values()))
    if not has_formulas:
        return dict(keys), Derivations()

    numbers = _Numbers(keys)
    resolved = dict(keys)
    if isinstance(written, Mapping):
        resolved["parameters"] = {
            name: numbers.of_parameter(_standard(name)) if is_formula(value) else value
            for name, value in written.items()
        }
    horizon = None
    if is_formula(keys.get("horizon")):
        horizon = str(keys["horizon"]).strip()
        resolved["horizon"] = numbers.of_horizon()
    return resolved, Derivations(numbers.derived_parameters, horizon)


def _standard(name: Any) -> str:
    return canonical_name(str(name).strip())


def _names_in(group: Any) -> set[str]:
    return set(map(_standard, group)) if isinstance(group, Mapping) else set()


class _Key(NamedTuple):
    """A key that a derived one may use."""

    name: str
    is_parameter: bool


_DISCOUNT = _Key("beta", is_parameter=False)
_HORIZON = _Key("horizon", is_parameter=False)


class _Numbers:
    """The numbers of a model's parameters, discount and horizon, found in the order they need."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        written = keys.get("parameters")
        parameters = written if isinstance(written, Mapping) else {}
        self._written = {_Key(_standard(name), True): value for name, value in parameters.items()}
        self._varying = {name for group in _GROUPS_THAT_VARY for name in _names_in(keys.get(group))}
        self._key_by_name = {key.name: key for key in self._written}
        self._rate = keys.get("r")
        self._written[_DISCOUNT] = keys.get("beta")
        self._written[_HORIZON] = keys.get("horizon")
        built_in = dict.fromkeys(_NAMES_OF_THE_DISCOUNT, _DISCOUNT)
        if keys.get("horizon") is not None:
            built_in["horizon"] = _HORIZON
            self._varying.add("t")
        for name, key in built_in.items():
            if name not in self._varying:  # a name of the user's own comes first
                self._key_by_name.setdefault(name, key)

        self._found: dict[_Key, float] = {}
        self._faults: dict[_Key, Fault] = {}
        self._placeholders: set[_Key] = set()  # the keys that rest on a fault
        self.derived_parameters: dict[str, str] = {}  # in the order in which they were found

    def of_parameter(self, name: str) -> float | Fault:
        return self._result(_Key(name, is_parameter=True))

    def of_horizon(self) -> float | Fault:
        horizon = self._result(_HORIZON)
        if isinstance(horizon, float) and (horizon < 1 or horizon % 1):
            text = str(self._written[_HORIZON]).strip()
            remedy = "it must be a whole number, 1 or more, so mend it or use `round`"
            return Fault(f"`{text}` is {horizon:.12g}; {remedy}")
        return horizon

    def _result(self, wanted: _Key) -> float | Fault:
        """Find a key's number, after those that it uses."""
        waiting = [wanted]  # each of these uses the next; a chain may be too long for recursion
        while wanted not in self._found and wanted not in self._faults:
            key = waiting[-1]
            try:
                needed = self._first_needed_by(key)
                if needed is None:
                    self._found[key] = self._evaluate(key)
                    waiting.pop()
                elif needed in waiting:
                    self._refuse_cycle(waiting[waiting.index(needed) :])
                    del waiting[waiting.index(needed) :]
                else:
                    waiting.append(needed)
            except ValueError as error:
                self._faults[key] = Fault(str(error))
                waiting.pop()
        return self._faults[wanted] if wanted in self._faults else self._found[wanted]

    def _keys_used_by(self, key: _Key) -> dict[str, _Key]:
        """Return the keys that a key's formula uses. Raise `ValueError` if it cannot use one."""
        text = self._written[key]
        if not is_formula(text):
            return {}
        used = {}
        for name in sorted(parse(text).uses):
            if self._varies(name):
                remedy = "" if key is _HORIZON else "; such a formula goes under `define`"
                raise ValueError(f"`{name}` varies, but one number is needed here{remedy}")
            if name not in self._key_by_name:
                raise ValueError(_describe_unknown_name(text, self._key_by_name))
            used[name] = self._key_by_name[name]
        return used

    def _varies(self, name: str) -> bool:
        key = self._key_by_name.get(name)
        if key is None:
            return name in self._varying
        written = self._written[key]
        if key is _DISCOUNT and is_formula(written):
            parameters = {other.name for other in self._written if other.is_parameter}
            return any(used not in parameters or self._varies(used) for used in parse(written).uses)
        is_array = getattr(written, "ndim", 0) > 0
        return is_array or isinstance(written, Mapping | Section | list | tuple | range)

    def _first_needed_by(self, key: _Key) -> _Key | None:
        for used in self._keys_used_by(key).values():
            if used not in self._found and used not in self._faults:
                return used
        return None

    def _evaluate(self, key: _Key) -> float:
        """Return a key's number, given the numbers that it uses, or raise `ValueError`."""
        written = self._written[key]
        if key is _DISCOUNT and written is None:
            rate = 0.0 if self._rate is None else to_finite(self._rate)
            if rate < 0:
                raise ValueError("the discount rate is out of range")
            return 1 / (1 + rate)
        if not is_formula(written):
            return to_finite(written)

        used = self._keys_used_by(key)
        if _DISCOUNT in used.values() and is_formula(self._written[_DISCOUNT]):
            fault = self._faults.get(_DISCOUNT)
            if fault is not None:  # which the discount's own validator does not know of
                raise ValueError(f"this uses `beta`, in which {fault.message}")
        if any(other in self._faults or other in self._placeholders for other in used.values()):
            self._placeholders.add(key)
            return _PLACEHOLDER
        text = str(written).strip()
        number = float(evaluate_constant(text, {name: self._found[k] for name, k in used.items()}))
        if not math.isfinite(number):
            raise ValueError(f"`{text}` is {number}, but a finite number is needed; mend it")
        if key.is_parameter:
            self.derived_parameters[key.name] = text
        return number

    def _refuse_cycle(self, cycle: list[_Key]) -> None:
        """Blame one key of a cycle, in which each uses the next, and the last uses the first."""
        # The discount has no validator that would report it.
        blamed = next(position for position, key in enumerate(cycle) if key is not _DISCOUNT)
        names = [key.name for key in cycle[blamed:] + cycle[: blamed + 1]]
        chain = ", which uses ".join(f"`{name}`" for name in names[1:])
        message = f"`{names[0]}` uses {chain}; give one of them as a number"
        if len(cycle) == 1:
            message = f"`{names[0]}` uses itself; give it as a number"
        self._faults[cycle[blamed]] = Fault(message)


def _describe_unknown_name(text: str, known: Collection[str]) -> str:
    reason = "this is not a number, and a formula here may use parameters only"
    try:
        # This is called only for its error, which points at the unknown name and suggests another.
        Linker(variables=known, definitions={}).link(text)
    except FormulaError as error:
        reason += f": {error}"
    return reason
