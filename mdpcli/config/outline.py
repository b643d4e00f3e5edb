"""A config's sections, with overrides applied, before any is validated."""

from collections.abc import Iterable, Mapping
from typing import Any

from mdpcli.config.equilibrium_settings import EquilibriumSettings
from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.config.messages import unknown_key
from mdpcli.config.overrides import with_value
from mdpcli.config.settings import AlgorithmSettings, OutputSettings, SimulateSettings
from mdpcli.config.sources import Source
from mdpcli.errors import InputError, quoted
from mdpcli.modelling.fields import fold
from mdpcli.modelling.section import Section
from mdpcli.models.registry import MODELS, model_class
from mdpcli.models.shared.model import Model
from mdpcli.reading.documents import Lined

Overrides = Iterable[tuple[str, Any]]

SETTINGS: dict[str, type[Section]] = {
    "algorithm": AlgorithmSettings,
    "simulate": SimulateSettings,
    "output": OutputSettings,
}


# Sections that only their own command uses, and that a config need not have.
TASKS: dict[str, type[Section]] = {"equilibrium": EquilibriumSettings, "estimate": EstimateSettings}


class Outline(Section):
    model: Any = None
    algorithm: Any = None
    simulate: Any = None
    output: Any = None
    sweep: Any = None
    equilibrium: Any = None
    estimate: Any = None


def model_name(section: Any) -> Any:
    if not isinstance(section, Mapping):
        return None
    return next((value for key, value in section.items() if Model.key_for(key) == "name"), None)


def _spelt_out(content: Any) -> Lined:
    """With the sections' keys as they are spelt, and `model: savings` as a mapping."""
    if not isinstance(content, Mapping):
        found = "is empty" if content is None else "must be a mapping of keys to values"
        raise InputError(f"the config {found}; the least it needs is `model: savings`", "")
    outline = Lined()
    for given, (key, value) in zip(content, Outline.respelt(content).items(), strict=True):
        if key in ("model", "algorithm") and isinstance(value, str) and value:
            value = {"name": value}
        outline[key] = value
        if given in getattr(content, "lines", ()):
            outline.lines[key] = content.lines[given]  # type: ignore[attr-defined]
    return outline


def class_of(outline: Mapping[str, Any], section: str) -> type[Section] | None:
    if section != "model":
        return (SETTINGS | TASKS).get(section)
    name = fold(str(model_name(outline.get("model"))))
    return model_class(name) if name in MODELS else Model


def _overridden(outline: Lined, key: str, value: Any) -> Lined:
    first, *rest = key.split(".")
    section = Outline.key_for(first)
    if section is None:
        remedy = f"a key starts with its section, as in model.{key}"
        raise InputError(remedy if not rest else unknown_key(first, Outline), key)
    if section == "sweep" and rest:
        rest = [".".join(rest)]
    changed = with_value(outline.get(section), rest, value, class_of(outline, section))
    copy = Lined()
    copy.update({**outline, section: changed})
    copy.lines.update(outline.lines)
    return _spelt_out(copy)


def outline_of(source: Source, overrides: Overrides) -> Lined:
    """The config's sections with the overrides applied, not yet validated."""
    with source.locating():
        outline = _spelt_out(source.content)
    for key, value in overrides:
        outline = _overridden(outline, key, value)
    return outline


def overrides_from(overrides: Mapping[str, Any] | None, **sections: Any) -> list[tuple[str, Any]]:
    """From Python's arguments: a dict of keys, and sections like `algorithm={"m": 20}`."""
    if not isinstance(overrides or {}, Mapping):
        raise InputError(f'give a dict like {{"model.beta": ...}}, not {quoted(overrides)}')
    found = [(str(key), value) for key, value in (overrides or {}).items()]
    for section, given in sections.items():
        if isinstance(given, Mapping):
            found += [(f"{section}.{key}", value) for key, value in given.items()]
        elif given is not None:
            found.append((f"{section}.name", given))
    return found
