"""Turning a validated section back into dicts and lists, with every default filled in.

A section holds each array or file as a `Data`. The caller supplies a function, `render_data`, that
replaces each `Data` by what the caller needs: a path, a list of numbers, or a hash.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mdpcli.modelling.data import Data, ValueFormula
from mdpcli.modelling.section import Section

# Given the dotted key of an array or a file, and its `Data`, it returns what stands in its place.
DataRenderer = Callable[[str, Data], Any]


def as_number_lists(key: str, data: Data) -> Any:
    """Render an in-memory array as nested lists of numbers."""
    return data.array.tolist()


def to_plain_values(
    value: Any, key: str, render_data: DataRenderer, for_fingerprint: bool = False
) -> Any:
    """Return a section, or any value in one, as plain dicts, lists, numbers and text.

    `key` is the value's dotted key, such as `model.wealth`. With `for_fingerprint`, the keys that
    a section lists as `OMITTED_AT_DEFAULT` are left out while they are false or at their default.
    """
    if type(value) in (float, int, str, bool):  # the usual case, and the quickest to test
        return value
    if isinstance(value, Section):
        value = _fields_of(value, for_fingerprint)
    if isinstance(value, Mapping):
        return {
            name: to_plain_values(item, f"{key}.{name}", render_data, for_fingerprint)
            for name, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [to_plain_values(item, key, render_data, for_fingerprint) for item in value]
    if isinstance(value, ValueFormula):
        return {"formula": value.formula}
    if isinstance(value, Data):
        return render_data(key, value)
    return value


def _fields_of(section: Section, for_fingerprint: bool) -> dict[str, Any]:
    """Return the fields that are not None. A number computed from a formula gives the formula."""
    declared = type(section).__pydantic_fields__
    fields = {}
    for name, value in {**vars(section), **section.formulas}.items():
        if value is None or name not in declared:
            continue
        may_be_omitted = for_fingerprint and name in section.OMITTED_AT_DEFAULT
        if may_be_omitted and (value is False or value == declared[name].default):
            continue
        fields[name] = value
    return fields


def data_files_of(section: Section) -> list[Path]:
    """Return the paths of the files that a section names, at any depth."""
    return [data.path for data in _data_among([section]) if data.path]


def _data_among(values: Iterable[Any]) -> Iterator[Data]:
    """Yield every `Data` among some values, and in the dicts and sections among them."""
    for value in values:
        if type(value) is Data:
            yield value
        elif type(value) is dict:
            yield from _data_among(value.values())
        elif _is_section(value):
            yield from _data_among(vars(value).values())


def _is_section(value: Any) -> bool:
    # `isinstance` is slow on pydantic's classes, so look for an attribute that only sections have.
    return hasattr(type(value), "FORMS")
