"""The public functions that say what can be written in a config."""

import os
from pathlib import Path
from typing import Any

from mdpcli.config.outline import SETTINGS, TASKS
from mdpcli.config.resolved import resolve
from mdpcli.config.starter import starter
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.errors import InputError
from mdpcli.modelling.fields import fold
from mdpcli.models.registry import MODELS, model_class
from mdpcli.reading.typed_paths import one_path


def catalogue() -> dict[str, dict[str, str]]:
    """The names of the models and the algorithms, each with a line about it."""
    return {
        "models": {name: (model_class(name).__doc__ or "").partition("\n")[0] for name in MODELS},
        "algorithms": {name: algorithm.description for name, algorithm in ALGORITHMS.items()},
    }


def init(model: str, path: str | os.PathLike[str] | None = None) -> Path:
    """Write a commented config with every key, by default to `<model>.yaml`. Never overwrites."""
    text, target = starter(model), one_path(path or ".")
    try:
        target = target / f"{fold(model)}.yaml" if target.is_dir() else target
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise InputError(
            "this exists already, and is left as it is; name another path", file=str(target)
        ) from None
    except (PermissionError, NotADirectoryError) as error:
        raise InputError(
            f"cannot be written ({error.strerror}); name another path", file=str(target)
        ) from None
    return target


def schema() -> dict[str, Any]:
    """The JSON Schema of a config in its standard spelling, for editors."""
    from pydantic.json_schema import GenerateJsonSchema, models_json_schema

    class Generator(GenerateJsonSchema):
        def encode_default(self, dft: Any) -> Any:
            return resolve(dft, "", lambda _, data: data.array.tolist())

    kinds = [*(model_class(name) for name in MODELS), *SETTINGS.values(), *TASKS.values()]
    references, document = models_json_schema(
        [(kind, "validation") for kind in kinds], schema_generator=Generator
    )
    named = {
        name: references[kind, "validation"]
        for name, kind in zip([*MODELS, *SETTINGS, *TASKS], kinds, strict=True)
    }
    for name in MODELS:
        document["$defs"][model_class(name).__name__]["properties"]["name"] = {"const": name}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "mdp config",
        "type": "object",
        "required": ["model"],
        "additionalProperties": False,
        "properties": {
            "model": {"anyOf": [{"enum": list(MODELS)}, *(named[name] for name in MODELS)]},
            "algorithm": {"anyOf": [{"enum": list(ALGORITHMS)}, named["algorithm"]]},
            "simulate": named["simulate"],
            **{name: named[name] for name in ("output", *TASKS)},
            "sweep": {
                "type": "object",
                "description": "keys, such as model.beta, and their values",
            },
        },
        **document,
    }
