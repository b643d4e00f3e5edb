"""The registry of models: each name is a file in `models/`, which holds the class given here.

It imports nothing, so that shell completion can read it at once.
"""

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
