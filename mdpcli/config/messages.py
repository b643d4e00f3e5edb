"""pydantic's errors in the user's words, each with its line and a remedy."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, get_args

from pydantic import ValidationError

from mdpcli.errors import InputError, Mistake, quoted, suggest
from mdpcli.modelling.fields import fold
from mdpcli.modelling.section import Section
from mdpcli.models.registry import MODELS, model_class
from mdpcli.models.shared.model import Model
from mdpcli.reading.numbers import to_finite

FROM_COMMAND_LINE = 0  # stands in place of a line number

_BOUNDS = {
    "greater_than": "above",
    "greater_than_equal": "at least",
    "less_than": "below",
    "less_than_equal": "at most",
}
_OTHER_NAMES = {"pi": "hpi", "vi": "vfi", "mpi": "opi"}  # QuantEcon's
_ADVICE = {
    "rho": " for the process to be stationary; try 0.99",
    "nu": ", as it is a standard deviation",
}


def sections_in(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from sections_in(argument)


def _section_at(section: type[Section], path: Sequence[Any]) -> type[Section]:
    for key in path:
        if key in section.model_fields:
            section = next(sections_in(section.model_fields[key].annotation), section)
    return section


def _of_other_models(key: Any, section: type[Section]) -> str | None:
    """Only a mistake pays for importing every model."""
    if not issubclass(section, Model) or not (
        owners := [n for n in MODELS if model_class(n).key_for(key)]
    ):
        return None
    named = ", ".join(f"`{name}`" for name in owners[:3]) + " and other models" * (len(owners) > 3)
    return f"this is a key of {named}, which this model does not have"


def _advice_for_custom_key(key: str, model: Mapping[Any, Any]) -> str | None:
    """Say how a `custom` model expresses a key of another model, given the keys that it has."""
    if key == "choice":
        return "for a nearly continuous choice, write an action as {grid: a state, refine: 20}"
    if key == "cost":
        if fold(str(model.get("objective"))) == "min":
            return "write it as the `reward`"
        return "write it as the `reward`, with `objective: min`"
    if key == "absorbing":
        if model.get("ends") is not None:
            return "`ends` says when the process stops, so delete this key"
        return "say when the process stops in `ends`"
    return None


def unknown_key(
    key: Any, section: type[Section], value: Any = None, siblings: Mapping[Any, Any] | None = None
) -> str:
    if name := section.key_for(key):
        return f"means the same as `{name}`, which is given too; keep one"
    if key == "R":
        return (
            "this model has no gross return `R`; its `r` is the discount rate, with "
            "beta = 1/(1+r), and the letter's case matters here"
        )
    if isinstance(key, str) and (":" in key or "=" in key):
        return "write a colon and a space between a key and its value, as in `size: 400`"
    what, remedy = _of_other_models(key, section), suggest(fold(str(key)), section.model_fields)
    if "parameters" in section.model_fields:
        model = section.respelt(siblings or {})
        parameters = model.get("parameters")
        if isinstance(parameters, Mapping) and key in parameters:
            return f"this is one of the `parameters`, so its key is `model.parameters.{key}`"
        with suppress(ValueError):
            to_finite(value)
            home = "a parameter goes under `parameters`"
            return f"{what}; {home}" if what else f"unknown key; {home}; {remedy}"
        remedy = _advice_for_custom_key(fold(str(key)), model) or remedy
    return f"{what or 'unknown key'}; {remedy}"


def _reworded(error: Mapping[str, Any], section: type[Section], content: Any) -> str:
    kind, given, context = error["type"], error["input"], error.get("ctx", {})
    path = error["loc"]
    if kind == "value_error":
        return str(context["error"])
    if kind in ("extra_forbidden", "invalid_key"):
        siblings = content if len(path) == 1 else None
        return unknown_key(path[-1], _section_at(section, path[:-1]), given, siblings)
    if kind == "missing":
        return "is missing; add it"
    if given is None or (isinstance(given, str) and not given):
        return "the value is empty; give one, or delete the key"
    if kind in _BOUNDS:
        (bound,) = context.values()
        advice = _ADVICE.get(path[-1], "")
        return f"{quoted(given)} is out of range: it must be {_BOUNDS[kind]} {bound:g}{advice}"
    if kind == "literal_error":
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        meant = _OTHER_NAMES.get(str(given), str(given))
        return f"{quoted(given)} is not an option; {suggest(meant, choices)}"
    if kind in ("model_type", "dict_type"):
        keys = ", ".join(list(_section_at(section, path).model_fields)[:3])
        example = f" ({keys}, ...)" if kind == "model_type" else ""
        return f"must be a mapping of keys{example} to values, not {quoted(given)}"
    if kind in ("too_short", "too_long"):
        limit = context.get("min_length") or context["max_length"]
        return f"needs at {'least' if kind == 'too_short' else 'most'} {limit} of these"
    return f"{quoted(given)} is not the right kind of value here; `mdp init` shows an example"


def explain(
    failure: ValidationError, section: type[Section], prefix: str, content: Any
) -> Iterator[Mistake]:
    for error in failure.errors(include_url=False):
        key = ".".join(str(part) for part in (prefix, *error["loc"]) if part not in ("", "[key]"))
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, InputError):  # its keys go on from the place where it was raised
            for inner in cause.mistakes:
                message = f"{inner.file}: {inner.message}" if inner.file else inner.message
                yield Mistake(message, ".".join(filter(None, (key, inner.key))))
        else:
            yield Mistake(_reworded(error, section, content), key)


def matching_key(mapping: Mapping[Any, Any], key: str) -> Any:
    """The key as the user spelt it, or None."""
    if key in mapping:
        return key
    others = (given for given in mapping if isinstance(given, str) and fold(given) == fold(key))
    return None if key in ("R", "r") else next(others, None)


def located(mistake: Mistake, content: Any, file: str | None) -> Mistake:
    """With the file, and the line of the deepest part of its key that the file has."""
    if mistake.file or mistake.key is None:
        return mistake
    line = None
    parts = mistake.key.split(".")
    while parts and isinstance(content, Mapping):
        # A name may itself be a key, with dots in it.
        length = next((k for k in range(len(parts), 1, -1) if ".".join(parts[:k]) in content), 1)
        if (key := matching_key(content, ".".join(parts[:length]))) is None:
            break
        parts = parts[length:]
        line, content = getattr(content, "lines", {}).get(key, line), content[key]
    if line == FROM_COMMAND_LINE:
        return Mistake(mistake.message, mistake.key)
    return Mistake(mistake.message, mistake.key, file, line)
