"""What can be written in a config: the models, a starter for each, and the JSON Schema."""

import inspect
from typing import Any

from mdpcli.config.outline import SETTINGS
from mdpcli.config.resolved import resolve
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.modelling.fields import fold
from mdpcli.modelling.section import Section
from mdpcli.models.registry import MODELS, model_class
from mdpcli.models.shared.model import Model

# Shown, commented out, for the keys that have no default.
_EXAMPLES: dict[str, Any] = {
    **{"horizon": 50, "terminal": 0, "beta": 0.96, "r": 0.04, "dir": "outputs/mine", "ends": 0.02},
    "epstein_zin": {"ies": 1.5, "risk_aversion": 10},
    "productivity": {"rho": 0.9, "nu": 0.05, "size": 7},
    **{"P": "P.npy", "s_indices": "states.npy", "a_indices": "actions.npy"},
    **{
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
    },
}
_COMMENT_COLUMN = 28


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(_inline(item) for item in value) + "]"
    if isinstance(value, float):
        return f"{value:.12g}".replace("e-0", "e-")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _entries(section: type[Section], given: dict[str, Any]) -> list[str]:
    fields = section.model_fields
    shared = (
        [key for key in fields if key in Model.model_fields] if issubclass(section, Model) else []
    )
    values = {
        key: given.get(key, None if field.is_required() else field.default)
        for key, field in fields.items()
    }
    first = [key for key in shared if values[key] and key != "criterion"]
    first[2:2] = [key for key in shared if key in ("beta", "r") and key not in first]
    lines = []
    for key in dict.fromkeys([*first, *(key for key in fields if key not in shared), *shared]):
        value = resolve(values[key], key, lambda _, data: data.array.tolist())
        comment = fields[key].description
        is_block = isinstance(value, dict) and key in given and key != "parameters"
        entry = f"  {key}:" if is_block else f"  {key}: {_inline(value)}"
        if value is None:
            entry = f"  # {key}: {_inline(_EXAMPLES[key])}"
        if comment and len(entry) >= _COMMENT_COLUMN:
            lines += [f"  # {comment}", entry]
        else:
            lines.append(f"{entry:{_COMMENT_COLUMN}}# {comment}" if comment else entry)
        if is_block:
            lines += [f"    {name}: {_inline(item)}" for name, item in value.items()]
    return lines


def starter(model: str) -> str:
    """A commented config with every key, at its default."""
    name = fold(model)
    if name not in MODELS:
        raise InputError(f"{quoted(model)} is not a model; {suggest(name, MODELS)}")
    kind = model_class(name)
    lines = [f"# {line}".rstrip() for line in inspect.cleandoc(kind.__doc__ or "").splitlines()]
    lines += ["", "model:", *_entries(kind, {"name": name, **kind.STARTER})]
    for title, section in SETTINGS.items():
        lines += ["", f"{title}:", *_entries(section, {})]
    lines += [
        "",
        "# sweep: {model.beta: [0.9, 0.95]}    # the values that `mdp sweep` runs over",
        "",
    ]
    return "\n".join(lines)
