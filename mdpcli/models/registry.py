"""Models by name: each is a file here, which holds the class given below.

A model is imported when first asked for, so that start-up and shell completion stay quick.
"""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mdpcli.models.shared.model import Model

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
    found: type[Model] = getattr(import_module(f"mdpcli.models.{name}"), MODELS[name])
    return found
