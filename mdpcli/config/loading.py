"""Validating a config: a source becomes a `Config`, or an error that lists all its mistakes.

A source is the config as it was typed. Its outline is its sections once the overrides, which are
pairs of a dotted key and a value, have been applied.

`SETTINGS` maps `algorithm`, `simulate` and `output` to their classes, and `TASKS` does the same for
the optional sections, `equilibrium` and `estimate`. A section's `key_for` gives the field that a
key means in any spelling, or None.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from mdpcli.config.clashes import find_clashes
from mdpcli.config.config import Config
from mdpcli.config.messages import describe_unknown_key, explain
from mdpcli.config.outline import (
    SETTINGS,
    TASKS,
    Outline,
    Overrides,
    model_name,
    section_class_of,
    sections_with_overrides,
)
from mdpcli.config.resolved import to_plain_values
from mdpcli.config.sources import Source, Target, read_source, upgrade_stored_config
from mdpcli.errors import InputError, Mistake, quoted, suggest
from mdpcli.modelling.fields import standard_spelling
from mdpcli.modelling.section import Section
from mdpcli.models.registry import MODELS, model_class
from mdpcli.reading.documents import parse_document

SectionT = TypeVar("SectionT", bound=Section)

_SECTIONS_OF_EVERY_CONFIG = ("model", *SETTINGS)


def load_config(target: Target, overrides: Overrides = ()) -> Config:
    """Read and validate a config's path, a result folder, a model's name or a dict."""
    source, reading_mistakes = read_source(target)
    return validate_source(source, overrides, reading_mistakes)


def load_stored_config(text: str, path: Path, data_digests: Mapping[str, str]) -> Config:
    """Validate the text of the config that is stored in the `solution.npz` at `path`.

    `data_digests` has the hash of each data file when it was solved. A file that has changed since
    is refused, because the model would no longer be the one that the solution belongs to.
    """
    folder = path.parent
    document, _has_non_ascii = parse_document(text, str(path))
    content = upgrade_stored_config(document.content)
    source = Source(content, name=folder.name, file=path, folder=folder)
    for file, stored_digest in data_digests.items():
        if source.digest(Path(file)) != stored_digest:
            message = f"this file has changed since {folder} was solved from it; solve again"
            raise InputError(message, file=file)
    # A finished solution has no more use for its starting values, whose file may be gone.
    return validate_source(source, overrides=[("algorithm.initial", 0)])


def with_settings(config: Config, overrides: Overrides, is_fresh: bool = False) -> Config:
    """Return a config with some overrides, validating only the sections that they touch.

    If the config was loaded from a dict, its source is that very dict, which the user may have
    changed since. So overrides of the model are applied to the validated model, and not to the
    dict. Pass `is_fresh` to skip that step if no user's code has run since the config was loaded.
    """
    overrides = list(overrides)
    typed_section_names = [key.split(".")[0] for key, _ in overrides]
    touched = {Outline.key_for(name) for name in typed_section_names}
    untouched_sections = {}
    for name in (*_SECTIONS_OF_EVERY_CONFIG, *TASKS):
        if name not in touched:
            untouched_sections[name] = getattr(config, name)

    source = config.source
    is_from_file = source.file is not None
    if "model" in touched and not is_from_file and not is_fresh:
        model = to_plain_values(config.model, "model", render_data=lambda key, data: data)
        source = replace(source, content={**source.content, "model": model})
    return validate_source(source, overrides, valid_sections=untouched_sections)


def validate_source(
    source: Source,
    overrides: Overrides = (),
    reading_mistakes: Iterable[Mistake] = (),
    valid_sections: Mapping[str, Section] | None = None,
) -> Config:
    """Return the validated config, or raise one `InputError` with every mistake that was found.

    `reading_mistakes` are those found in parsing the file, and are reported with the rest.
    `valid_sections` are sections, by name, that need not be validated again.
    """
    outline = sections_with_overrides(source, overrides)
    mistakes = [*reading_mistakes, *_stray_key_mistakes(outline)]

    sections: dict[str, Any] = dict(valid_sections or {})
    tasks = [name for name in TASKS if outline.get(name) is not None]
    for name in (*_SECTIONS_OF_EVERY_CONFIG, *tasks):
        if name in sections:
            continue
        try:
            sections[name] = _validate_section(name, outline.get(name), source.folder)
        except InputError as error:
            mistakes += error.mistakes

    sweep = outline.get("sweep") or {}
    if not isinstance(sweep, Mapping):
        message = "give keys and their values, as in {model.beta: [0.9, 0.95]}"
        mistakes.append(Mistake(message, "sweep"))
    if "model" in sections and "algorithm" in sections:
        mistakes += find_clashes(sections["model"], sections["algorithm"], sections.get("output"))

    source = replace(source, content=outline)
    if mistakes:
        mistakes_with_lines = source.locate(mistakes)
        raise InputError(sorted(mistakes_with_lines, key=lambda mistake: mistake.line or 0))
    if not source.name:  # a dict has no name of its own
        source = replace(source, name=sections["model"].name)
    return Config(source, **sections, sweep=dict(sweep))


def section_from(
    section_class: type[SectionT], name: str, content: Any, folder: Path | None = None
) -> SectionT:
    """Validate one section, whose `name` starts the key of each mistake.

    The paths of data files are relative to `folder`, or else to the current one.
    """
    try:
        return section_class.model_validate(content, context={"folder": folder})
    except ValidationError as failure:
        raise InputError(explain(failure, section_class, name, content)) from None


def _validate_section(name: str, content: Any, folder: Path | None) -> Section:
    """Validate one section of an outline. One that is missing or empty takes its defaults."""
    if name == "model":
        return _validate_model(content, folder)
    if content is None or (isinstance(content, str) and not content):
        content = {}
    section_class = SETTINGS[name] if name in SETTINGS else TASKS[name]
    return section_from(section_class, name, content, folder)


def _validate_model(content: Any, folder: Path | None) -> Section:
    """Validate the model section, with the class that its `name` key chooses."""
    typed_name = model_name(content)
    if not typed_name or not isinstance(typed_name, str):
        list_of_models = suggest(word="", known=MODELS)
        raise InputError(f"name a model, as in `model: savings`; {list_of_models}", key="model")
    name = standard_spelling(typed_name)
    if name not in MODELS:
        message = f"{quoted(typed_name)} is not a model; {suggest(name, MODELS)}"
        raise InputError(message, "model.name")
    section_class = model_class(name)
    content = {**section_class.with_standard_keys(content), "name": name}
    return section_from(section_class, "model", content, folder)


def _stray_key_mistakes(outline: Mapping[str, Any]) -> list[Mistake]:
    """Return a mistake for each key at the top level of a config that names no section."""
    stray_keys = [key for key in outline if key not in Outline.model_fields]
    return [Mistake(_advice_for_stray_key(key, outline), str(key)) for key in stray_keys]


def _advice_for_stray_key(key: Any, outline: Mapping[str, Any]) -> str:
    """Name the section that a stray key belongs in, or else the section that it may misspell."""
    for name in _SECTIONS_OF_EVERY_CONFIG:
        section_class = section_class_of(outline, name)
        assert section_class is not None
        field_name = section_class.key_for(key)
        if field_name is None:
            continue
        content = outline.get(name)
        if isinstance(content, Mapping) and field_name in section_class.with_standard_keys(content):
            return f"belongs under `{name}:`, which has it already; keep only that one"
        return f"belongs under `{name}:`; indent it there"
    return describe_unknown_key(key, Outline)
