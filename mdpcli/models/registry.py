"""Finds a model's class by the name that a config gives it.

A model is imported when first asked for, so that start-up and shell completion stay quick.
"""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mdpcli.models.shared.model import Model

# The name of each model's class, by the model's name. The model "savings" is in `savings.py`.
MODELS = {
    "inventory": "Inventory",
    "savings": "Savings",
    "stochastic_returns": "StochasticReturns",
    "transient_persistent": "TransientPersistent",
    "investment": "Investment",
    "hiring": "Hiring",
    "cake_eating": "CakeEating",
    "growth": "Growth",
    "storage": "Storage",
    "job_search": "JobSearch",
    "renewal": "Renewal",
    "labor_supply": "LaborSupply",
    "table": "Table",
    "custom": "Custom",
}


@cache
def model_class(name: str) -> "type[Model]":
    """Import and return the class of the model with this name."""
    module = import_module(f"mdpcli.models.{name}")
    model: type[Model] = getattr(module, MODELS[name])
    return model
