"""A validated section written out again, with every default filled in."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from mdpcli.modelling.data import Data, ValueFormula
from mdpcli.modelling.section import Section


def resolve(value: Any, key: str, render: Callable[[str, Data], Any]) -> Any:
    """Plain dicts and lists. `render` says what stands for each array or file."""
    if type(value) in (float, int, str, bool):
        return value
    if isinstance(value, Section):
        fields = ((name, item) for name, item in vars(value).items() if item is not None)
        declared = type(value).__pydantic_fields__
        return {n: resolve(item, f"{key}.{n}", render) for n, item in fields if n in declared}
    if isinstance(value, Mapping):
        return {name: resolve(item, f"{key}.{name}", render) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [resolve(item, key, render) for item in value]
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
