"""Seeded samples from known parameters. Run this file for a few hundred of each kind."""

import numpy as np
from support import config

import mdpcli

ENGINES = config("renewal", beta=0.95, size=30, replacement_cost=4, maintenance_cost=0.04)
TRUTH = {"model.replacement_cost": 4, "model.maintenance_cost": 0.04}
STARTS = {"model.replacement_cost": 3, "model.maintenance_cost": 0.03}
FITS = {
    "likelihood": {},
    "moments": {"moments": ["mean(mileage)", "sd(mileage)", "mean(action, mileage < 8)"]},
}


def standardised_errors(kind, samples):
    """(sample, unknown): each estimate's distance from the truth, in its own standard errors."""
    solution, found = mdpcli.solve(ENGINES), []
    target = ENGINES | {"estimate": {"unknowns": STARTS, **FITS[kind]}}
    for seed in range(samples):
        data = mdpcli.simulate(solution, 60, 150, seed, initial="stationary")
        fit = mdpcli.estimate(target, data)
        assert fit.converged
        found.append([(fit.estimates[k] - x) / fit.standard_errors[k] for k, x in TRUTH.items()])
    return np.array(found)


if __name__ == "__main__":
    for kind in FITS:
        z = standardised_errors(kind, 400)
        print(kind, "mean", z.mean(axis=0), "sd", z.std(axis=0), "cover", (abs(z) < 1.96).mean(0))
