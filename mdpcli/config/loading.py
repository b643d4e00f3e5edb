"""The one boundary where a source becomes a `Config`, or a list of mistakes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from mdpcli.config.config import Config
from mdpcli.config.messages import explain, unknown_key
from mdpcli.config.outline import (
    SETTINGS,
    TASKS,
    Outline,
    Overrides,
    class_of,
    model_name,
    outline_of,
)
from mdpcli.config.resolved import resolve
from mdpcli.config.settings import AlgorithmSettings
from mdpcli.config.sources import Source, Target, as_stored, read_source
from mdpcli.errors import InputError, Mistake, quoted, suggest
from mdpcli.modelling.fields import fold
from mdpcli.modelling.section import Section
from mdpcli.models.registry import MODELS, model_class
from mdpcli.models.shared.model import Model
from mdpcli.reading.documents import parse_document

S = TypeVar("S", bound=Section)


def _model_section(given: Any) -> tuple[type[Section], dict[Any, Any]]:
    name = model_name(given)
    if not name or not isinstance(name, str):
        raise InputError(f"name a model, as in `model: savings`; {suggest('', MODELS)}", "model")
    if fold(name) not in MODELS:
        raise InputError(
            f"{quoted(name)} is not a model; {suggest(fold(name), MODELS)}", "model.name"
        )
    kind = model_class(fold(name))
    return kind, kind.respelt(given) | {"name": fold(name)}


def _combination_mistakes(
    model: Model, algorithm: AlgorithmSettings, output: Any
) -> Iterable[Mistake]:
    preferences = {
        "`risk_sensitivity`": model.risk_sensitivity,
        "`epstein_zin`": model.recursive_utility,
    }
    if output and output.average_iid:
        for name in (name for name, is_set in preferences.items() if is_set):
            message = f"under {name} a plain mean does not give the policy back; keep one"
            yield Mistake(message, "output.average_iid")
        for key, is_set in (
            ("form", algorithm.form != "value"),
            ("keep_iterates", algorithm.keep_iterates),
        ):
            if is_set:
                yield Mistake(
                    "stores arrays on every state, which `output.average_iid` leaves out; keep one",
                    f"algorithm.{key}",
                )
    if algorithm.name == "lp":
        obstacles = {
            "a horizon": model.horizon,
            "taste shocks (`taste_shock: 0` turns them off)": model.taste_shock,
            "a continuous choice": model.is_continuous,
            **preferences,
        }
        for obstacle in (name for name, present in obstacles.items() if present):
            yield Mistake(
                f"`lp` cannot solve a model with {obstacle}; use `auto`", "algorithm.name"
            )
    if algorithm.form == "q_factor" and model.is_continuous:
        message = (
            "a continuous choice has no table of Q-factors; use `expected_value`, or `choice: grid`"
        )
        yield Mistake(message, "algorithm.form")


def _advice_for_stray_key(key: Any, outline: Mapping[str, Any]) -> str:
    """Say what to do with a key at the top level of a config that names no section."""
    for name in ("model", *SETTINGS):
        section_class = class_of(outline, name) or Model
        field_name = section_class.key_for(key)
        if field_name is None:
            continue
        content = outline.get(name)
        if isinstance(content, Mapping) and field_name in section_class.respelt(content):
            return f"belongs under `{name}:`, which has it already; keep only that one"
        return f"belongs under `{name}:`; indent it there"
    return unknown_key(key, Outline)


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
    for key in (key for key in outline if key not in Outline.model_fields):
        found.append(Mistake(_advice_for_stray_key(key, outline), str(key)))
    tasks = [name for name in TASKS if outline.get(name) is not None]
    for name in (name for name in ("model", *SETTINGS, *tasks) if name not in sections):
        kind, given = (SETTINGS | TASKS).get(name, Model), outline.get(name)
        try:
            if name == "model":
                kind, given = _model_section(given)
            given = {} if given is None or (isinstance(given, str) and not given) else given
            sections[name] = kind.model_validate(given, context={"folder": source.folder})
        except ValidationError as failure:
            found += explain(failure, kind, name, given)
        except InputError as error:
            found += error.mistakes
    sweep = outline.get("sweep") or {}
    if not isinstance(sweep, Mapping):
        found.append(
            Mistake("give keys and their values, as in {model.beta: [0.9, 0.95]}", "sweep")
        )
    if "model" in sections and "algorithm" in sections:
        found += _combination_mistakes(
            sections["model"], sections["algorithm"], sections.get("output")
        )
    name = source.name or (sections["model"].name if "model" in sections else "")
    source = replace(source, content=outline, name=name)
    if found:
        raise InputError(sorted(source.located(found), key=lambda mistake: mistake.line or 0))
    return Config(source, **sections, sweep=dict(sweep))


def load_config(target: Target, overrides: Overrides = ()) -> Config:
    source, mistakes = read_source(target)
    return configure(source, overrides, mistakes)


def stored_config(text: str, path: Path, digests: Mapping[str, str]) -> Config:
    """From the text in the result at `path`, whose data files must be as they were."""
    content = as_stored(parse_document(text, str(path))[0].content)
    source = Source(content, path.parent.name, path, path.parent)
    for name in (name for name in digests if source.digest(Path(name)) != digests[name]):
        message = f"this file has changed since {path.parent} was solved from it; solve again"
        raise InputError(message, file=name)
    return configure(source, [("algorithm.initial", 0)])


def with_settings(config: Config, overrides: Overrides, is_fresh: bool = False) -> Config:
    """Validates again only the sections that the overrides touch. Unless the config `is_fresh`,
    the dict that it came from may have been changed since, and is not read again."""
    overrides = list(overrides)
    touched = {Outline.key_for(key.partition(".")[0]) for key, _ in overrides}
    keep = {
        name: getattr(config, name) for name in ("model", *SETTINGS, *TASKS) if name not in touched
    }
    source = config.source
    if source.file is None and "model" in touched and not is_fresh:
        model = resolve(config.model, "model", lambda _, data: data)
        source = replace(source, content={**source.content, "model": model})
    return configure(source, overrides, keep=keep)


def section_from(kind: type[S], name: str, given: Mapping[str, Any]) -> S:
    try:
        return kind.model_validate(given)
    except ValidationError as failure:
        raise InputError(explain(failure, kind, name, given)) from None
