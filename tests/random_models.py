"""Seeded small models, in every form of grid, shock and demand."""

import numpy as np

NAMES = [
    *("inventory", "savings", "stochastic_returns", "transient_persistent", "investment", "hiring"),
    *("cake_eating", "growth", "storage", "job_search", "renewal", "labor_supply"),
]


def random_model(name, seed, points=12):
    random = np.random.default_rng([seed, NAMES.index(name)])
    between = random.uniform

    def pick(*options):
        return options[random.integers(len(options))]

    def grid(low, high):
        even = {"min": low, "max": high, "size": points + int(random.integers(6))}
        given = {"values": [low, *np.sort(between(low, high, points)).tolist()]}
        return pick(even, {**even, "power": between(1.2, 2.5)}, given)

    def shock():
        size = int(random.integers(2, 5))
        process = {"rho": between(-0.3, 0.8), "nu": between(0.05, 0.2), "size": size}
        return pick(
            {
                **process,
                "method": "tauchen",
                "n_std": int(random.integers(1, 4)),
                "intercept": 0.03,
            },
            {**process, "method": "rouwenhorst", "mean": 0.2},
            {
                "values": between(0.6, 1.6, size).tolist(),
                "matrix": random.dirichlet(np.ones(size), size).tolist(),
            },
        )

    def iid(low, high):
        given = {
            "values": between(low, high, 3).tolist(),
            "probs": random.dirichlet(np.ones(3)).tolist(),
        }
        return pick({"min": low, "max": high, "size": 2}, given)

    gamma = pick(0.4, 1.0, 2.0, between(1.1, 5))
    interest = {"R": between(0.98, 1.05), "interest_on": pick("savings", "wealth")}
    demand = pick(
        {"dist": "geometric", "p": between(0.3, 0.9)},
        {"dist": "poisson", "mean": between(0.5, 6)},
        {"probs": random.dirichlet(np.ones(pick(3, 25))).tolist()},
    )
    keys = {
        "inventory": {"K": points, "c": between(0, 0.5), "kappa": between(0, 2), "demand": demand},
        "savings": {"gamma": gamma, **interest, "wealth": grid(0.0, 4), "income": shock()},
        "stochastic_returns": {
            "gamma": gamma,
            "wealth": grid(0.01, 4),
            "income": shock(),
            "returns": iid(0.8, 1.2),
        },
        "transient_persistent": {
            "gamma": gamma,
            **interest,
            "wealth": grid(0.0, 3),
            "persistent": shock(),
            "transient": iid(-0.1, 0.2),
        },
        "investment": {
            "a0": 10,
            "a1": between(0.5, 2),
            "c": 1,
            "gamma": between(0, 5),
            "output": grid(0, 12),
            "shock": shock(),
        },
        "hiring": {
            "p": 8,
            "w": 1,
            "alpha": between(0.3, 0.7),
            "kappa": between(0, 2),
            "labor": grid(0, 20),
            "productivity": shock(),
        },
        "cake_eating": {"gamma": between(0.1, 0.9), **interest, "wealth": grid(0.0, 5)},
        "growth": {
            "gamma": gamma,
            "alpha": between(0.2, 0.7),
            "delta": between(0.1, 1),
            "capital": grid(0.05, 2),
            "productivity": shock(),
        },
        "storage": {
            "B": int(random.integers(1, 9)),
            "M": points // 2,
            "alpha": pick(0.3, 0.7, 1.4),
        },
        "job_search": {
            "c": between(0.5, 1.2),
            "separation": pick(0.0, between(0, 0.3)),
            "wage": shock(),
        },
        "renewal": {
            "size": points,
            "replacement_cost": between(1, 3),
            "maintenance_cost": between(0.05, 0.3),
            "increments": random.dirichlet(np.ones(3)).tolist(),
            "after_replacement": pick("driven", "new"),
            "taste_shock": 0,
        },
        "labor_supply": {
            **{
                "children": 2,
                "alpha": 0.1,
                "childcare": between(0.1, 0.4),
                "gamma": between(0, 0.05),
            },
            **{
                "experience": {"max": 3},
                "income": shock(),
                "preference": iid(-0.3, 0.3),
                "wage_shock": iid(0.2, 1),
            },
        },
    }
    return {"name": name, "beta": pick(between(0.5, 0.95), 0.99), **keys[name]}


def random_table(seed, states=25, actions=4, successors=None):
    random = np.random.default_rng(seed)
    R = np.where(
        random.random((states, actions)) < 0.25, -np.inf, random.normal(size=(states, actions))
    )
    R[np.arange(states), random.integers(actions, size=states)] = random.normal(size=states)
    Q = random.random((states, actions, states))
    Q *= Q.argsort(axis=2) < (successors or states)
    return R, Q / Q.sum(axis=2, keepdims=True), random.uniform(0.6, 0.98)
