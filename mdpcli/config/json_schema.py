"""The JSON Schema of a config, which `mdp schema` prints for editors to complete and check keys.

`SETTINGS` maps `algorithm`, `simulate` and `output` to their classes. `TASKS` does the same for the
optional sections, `equilibrium` and `estimate`.
"""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from mdpcli.config.outline import SETTINGS, TASKS
from mdpcli.config.resolved import as_number_lists, to_plain_values
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.modelling.section import Section
from mdpcli.models.registry import MODELS, model_class


class _SchemaGenerator(GenerateJsonSchema):
    """pydantic's generator, taught to write the defaults that are sections or arrays."""

    def encode_default(self, dft: Any) -> Any:
        """Return a field's default value, which pydantic calls `dft`, in JSON's types."""
        return to_plain_values(dft, key="", render_data=as_number_lists)


def config_schema() -> dict[str, Any]:
    """Return the schema of a whole config, with its keys in their standard spelling."""
    models = {name: model_class(name) for name in MODELS}
    section_classes: dict[str, type[Section]] = {**models, **SETTINGS, **TASKS}

    # pydantic gives a reference for each class, and the `$defs` that the references point into.
    references_by_class, definitions = models_json_schema(
        [(section_class, "validation") for section_class in section_classes.values()],
        schema_generator=_SchemaGenerator,
    )
    references = {
        name: references_by_class[section_class, "validation"]
        for name, section_class in section_classes.items()
    }
    # A fixed `name` lets an editor tell which model's keys apply.
    for name, section_class in models.items():
        model_schema = definitions["$defs"][section_class.__name__]
        model_schema["properties"]["name"] = {"const": name}

    # The model and the algorithm may each be given by name alone.
    model_references = [references[name] for name in MODELS]
    sections = {
        "model": {"anyOf": [{"enum": list(MODELS)}, *model_references]},
        "algorithm": {"anyOf": [{"enum": list(ALGORITHMS)}, references["algorithm"]]},
    }
    for name in ("simulate", "output", *TASKS):
        sections[name] = references[name]
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "mdp config",
        "type": "object",
        "required": ["model"],
        "additionalProperties": False,
        "properties": {
            **sections,
            "sweep": {
                "type": "object",
                "description": "keys, such as model.beta, and their values",
            },
        },
        **definitions,
    }
