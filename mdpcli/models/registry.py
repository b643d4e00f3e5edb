"""Models by name. Each is imported when first asked for, to keep start-up short."""

from functools import cache
from importlib import import_module

from mdpcli.modelling.model import Model
from mdpcli.names import MODELS


@cache
def model_class(name: str) -> type[Model]:
    found: type[Model] = getattr(import_module(f"mdpcli.models.{name}"), MODELS[name])
    return found
