"""Setting one key of a config from outside it, as `--set model.wealth.size=400` does.

An override is a dotted key and its new value. Overrides are applied to the config as it was typed,
before validation, so they meet the same rules and get the same messages as the file's own keys.
A `MappingWithLines` is a dict that also knows the line of each of its keys.

A *path* is a dotted key split into its parts, such as `["wealth", "size"]`. A *field* is a key that
a section's class declares, and `key_for` finds the field that a typed key means. An *entry* is an
item of a mapping whose keys the user chooses, such as `parameters`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_origin

from mdpcli.config.messages import FROM_COMMAND_LINE, first_section_class
from mdpcli.errors import InputError, Mistake, quoted
from mdpcli.modelling.data import CommandLineText
from mdpcli.modelling.section import Section
from mdpcli.reading.documents import MappingWithLines, parse_document


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    """Split `KEY=VALUE` into its key and its value. An error names the `flag` that it came with."""
    key, equals_sign, value = text.partition("=")
    has_empty_part = any(not part.strip() for part in key.split("."))
    if not equals_sign or has_empty_part:
        raise InputError(f"write KEY=VALUE, as in model.beta=0.95, not {quoted(text)}", flag)
    return key.strip(), value.strip()


def typed_value(key: str, text: str) -> Any:
    """Return the value of some text that was typed on the command line for a key.

    Lists, mappings and quoted text are read as YAML. Anything else stays text, in the
    subclass `CommandLineText`, which marks that a path in it may be relative to the current folder.
    """
    if text == "null":
        return None
    if not text.startswith(("[", "{", "'", '"')):
        return CommandLineText(text)
    try:
        document, _has_non_ascii = parse_document(f"value: {text}")
    except InputError as error:
        raise _error_for_key(key, error.mistakes) from None
    if document.mistakes:
        raise _error_for_key(key, document.mistakes)
    return _without_lines(document.content["value"])


def _error_for_key(key: str, mistakes: Iterable[Mistake]) -> InputError:
    return InputError(Mistake(mistake.message, key) for mistake in mistakes)


def _without_lines(value: Any) -> Any:
    """Return parsed YAML in plain dicts, so that its lines are not taken for the config file's."""
    if isinstance(value, Mapping):
        return {key: _without_lines(item) for key, item in value.items()}
    return value


def copy_with_lines(content: Any) -> MappingWithLines:
    """Return a shallow copy of a mapping and its line numbers; for anything else, an empty one."""
    copy = MappingWithLines()
    if isinstance(content, Mapping):
        copy.update(content)
        copy.lines.update(getattr(content, "lines", {}))
    return copy


def with_value(
    content: Any, path: Sequence[str], value: Any, section_class: type[Section] | None = None
) -> Any:
    """Return a copy of an unvalidated section, in which the key at the end of `path` has `value`.

    If the `section_class` is known, the key may be spelt in any way, and the keys that cannot stand
    beside it are dropped, as `beta` is when `r` is set.
    """
    if not path:
        return value
    copy = copy_with_lines(content)
    key = path[0].strip()
    rest = path[1:]
    field_name = section_class.key_for(key) if section_class else None
    if section_class is None or field_name is None:
        new_value = with_value(copy.get(key), rest, value)
        return _put(copy, key, new_value, is_last=not rest)

    # From each field's standard name to the key as the user spelt it.
    spellings = {section_class.key_for(user_key) or user_key: user_key for user_key in copy}
    # If the path goes deeper, `value` belongs to a key inside the field, and counts as setting it.
    for replaced in _fields_replaced_by(field_name, value, copy, spellings, section_class):
        del copy[spellings[replaced]]
    key = spellings.get(field_name, field_name)
    new_value = _new_field_value(copy.get(key), rest, value, section_class, field_name)
    return _put(copy, key, new_value, is_last=not rest)


def _put(mapping: MappingWithLines, key: str, value: Any, is_last: bool) -> MappingWithLines:
    """Set a key, and return the mapping. `is_last` says that the override's dotted key ends here.

    A key that the override only passes through keeps its line in the file.
    """
    if is_last or key not in mapping:
        mapping.lines[key] = FROM_COMMAND_LINE
    mapping[key] = value
    return mapping


def _fields_replaced_by(
    field_name: str,
    value: Any,
    content: Mapping[Any, Any],
    spellings: Mapping[Any, Any],
    section_class: type[Section],
) -> list[str]:
    """Return the other fields in `content` that cannot stand beside a field's new value."""
    old_fields = {}
    for name, typed in spellings.items():
        if name in section_class.model_fields:
            old_fields[name] = content[typed]
    outdated = section_class.outdated_by(old_fields, {field_name: value})
    return [name for name in outdated if name in spellings and name != field_name]


def _new_field_value(
    old_value: Any, path: Sequence[str], value: Any, section_class: type[Section], field_name: str
) -> Any:
    """Return the value of a field once the key at `path` inside it is set."""
    # The fields in `NAME_LISTS` may be written either as a list of names or as a mapping.
    if field_name in section_class.NAME_LISTS:
        old_value = _names_as_mapping(old_value)
    annotation = section_class.model_fields[field_name].annotation
    inner_class = first_section_class(annotation)
    if get_origin(annotation) is dict:
        return _with_entry_value(old_value, path, value, inner_class)
    if inner_class is not None and inner_class.MAIN_KEY is not None:
        is_bare_number = not path and value is not None and not isinstance(value, Mapping)
        if is_bare_number and isinstance(old_value, Mapping):
            path = [inner_class.MAIN_KEY]
        elif path and old_value is not None and not isinstance(old_value, Mapping):
            old_value = {inner_class.MAIN_KEY: old_value}
    return with_value(old_value, path, value, inner_class)


def _names_as_mapping(names: Any) -> Any:
    """Turn one name, or a list of names, into a mapping, so that one of them can get a value."""
    if isinstance(names, str | int):
        names = [names]
    if isinstance(names, list | tuple):
        return {str(name): None for name in names}
    return names


def _with_entry_value(
    content: Any, path: Sequence[str], value: Any, entry_class: type[Section] | None
) -> Any:
    """Return a copy of a mapping of entries in which the key at the end of `path` has `value`.

    `entry_class` is the class that validates each entry, or None if entries are not sections.
    """
    if not path:
        return value
    copy = copy_with_lines(content)
    name, rest = _split_off_entry_name(path, copy, entry_class)
    entry = with_value(copy.get(name), rest, value, entry_class)
    return _put(copy, name, entry, is_last=not rest)


def _split_off_entry_name(
    path: Sequence[str], entries: Mapping[Any, Any], entry_class: type[Section] | None
) -> tuple[str, Sequence[str]]:
    """Return the name of the entry that a path leads into, and the rest of the path.

    The name may itself be a dotted key. In `equilibrium.unknowns.model.beta.min`, the entry of
    `unknowns` is `model.beta`, and `min` is a field of that entry.
    """
    # A dotted name always starts with `model.`, unless an entry is itself called `model`.
    may_have_dotted_name = path[0] == "model" and "model" not in entries
    if not may_have_dotted_name:
        return path[0].strip(), path[1:]
    whole_path = ".".join(path)
    ends_in_field = entry_class is not None and entry_class.key_for(path[-1]) is not None
    # A last part such as `min` is a field, unless an entry already has the whole path as its name.
    if ends_in_field and len(path) > 1 and whole_path not in entries:
        return ".".join(path[:-1]).strip(), path[-1:]
    return whole_path.strip(), []
