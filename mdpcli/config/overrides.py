"""Setting one key of a config from outside it, as `--set model.wealth.size=400` does."""

from collections.abc import Mapping, Sequence
from typing import Any

from mdpcli.config.messages import FROM_COMMAND_LINE, sections_in
from mdpcli.errors import InputError, Mistake, quoted
from mdpcli.modelling.data import Typed
from mdpcli.modelling.section import Section
from mdpcli.reading.documents import Lined, parse_document


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not all(part.strip() for part in key.split(".")):
        raise InputError(f"write KEY=VALUE, as in model.beta=0.95, not {quoted(text)}", flag)
    return key.strip(), value.strip()


def typed_value(key: str, text: str) -> Any:
    """Lists, mappings and quoted text are YAML; all else stands as typed."""
    if not text.startswith(("[", "{", "'", '"')):
        return None if text == "null" else Typed(text)
    try:
        document = parse_document(f"value: {text}")[0]
        if document.mistakes:
            raise InputError(document.mistakes)
    except InputError as error:
        raise InputError(Mistake(mistake.message, key) for mistake in error.mistakes) from None
    return _without_lines(document.content["value"])


def _without_lines(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_lines(item) for key, item in value.items()}
    return value


def with_value(
    content: Any,
    path: Sequence[str],
    value: Any,
    section: type[Section] | None,
    named: bool = False,
) -> Any:
    """A copy with one key set. Keys that it replaces, as `r` does `beta`, are dropped.

    `section` describes this mapping, or its values if it is `named`: keyed by the user's names.
    """
    if not path:
        return value
    copy, old = Lined(), content if isinstance(content, Mapping) else {}
    copy.update(old)
    copy.lines.update(getattr(old, "lines", {}))
    if named and path[0] == "model" not in old:  # the name is itself a key, with dots in it
        has_field = section and section.key_for(path[-1]) and ".".join(path) not in old
        path = [".".join(path[:-1]), path[-1]] if has_field and len(path) > 1 else [".".join(path)]
    key, inner, inner_named = path[0].strip(), section if named else None, False
    if section and not named and (name := section.key_for(key)):
        spelt = {section.key_for(given) or given: given for given in old}
        known = {k: old[given] for k, given in spelt.items() if k in section.model_fields}
        for outdated in section.outdated_by(known, {name: value}) & spelt.keys() - {name}:
            del copy[spelt[outdated]]
        key, annotation = spelt.get(name, name), section.model_fields[name].annotation
        inner = next(sections_in(annotation), None)
        inner_named = getattr(annotation, "__origin__", None) is dict
        if name in section.NAME_LISTS and isinstance(
            names := copy.get(key), list | tuple | str | int
        ):
            names = names if isinstance(names, list | tuple) else [names]
            copy[key] = dict.fromkeys(map(str, names))
    if key not in copy or len(path) == 1:
        copy.lines[key] = FROM_COMMAND_LINE
    copy[key] = with_value(copy.get(key), path[1:], value, inner, inner_named)
    return copy
