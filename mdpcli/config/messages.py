"""Rewording pydantic's errors for users, and finding the line of the config that each is about.

A `Mistake` is one thing wrong with a config. It has a message, a dotted key such as
`model.wealth.size`, and, once it has been located, a file and a line.

A word's standard spelling is in lower case and with underscores. A section's `key_for` gives the
field that a key means in any spelling, or None.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import ValidationError

from mdpcli.errors import InputError, Mistake, quoted, suggest
from mdpcli.modelling.fields import standard_spelling
from mdpcli.modelling.section import Section
from mdpcli.models.registry import MODELS, model_class
from mdpcli.models.shared.model import Model
from mdpcli.reading.numbers import to_finite

# Recorded in place of a line number for a key that was set by an override, such as `--set`.
FROM_COMMAND_LINE = 0

_MAX_EXAMPLES = 3  # of models or keys in one message, to keep it short

# For each of pydantic's errors about a bound, the words that follow "it must be".
_BOUND_WORDS = {
    "greater_than": "above",
    "greater_than_equal": "at least",
    "less_than": "below",
    "less_than_equal": "at most",
}
# By key: the end of the sentence that says that its number is out of range.
_REASONS_FOR_BOUNDS = {
    "rho": " for the process to be stationary; try 0.99",
    "nu": ", as it is a standard deviation",
}
# QuantEcon's names for algorithms, and ours.
_QUANTECON_ALGORITHMS = {"pi": "hpi", "vi": "vfi", "mpi": "opi"}


def first_section_class(annotation: Any) -> type[Section] | None:
    """Return the class of section in a field's type, such as `Grid` in `dict[str, Grid] | None`."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    for argument in get_args(annotation):
        section_class = first_section_class(argument)
        if section_class:
            return section_class
    return None


def explain(
    failure: ValidationError, section_class: type[Section], section_name: str, content: Any
) -> Iterator[Mistake]:
    """Yield a mistake for each error that pydantic found in `content`, a section as typed."""
    for error in failure.errors(include_url=False):
        # pydantic adds the part "[key]" when a mapping's key is at fault, and not its value.
        parts = [str(part) for part in (section_name, *error["loc"]) if part not in ("", "[key]")]
        key = ".".join(parts)
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            for mistake in cause.mistakes:
                yield _nest_under(key, mistake)
        else:
            yield Mistake(_reword(error, section_class, content), key)


def _nest_under(key: str, mistake: Mistake) -> Mistake:
    """Return a mistake of one of our own validators with its full key.

    A validator knows only the part of the key that lies below its own place in the config.
    """
    full_key = ".".join(part for part in (key, mistake.key) if part)
    if mistake.file:
        return Mistake(f"{mistake.file}: {mistake.message}", full_key)
    return Mistake(mistake.message, full_key)


def _reword(error: Mapping[str, Any], section_class: type[Section], content: Any) -> str:
    """Return the message for one of pydantic's errors."""
    error_type = error["type"]
    value = error["input"]
    path = error["loc"]
    context = error.get("ctx", {})

    if error_type == "value_error":  # raised by one of our own validators, in our words
        return str(context["error"])
    if error_type in ("extra_forbidden", "invalid_key"):
        *parents, key = path
        siblings = None if parents else content
        parent_class = _section_class_at(section_class, parents)
        return describe_unknown_key(key, parent_class, value, siblings)
    if error_type == "missing":
        return "is missing; add it"
    if value is None or (isinstance(value, str) and not value):
        return "the value is empty; give one, or delete the key"
    if error_type in _BOUND_WORDS:
        (bound,) = context.values()
        requirement = f"{_BOUND_WORDS[error_type]} {bound:g}"
        reason = _REASONS_FOR_BOUNDS.get(path[-1], "")
        return f"{quoted(value)} is out of range: it must be {requirement}{reason}"
    if error_type == "literal_error":
        # pydantic gives the options only as text, like "'a', 'b' or 'c'".
        options = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        word = _QUANTECON_ALGORITHMS.get(str(value), str(value))
        return f"{quoted(value)} is not an option; {suggest(word, options)}"
    if error_type == "model_type":  # "model" is pydantic's word for what we call a section
        keys = list(_section_class_at(section_class, path).model_fields)
        examples = ", ".join(keys[:_MAX_EXAMPLES])
        return f"must be a mapping of keys ({examples}, ...) to values, not {quoted(value)}"
    if error_type == "dict_type":
        return f"must be a mapping of keys to values, not {quoted(value)}"
    if error_type == "too_short":
        return f"needs at least {context['min_length']} of these"
    if error_type == "too_long":
        return f"needs at most {context['max_length']} of these"
    return f"{quoted(value)} is not the right kind of value here; `mdp init` shows an example"


def _section_class_at(section_class: type[Section], path: Sequence[Any]) -> type[Section]:
    """Return the class of the innermost section that a path of keys leads into."""
    for key in path:
        if key in section_class.model_fields:
            annotation = section_class.model_fields[key].annotation
            section_class = first_section_class(annotation) or section_class
    return section_class


def describe_unknown_key(
    key: Any,
    section_class: type[Section],
    value: Any = None,
    siblings: Mapping[Any, Any] | None = None,
) -> str:
    """Say why a section cannot have this key, and what to write instead.

    `value` is the key's value, and `siblings` is the whole section as typed. They are used to avoid
    advising the user to add something that the section has already.
    """
    field_name = section_class.key_for(key)
    if field_name:  # a known key is refused only if it is a second spelling of the same field
        return f"means the same as `{field_name}`, which is given too; keep one"
    if key == "R":
        return (
            "this model has no gross return `R`; its `r` is the discount rate, with "
            "beta = 1/(1+r), and the letter's case matters here"
        )
    if isinstance(key, str) and (":" in key or "=" in key):
        return "write a colon and a space between a key and its value, as in `size: 400`"

    other_models = _describe_key_of_other_models(key, section_class)
    cause = other_models or "unknown key"
    suggestion = suggest(standard_spelling(str(key)), section_class.model_fields)
    is_custom_model = "parameters" in section_class.model_fields
    if not is_custom_model:
        return f"{cause}; {suggestion}"

    # What follows is for the `custom` model, in which users name their own numbers.
    model = section_class.with_standard_keys(siblings or {})
    parameters = model.get("parameters")
    if isinstance(parameters, Mapping) and key in parameters:
        return f"this is one of the `parameters`, so its key is `model.parameters.{key}`"
    if _is_number(value):
        message = f"{cause}; a parameter goes under `parameters`"
        return message if other_models else f"{message}; {suggestion}"
    advice = _advice_for_custom_key(standard_spelling(str(key)), model)
    return f"{cause}; {advice or suggestion}"


def _is_number(value: Any) -> bool:
    try:
        to_finite(value)
    except ValueError:
        return False
    return True


def _describe_key_of_other_models(key: Any, section_class: type[Section]) -> str | None:
    """Name the models that do have a key which this model lacks, or return None if none has."""
    if not issubclass(section_class, Model):
        return None
    # This imports every model, which is slow, but it happens only after a mistake.
    models = [name for name in MODELS if model_class(name).key_for(key)]
    if not models:
        return None
    names = ", ".join(f"`{name}`" for name in models[:_MAX_EXAMPLES])
    if len(models) > _MAX_EXAMPLES:
        names += " and other models"
    return f"this is a key of {names}, which this model does not have"


def _advice_for_custom_key(key: str, model: Mapping[Any, Any]) -> str | None:
    """Say what a `custom` model has in place of another model's `key`, or return None.

    `model` is the user's model section.
    """
    if key == "choice":
        return "for a nearly continuous choice, write an action as {grid: a state, refine: 20}"
    if key == "cost":
        if standard_spelling(str(model.get("objective"))) == "min":
            return "write it as the `reward`"
        return "write it as the `reward`, with `objective: min`"
    if key == "absorbing":
        if model.get("ends") is not None:
            return "`ends` says when the process stops, so delete this key"
        return "say when the process stops in `ends`"
    return None


def matching_key(mapping: Mapping[Any, Any], key: str) -> Any:
    """Return the key of `mapping` that is `key` in any spelling, or None if there is none."""
    if key in mapping:
        return key
    if key in ("R", "r"):  # a gross return and a discount rate, which differ only in case
        return None
    for candidate in mapping:
        if isinstance(candidate, str) and standard_spelling(candidate) == standard_spelling(key):
            return candidate
    return None


def locate(mistake: Mistake, content: Any, file: str | None) -> Mistake:
    """Return a mistake with its file and line, given the `content` that was read from that file."""
    if mistake.file or mistake.key is None:
        return mistake
    line = _line_of(mistake.key, content)
    if line == FROM_COMMAND_LINE:
        return Mistake(mistake.message, mistake.key)
    return Mistake(mistake.message, mistake.key, file, line)


def _line_of(dotted_key: str, content: Any) -> int | None:
    """Return the line of a dotted key. If the content lacks it, use its nearest parent."""
    line = None
    parts = dotted_key.split(".")
    while parts and isinstance(content, Mapping):
        part_count = _parts_in_next_key(parts, content)
        key = matching_key(content, ".".join(parts[:part_count]))
        if key is None:
            break
        lines = getattr(content, "lines", {})  # a dict from Python has none
        line = lines.get(key, line)
        content = content[key]
        parts = parts[part_count:]
    return line


def _parts_in_next_key(parts: list[str], mapping: Mapping[Any, Any]) -> int:
    """Return how many of the leading parts make up one key of the mapping.

    That is usually one. But a key may have dots in it, as in `unknowns: {model.beta: ...}`.
    """
    for length in range(len(parts), 1, -1):
        if ".".join(parts[:length]) in mapping:
            return length
    return 1
