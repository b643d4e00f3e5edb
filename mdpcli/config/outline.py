"""A config's outline: its sections by their standard names, overridden but not yet validated.

An override is a dotted key and its new value, such as `("model.beta", 0.9)`.

A `MappingWithLines` is a dict that also knows the line of each key in the file. A section's
`key_for` gives the field that a key means in any spelling, or None.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from mdpcli.config.equilibrium_settings import EquilibriumSettings
from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.config.messages import describe_unknown_key
from mdpcli.config.overrides import copy_with_lines, with_value
from mdpcli.config.settings import AlgorithmSettings, OutputSettings, SimulateSettings
from mdpcli.config.sources import Source
from mdpcli.errors import InputError, quoted
from mdpcli.modelling.fields import standard_spelling
from mdpcli.modelling.section import Section
from mdpcli.models.registry import MODELS, model_class
from mdpcli.models.shared.model import Model
from mdpcli.reading.documents import MappingWithLines

Overrides = Iterable[tuple[str, Any]]

# The sections, besides the model, that every validated config has, if only at their defaults.
SETTINGS: dict[str, type[Section]] = {
    "algorithm": AlgorithmSettings,
    "simulate": SimulateSettings,
    "output": OutputSettings,
}

# The sections that a config need not have. Each is for the command of the same name.
TASKS: dict[str, type[Section]] = {"equilibrium": EquilibriumSettings, "estimate": EstimateSettings}


class Outline(Section):
    """The names of a config's sections. It serves to recognise them in any spelling."""

    model: Any = None
    algorithm: Any = None
    simulate: Any = None
    output: Any = None
    sweep: Any = None
    equilibrium: Any = None
    estimate: Any = None


def sections_with_overrides(source: Source, overrides: Overrides) -> MappingWithLines:
    """Return the config's sections, with the overrides applied in order."""
    with source.errors_with_line_numbers():
        outline = _standardise(source.content)
    for key, value in overrides:
        outline = _apply_override(outline, key, value)
    return outline


def overrides_from(overrides: Mapping[str, Any] | None, **sections: Any) -> list[tuple[str, Any]]:
    """Return the overrides that the arguments of a public function ask for.

    `overrides` maps dotted keys to values. Each of the `sections` is a dict of that section's keys,
    like `algorithm={"m": 20}`, or just its name, like `algorithm="opi"`, or None.
    """
    overrides = overrides or {}
    if not isinstance(overrides, Mapping):
        raise InputError(f'give a dict like {{"model.beta": ...}}, not {quoted(overrides)}')
    pairs = [(str(key), value) for key, value in overrides.items()]
    for section, argument in sections.items():
        if isinstance(argument, Mapping):
            pairs += [(f"{section}.{key}", value) for key, value in argument.items()]
        elif argument is not None:
            pairs.append((f"{section}.name", argument))
    return pairs


def model_name(model_section: Any) -> Any:
    """Return the value of the `name` key in a model section as typed, or None if it has none."""
    if isinstance(model_section, Mapping):
        for key, value in model_section.items():
            if Model.key_for(key) == "name":
                return value
    return None


def section_class_of(outline: Mapping[str, Any], section: str) -> type[Section] | None:
    """Return the class that validates a section, or None for `sweep`, which has none.

    For a model whose name is missing or unknown, that is the base class of all models.
    """
    if section != "model":
        return SETTINGS.get(section) or TASKS.get(section)
    name = standard_spelling(str(model_name(outline.get("model"))))
    return model_class(name) if name in MODELS else Model


def _standardise(content: Any) -> MappingWithLines:
    """Give the sections their standard names, and expand `model: savings` to `{name: savings}`."""
    if not isinstance(content, Mapping):
        fault = "is empty" if content is None else "must be a mapping of keys to values"
        # The empty key stands for the whole config. Unlike None, it gets the file's name added.
        raise InputError(f"the config {fault}; the least it needs is `model: savings`", key="")
    lines = getattr(content, "lines", {})  # a dict from Python has none
    outline = MappingWithLines()
    standard_names = list(Outline.with_standard_keys(content))
    for typed_name, name in zip(content, standard_names, strict=True):
        section = content[typed_name]
        if name in ("model", "algorithm") and isinstance(section, str) and section:
            section = {"name": section}
        outline[name] = section
        if typed_name in lines:
            outline.lines[name] = lines[typed_name]
    return outline


def _apply_override(outline: MappingWithLines, key: str, value: Any) -> MappingWithLines:
    """Return a copy of the outline with one dotted key set."""
    typed_section, *path = key.split(".")
    section = Outline.key_for(typed_section)
    if section is None:
        if path:
            raise InputError(describe_unknown_key(typed_section, Outline), key)
        raise InputError(f"a key starts with its section, as in model.{key}", key)
    if section == "sweep" and path:  # its keys are themselves dotted, as in `sweep.model.beta`
        path = [".".join(path)]
    section_class = section_class_of(outline, section)
    copy = copy_with_lines(outline)
    copy[section] = with_value(outline.get(section), path, value, section_class)
    return _standardise(copy)
