"""The public functions `catalogue`, `init` and `schema`, which say what a config can hold."""

import os
from pathlib import Path
from typing import Any

from mdpcli.config.json_schema import config_schema
from mdpcli.config.starter import write_starter
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.models.registry import MODELS, model_class
from mdpcli.reading.typed_paths import one_path


def catalogue() -> dict[str, dict[str, str]]:
    """List the built-in models and the algorithms, as `mdp list` does.

    Returns:
        A dict with the keys `models` and `algorithms`. Each maps names to one-line descriptions.
    """
    models = {}
    for name in MODELS:
        docstring = model_class(name).__doc__ or ""
        models[name] = docstring.split("\n")[0]
    algorithms = {name: algorithm.description for name, algorithm in ALGORITHMS.items()}
    return {"models": models, "algorithms": algorithms}


def init(model: str, path: str | os.PathLike[str] | None = None) -> Path:
    """Write a config to start from, with every key of a model and a comment on each.

    Args:
        model: A model's name, from `catalogue`.
        path: The file to write, which must not exist, or a folder to put `<model>.yaml` in. By
            default that is the current folder.

    Returns:
        The path of the file that was written.
    """
    return write_starter(model, one_path(path or "."))


def schema() -> dict[str, Any]:
    """Describe a config's keys, so that an editor can complete and check them.

    Returns:
        A JSON Schema, as a dict. It knows only the standard spelling of each key.
    """
    return config_schema()
