"""A validated section written out again, with every default filled in."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from mdpcli.modelling.data import Data, ValueFormula
from mdpcli.modelling.section import Section


def resolve(value: Any, key: str, render: Callable[[str, Data], Any], quiet: bool = False) -> Any:
    """Plain dicts and lists. `render` says what stands for each array or file. `quiet` leaves out
    what a fingerprint does."""
    if type(value) in (float, int, str, bool):
        return value
    if isinstance(value, Section):
        declared, given = type(value).__pydantic_fields__, {**vars(value), **value.formulas}
        for name in value.QUIET if quiet else ():
            if given[name] is False or given[name] == declared[name].default:
                given[name] = None
        fields = (
            (name, item) for name, item in given.items() if item is not None and name in declared
        )
        return {name: resolve(item, f"{key}.{name}", render, quiet) for name, item in fields}
    if isinstance(value, Mapping):
        return {name: resolve(item, f"{key}.{name}", render, quiet) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [resolve(item, key, render, quiet) for item in value]
    if isinstance(value, ValueFormula):
        return {"formula": value.formula}
    return render(key, value) if isinstance(value, Data) else value


def data_in(parts: Iterable[Any]) -> Iterator[Data]:
    for part in parts:
        if type(part) is Data:
            yield part
        elif type(part) is dict:
            yield from data_in(part.values())
        elif hasattr(type(part), "FORMS"):  # a section; `isinstance` is slow on pydantic's classes
            yield from data_in(vars(part).values())
