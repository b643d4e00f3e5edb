"""Random models with continuous actions, and their Q-factors by NumPy, with nothing from mdpcli.

Each has the states `a` and `z`. Grids and shocks are listed in full, so that both sides read them
alike.
"""

import ast
from functools import cache, reduce
from itertools import product

import numpy as np

SAVING = {"grid": "a", "continuous": True}
HOURS = {"min": 0, "max": 1, "continuous": True}

# Each family has the keys that set it apart, and says whether its concavity can be proved.
FAMILIES = {
    "limits": {
        "define": {"c": "R*a + z - s"},
        "feasible": ["s >= floor_ + 0.1*z", "s <= 0.5*a + 1.3", "c >= 0.05"],
        "reward": "crra(c, gamma)",
    },
    "hours": {
        "actions": {"s": SAVING, "h": HOURS},
        "define": {"c": "R*a + z*h + 0.3 - s"},
        "reward": "crra(c, gamma) - weight*h^2",
    },
    "cobb_douglas": {
        "actions": {"h": HOURS, "s": SAVING},
        "define": {"c": "R*a + z*h + 0.1 - s"},
        "reward": "crra(c^share*(1 - h)^(1 - share), gamma)",
    },
    "ces_and_production": {
        "actions": {"s": SAVING, "h": HOURS},
        "define": {
            "c": "z*(a + 0.2)^share*h^(1 - share) + 0.9*a + 0.1 - s - 0.1*(s - a)^2/(1 + a)"
        },
        "reward": "log((share*c^(-0.5) + weight*(1 - h)^(-0.5))^(-2))",
    },
    "a_constraint_on_both": {
        "actions": {"s": SAVING, "h": HOURS},
        "define": {"c": "R*a + z*h + 0.2 - s"},
        "feasible": ["c >= 0.15 + 0.2*a", "s^2 + h^2 <= 1 + a^2", "s >= h - 0.5"],
        "reward": "sqrt(c) - weight*h",
    },
    "kinks": {
        "actions": {"s": SAVING, "h": HOURS},
        "define": {"c": "R*a + z*h + 0.8 - s - 0.1*abs(s - a) - 0.3*max(z*h + 0.2*s - 0.6, 0)"},
        "reward": "log(c) - weight*h^2",
    },
    "linear": {
        "define": {"c": "R*a + z - s"},
        "feasible": "c >= 0",
        "reward": "c - weight*max(s - a, 0)",
    },
    "three_amounts": {
        "actions": {"s": SAVING, "h": HOURS, "x": {"min": 0, "max": 2, "continuous": True}},
        "define": {"c": "R*a + z*h + 0.3 - s - x"},
        "reward": "log(c) + share*sqrt(x) - weight*h^2",
    },
    "labels": {
        "actions": {"job": ["work", "rest"], "s": SAVING, "h": HOURS | {"when": "job == work"}},
        "define": {"c": "R*a + (z*h if job == work else 0.2) + 0.1 - s"},
        "reward": "log(c) - weight*h^2 - 0.2*(job == work)",
    },
    "one_for_each_label": {
        "actions": {
            "job": ["work", "rest"],
            "s": SAVING | {"when": "job == work"},
            "x": {"values": [0, 0.3, 1, 1.2], "continuous": True, "when": "job == rest"},
        },
        "reward": "log(R*a + z - s) - 0.3 if job == work else log(0.7*z - x + 0.2*a)",
        "next": {"a": "s if job == work else 0.8*a + x"},
    },
    "noise": {
        "actions": {
            "s": {"values": [0, 0.2, 0.7, 1.5, 2.4], "continuous": True},
            "risky": [0, 0.4, 1],
        },
        "noise": {"luck": {"values": [0.6, 1.1, 1.7], "probs": [0.3, 0.4, 0.3]}},
        "reward": "crra(a + z - s + 0.1*luck, gamma) + 0.1*luck*s",
        "ends": "0.1*s/(1 + s)",
        "next": {"a": "s*(1 + risky*(luck - 1))"},
    },
    "consumption_is_the_action": {
        "actions": {"s": {"values": [0.05, 0.2, 0.5, 1, 2, 5], "continuous": True}},
        "feasible": "s <= R*a + z",
        "reward": "crra(s, gamma)",
        "next": {"a": "R*a + z - s"},
    },
    "saving_on_the_grid": {
        "actions": {"s": "a", "h": HOURS},
        "reward": "crra(R*a + z*h + 0.3 - s, gamma) - weight*h^2",
    },
    "a_fixed_cost_of_hours": {
        "actions": {"s": SAVING, "h": HOURS},
        "reward": "log(R*a + z*h + 0.3 - s) - weight*h^2 - 0.2*(h > 0)",
    },
    "a_notch_and_a_fee": {
        "actions": {"s": SAVING, "h": HOURS},
        "define": {"c": "R*a + z*h + 0.5 - s + 0.2*(z*h + 0.3*s < 0.6) - 0.05*(s != a)"},
        "reward": "log(c) - weight*h^2",
    },
    "convex": {"reward": "weight*(s - a)^2 + z*s*(1 - s/3)", "is_proved": False},
    "concave_but_not_by_its_form": {
        "reward": "-log(exp(s - a - z) + exp(-weight*s))",
        "is_proved": False,
    },
}


def random_model(family, seed, horizon=None):
    """A config's `model`. Under a horizon the terminal values are rough, and so not concave."""
    rng = np.random.default_rng(seed)
    grid = np.concatenate([[0], np.cumsum(rng.uniform(0.1, 0.6, rng.integers(5, 11)))])
    model = {
        "name": "custom",
        "beta": float(rng.uniform(0.6, 0.95)),
        "states": {"a": {"values": grid.tolist()}},
        "shocks": {
            "z": {
                "values": np.sort(rng.uniform(0.5, 1.5, 2)).tolist(),
                "matrix": rng.dirichlet([1, 1], 2).tolist(),
            }
        },
        "actions": {"s": SAVING},
        "next": {"a": "s"},
        **{key: value for key, value in FAMILIES[family].items() if key != "is_proved"},
    }
    parameters = {
        "R": rng.uniform(0.95, 1.2),
        "gamma": rng.choice([0.5, 1, 2, 3, rng.uniform(0.2, 4)]),
        "weight": rng.uniform(0.2, 2),
        "share": rng.uniform(0.2, 0.8),
        "floor_": rng.uniform(0, 0.3),
    }
    text = str(FAMILIES[family])
    model["parameters"] = {name: float(value) for name, value in parameters.items() if name in text}
    if horizon:
        roughness = rng.choice([0.02, 0.3, 2])
        terminal = np.sqrt(grid)[:, None] + roughness * rng.normal(size=(len(grid), 2))
        model |= {"horizon": horizon, "terminal": terminal}
    return model


class _OnArrays(ast.NodeTransformer):
    def visit_IfExp(self, node):
        self.generic_visit(node)
        return ast.Call(ast.Name("where", ast.Load()), [node.test, node.body, node.orelse], [])


@cache
def _compiled(text):
    tree = _OnArrays().visit(ast.parse(text.replace("^", "**"), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "formula", "eval")


def _crra(c, gamma):
    return (
        np.log(c)
        if gamma == 1
        else np.where(c >= 0, np.abs(c) ** (1 - gamma) / (1 - gamma), np.nan)
    )


_FUNCTIONS = {"crra": _crra, "max": np.maximum, "abs": np.abs, "where": np.where}
_FUNCTIONS |= {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "work": "work", "rest": "rest"}


def points_of(model, name):
    """An action's grid, or the two ends of its range."""
    action = model["actions"][name]
    if isinstance(action, list):
        return np.array(action)
    if action == "a" or "grid" in action:
        return np.array(model["states"]["a"]["values"])
    return np.array(action.get("values") or [action["min"], action["max"]], float)


def is_continuous(model, name):
    return isinstance(model["actions"][name], dict)


def _names(model, a, z, actions):
    names = {**_FUNCTIONS, **model["parameters"], "a": a, "z": z, **actions}
    for name, text in model.get("define", {}).items():
        names[name] = eval(_compiled(text), names)
    return names


def _outcomes(model):
    luck = model.get("noise", {}).get("luck", {"values": [1], "probs": [1]})
    return list(zip(luck["values"], luck["probs"], strict=True))


def destinations(model, a, z, actions):
    """Pairs (next a, probability), with each moving amount split between its two grid points."""
    moving = [name for name in actions if is_continuous(model, name) and name in "sx"]
    moving = [name for name in moving if name in model["next"]["a"].replace("risky", "")]
    sides = []
    for name in moving:
        points = points_of(model, name)
        below = np.clip(np.searchsorted(points, actions[name], "right") - 1, 0, len(points) - 2)
        share = (actions[name] - points[below]) / (points[below + 1] - points[below])
        sides.append([(points[below], 1 - share), (points[below + 1], share)])
    for corner, (luck, chance) in product(product(*sides), _outcomes(model)):
        at_points = {name: point for name, (point, _) in zip(moving, corner, strict=True)}
        names = _names(model, a, z, actions | at_points) | {"luck": luck}
        survival = 1 - eval(_compiled(model.get("ends", "0")), names)
        weight = reduce(np.multiply, [share for _, share in corner], chance * survival)
        yield eval(_compiled(model["next"]["a"]), names), weight


def q_factors(model, later_value, a, z_index, actions, slack=0.0):
    """The value of some actions at one state. `slack` forgives rounding at a limit."""
    z = model["shocks"]["z"]["values"][z_index]
    continuation = later_value @ model["shocks"]["z"]["matrix"][z_index]
    with np.errstate(all="ignore"):
        names = _names(model, a, z, actions)
        q = sum(
            p * eval(_compiled(model["reward"]), names | {"luck": x}) for x, p in _outcomes(model)
        )
        for next_a, weight in destinations(model, a, z, actions):
            later = np.interp(next_a, model["states"]["a"]["values"], continuation)
            q = q + model["beta"] * weight * later

    feasible = ~np.isnan(q)
    tests = model.get("feasible", [])
    for test in [tests] if isinstance(tests, str) else tests:
        loosened = f"{test} {'-' if '>' in test else '+'} {slack}"
        feasible = feasible & eval(_compiled(loosened), names)
    for name, amounts in actions.items():
        if is_continuous(model, name):
            points = points_of(model, name)
            feasible = feasible & (points[0] <= amounts) & (amounts <= points[-1])
            if "when" in model["actions"][name]:
                applies = eval(_compiled(model["actions"][name]["when"]), names)
                feasible = feasible & (applies | (amounts == points[0]))
    return np.where(feasible, q, -np.inf)


def fine_actions(model, total=40_000):
    """About so many combinations of the actions, as arrays that broadcast."""
    names = list(model["actions"])
    count = int(total ** (1 / sum(is_continuous(model, name) for name in names)))
    axes = []
    for name in names:
        points = points_of(model, name)
        if is_continuous(model, name):
            points = np.union1d(points, np.linspace(points[0], points[-1], min(count, 4000)))
        axes.append(points)
    return dict(zip(names, np.meshgrid(*axes, indexing="ij", sparse=True), strict=True))
