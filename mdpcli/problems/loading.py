"""The one boundary where a path, a name or a dict becomes a `Config`, or a list of mistakes."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from mdpcli.config.fields import fold
from mdpcli.config.messages import explain, unknown_key
from mdpcli.config.overrides import with_value
from mdpcli.config.resolved import resolve
from mdpcli.config.section import Section
from mdpcli.config.settings import AlgorithmSettings, OutputSettings, SimulateSettings
from mdpcli.errors import InputError, Mistake, quoted, suggest
from mdpcli.models.base import Model
from mdpcli.models.registry import model_class
from mdpcli.names import MODELS
from mdpcli.problems.config import Config, Source
from mdpcli.reading.documents import Lined, read_document

Target = str | os.PathLike[str] | Mapping[str, Any]
Overrides = Iterable[tuple[str, Any]]
S = TypeVar("S", bound=Section)

SETTINGS: dict[str, type[Section]] = {
    "algorithm": AlgorithmSettings,
    "simulate": SimulateSettings,
    "output": OutputSettings,
}


class _Outline(Section):
    model: Any = None
    algorithm: Any = None
    simulate: Any = None
    output: Any = None
    sweep: Any = None


def read_source(target: Target) -> tuple[Source, list[Mistake]]:
    if isinstance(target, Mapping):
        return Source(target, ""), []
    if not isinstance(target, str | os.PathLike):
        raise InputError(f"give a config's path, a model's name or a dict, not {quoted(target)}")
    path, name = Path(target), fold(os.fspath(target))
    is_file = os.path.isfile(path)  # noqa: PTH113 - unlike Path's, it does not raise on odd names
    if name in MODELS and not is_file:
        return Source({"model": name}, name), []
    if os.path.isfile(path / "config.yaml"):  # noqa: PTH113
        name, path = path.resolve().name, path / "config.yaml"
    elif is_file or path.suffix or len(path.parts) != 1:
        name = path.stem
    else:
        configs = [found.name for found in Path().glob("*.yaml") if found.stem == path.name]
        remedy = suggest(name, configs or MODELS)
        if os.path.isdir(path):  # noqa: PTH112
            raise InputError(
                "this folder has no config.yaml; name a config, or a sweep's point", file=str(path)
            )
        raise InputError(f"{quoted(target)} is neither a file nor a model; {remedy}")
    if path.suffix.lower() in (".csv", ".npz", ".npy"):
        example = f"model: {{name: table, beta: 0.95, file: {path.name}}}"
        raise InputError(f"this is data, which a config names, as in `{example}`", file=str(path))
    document = read_document(path)
    if path.name == "config.yaml" and path.with_name("manifest.json").exists():
        # A result's own config leads back to its folder, wherever that has been moved.
        name = path.resolve().parent.name
        document.content = with_value(document.content, ["output", "dir"], str(path.parent), None)
    source = Source(document.content, name, path, path.parent, tuple(document.warnings))
    return source, document.mistakes


def _model_name(section: Any) -> Any:
    if not isinstance(section, Mapping):
        return None
    return next((value for key, value in section.items() if Model.key_for(key) == "name"), None)


def _spelt_out(content: Any) -> Lined:
    """With the sections' keys as they are spelt, and `model: savings` as a mapping."""
    if not isinstance(content, Mapping):
        found = "is empty" if content is None else "must be a mapping of keys to values"
        raise InputError(f"the config {found}; the least it needs is `model: savings`", "")
    outline = Lined()
    for given, (key, value) in zip(content, _Outline.respelt(content).items(), strict=True):
        if key in ("model", "algorithm") and isinstance(value, str) and value:
            value = {"name": value}
        outline[key] = value
        if given in getattr(content, "lines", ()):
            outline.lines[key] = content.lines[given]  # type: ignore[attr-defined]
    return outline


def _class_of(outline: Mapping[str, Any], section: str) -> type[Section] | None:
    if section != "model":
        return SETTINGS.get(section)
    name = fold(str(_model_name(outline.get("model"))))
    return model_class(name) if name in MODELS else Model


def _overridden(outline: Lined, key: str, value: Any) -> Lined:
    first, *rest = key.split(".")
    section = _Outline.key_for(first)
    if section is None:
        remedy = f"a key starts with its section, as in model.{key}"
        raise InputError(remedy if not rest else unknown_key(first, _Outline), key)
    if section == "sweep" and rest:
        rest = [".".join(rest)]
    changed = with_value(outline.get(section), rest, value, _class_of(outline, section))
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


def _model_section(given: Any) -> tuple[type[Section], dict[Any, Any]]:
    name = _model_name(given)
    if not name or not isinstance(name, str):
        raise InputError(f"name a model, as in `model: savings`; {suggest('', MODELS)}", "model")
    if fold(name) not in MODELS:
        raise InputError(
            f"{quoted(name)} is not a model; {suggest(fold(name), MODELS)}", "model.name"
        )
    kind = model_class(fold(name))
    return kind, kind.respelt(given) | {"name": fold(name)}


def _combination_mistakes(model: Model, algorithm: AlgorithmSettings) -> Iterable[Mistake]:
    is_continuous = getattr(model, "choice", None) == "continuous"
    if algorithm.name == "lp":
        obstacles = {
            "a horizon": model.horizon,
            "taste shocks (`taste_shock: 0` turns them off)": model.taste_shock,
            "a continuous choice": is_continuous,
        }
        for obstacle in (name for name, present in obstacles.items() if present):
            yield Mistake(
                f"`lp` cannot solve a model with {obstacle}; use `auto`", "algorithm.name"
            )
    if algorithm.form == "q_factor" and is_continuous:
        message = (
            "a continuous choice has no table of Q-factors; use `expected_value`, or `choice: grid`"
        )
        yield Mistake(message, "algorithm.form")


def configure(
    source: Source,
    overrides: Overrides = (),
    mistakes: Iterable[Mistake] = (),
    keep: Mapping[str, Section] | None = None,
) -> Config:
    """Validate all but the sections to `keep`, and list every mistake at once."""
    outline = outline_of(source, overrides)
    found = list(mistakes)
    sections: dict[str, Any] = dict(keep or {})
    for key in (key for key in outline if key not in _Outline.model_fields):
        homes = [
            name
            for name in ("model", *SETTINGS)
            if (_class_of(outline, name) or Model).key_for(key)
        ]
        advice = (
            f"belongs under `{homes[0]}:`; indent it there" if homes else unknown_key(key, _Outline)
        )
        found.append(Mistake(advice, str(key)))
    for name in (name for name in ("model", *SETTINGS) if name not in sections):
        kind, given = SETTINGS.get(name, Model), outline.get(name)
        try:
            if name == "model":
                kind, given = _model_section(given)
            given = {} if given is None or (isinstance(given, str) and not given) else given
            sections[name] = kind.model_validate(given, context={"folder": source.folder})
        except ValidationError as failure:
            found += explain(failure, kind, name)
        except InputError as error:
            found += error.mistakes
    sweep = outline.get("sweep") or {}
    if not isinstance(sweep, Mapping):
        found.append(
            Mistake("give keys and their values, as in {model.beta: [0.9, 0.95]}", "sweep")
        )
    if "model" in sections and "algorithm" in sections:
        found += _combination_mistakes(sections["model"], sections["algorithm"])
    name = source.name or (sections["model"].name if "model" in sections else "")
    source = replace(source, content=outline, name=name)
    if found:
        raise InputError(sorted(source.located(found), key=lambda mistake: mistake.line or 0))
    return Config(source, **sections, sweep=dict(sweep))


def load_config(target: Target, overrides: Overrides = ()) -> Config:
    source, mistakes = read_source(target)
    return configure(source, overrides, mistakes)


def with_settings(config: Config, overrides: Overrides) -> Config:
    """Validates again only the sections that the overrides touch."""
    overrides = list(overrides)
    touched = {_Outline.key_for(key.partition(".")[0]) for key, _ in overrides}
    keep = {name: getattr(config, name) for name in ("model", *SETTINGS) if name not in touched}
    source = config.source
    if source.file is None and "model" in touched:  # the caller's own dict may have changed since
        model = resolve(config.model, "model", lambda _, data: data)
        source = replace(source, content={**source.content, "model": model})
    return configure(source, overrides, keep=keep)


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


def section_from(kind: type[S], name: str, given: Mapping[str, Any]) -> S:
    try:
        return kind.model_validate(given)
    except ValidationError as failure:
        raise InputError(explain(failure, kind, name)) from None
