"""The starter config that `mdp init` writes: every key of a model, with a comment on each.

A model's class may have `STARTER` values, which the starter shows in place of the defaults.
"""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mdpcli.config.outline import SETTINGS
from mdpcli.config.resolved import as_number_lists, to_plain_values
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.modelling.fields import standard_spelling
from mdpcli.modelling.section import Section
from mdpcli.models.registry import MODELS, model_class
from mdpcli.models.shared.model import Model

# A key that has no default is shown commented out, with one of these values.
_EXAMPLE_VALUES: dict[str, Any] = {
    "horizon": 50,
    "terminal": 0,
    "beta": 0.96,
    "r": 0.04,
    "dir": "outputs/mine",
    "ends": 0.02,
    "epstein_zin": {"ies": 1.5, "risk_aversion": 10},
    "productivity": {"rho": 0.9, "nu": 0.05, "size": 7},
    "P": "P.npy",
    "s_indices": "states.npy",
    "a_indices": "actions.npy",
    "file": "transitions.csv",
    "rewards": "rewards.csv",
    "absorbing": ["end"],
    "endings": "read",
    "encoding": "cp1252",
    "sheet": "transitions",
    "rewards_sheet": "rewards",
    "columns": {"state": "origin", "cost": "expense"},
    "labels": "numbers",
    "objective": "min",
}
_SWEEP_EXAMPLE = "# sweep: {model.beta: [0.9, 0.95]}    # the values that `mdp sweep` runs over"

# Comments line up at this column. The comment on a longer entry goes on the line above it.
_COMMENT_COLUMN = 28


def write_starter(model: str, path: Path) -> Path:
    """Write a model's starter config to a new file, and return the file's path.

    If `path` is a folder, the file is `<model>.yaml` in it.
    """
    text = _starter_text(model)
    try:
        if path.is_dir():
            path = path / f"{standard_spelling(model)}.yaml"
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        message = "this exists already, and is left as it is; name another path"
        raise InputError(message, file=str(path)) from None
    except (PermissionError, NotADirectoryError) as error:
        message = f"cannot be written ({error.strerror}); name another path"
        raise InputError(message, file=str(path)) from None
    return path


def _starter_text(model: str) -> str:
    """Return the YAML of a starter config, headed by the docstring of the model's class."""
    name = standard_spelling(model)
    if name not in MODELS:
        raise InputError(f"{quoted(model)} is not a model; {suggest(name, MODELS)}")
    section_class = model_class(name)
    description = inspect.cleandoc(section_class.__doc__ or "")
    lines = [f"# {line}".rstrip() for line in description.splitlines()]
    lines += ["", "model:"]
    lines += _section_lines(section_class, {"name": name, **section_class.STARTER})
    for title, settings_class in SETTINGS.items():
        lines += ["", f"{title}:"]
        lines += _section_lines(settings_class, {})
    lines += ["", _SWEEP_EXAMPLE, ""]
    return "\n".join(lines)


def _section_lines(section_class: type[Section], starter_values: Mapping[str, Any]) -> list[str]:
    """Return the lines for every key of a section: at its starter value, or else its default."""
    fields = section_class.model_fields
    values = {}
    for key, field in fields.items():
        default = None if field.is_required() else field.default
        values[key] = starter_values.get(key, default)

    keys = _order_model_keys(values) if issubclass(section_class, Model) else list(fields)
    lines = []
    for key in keys:
        value = to_plain_values(values[key], key, as_number_lists)
        comment = fields[key].description
        # A starter's own mappings, such as its states, are too long for one line.
        if isinstance(value, dict) and key in starter_values and key != "parameters":
            lines += _with_comment(f"  {key}:", comment)
            lines += [f"    {name}: {_to_inline_yaml(item)}" for name, item in value.items()]
        elif value is None:
            example = _to_inline_yaml(_EXAMPLE_VALUES[key])
            lines += _with_comment(f"  # {key}: {example}", comment)
        else:
            lines += _with_comment(f"  {key}: {_to_inline_yaml(value)}", comment)
    return lines


def _order_model_keys(values: Mapping[str, Any]) -> list[str]:
    """Return a model's keys in the order in which the starter shows them, given their values.

    First come the keys that all models share and that have a value, along with `beta` and `r`. The
    model's own keys follow. The remaining shared keys, and `criterion`, come last.
    """
    shared = [key for key in values if key in Model.model_fields]
    specific = [key for key in values if key not in shared]
    in_use = [key for key in shared if values[key] and key != "criterion"]
    unused_discount_keys = [key for key in ("beta", "r") if key not in in_use]
    name_and_discount = in_use[:2]  # or the name and the horizon, if there is no discount
    others_in_use = in_use[2:]
    leading = name_and_discount + unused_discount_keys + others_in_use
    trailing = [key for key in shared if key not in leading]
    return leading + specific + trailing


def _with_comment(entry: str, comment: str | None) -> list[str]:
    """Return the one or two lines that show an entry with its comment."""
    if not comment:
        return [entry]
    if len(entry) >= _COMMENT_COLUMN:
        return [f"  # {comment}", entry]
    return [f"{entry.ljust(_COMMENT_COLUMN)}# {comment}"]


def _to_inline_yaml(value: Any) -> str:
    """Return a value as YAML on one line, written as a person would type it."""
    if isinstance(value, dict):
        entries = [f"{key}: {_to_inline_yaml(item)}" for key, item in value.items()]
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(_to_inline_yaml(item) for item in value) + "]"
    if isinstance(value, float):
        return f"{value:.12g}".replace("e-0", "e-")  # 1e-5, and not 1e-05
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)
