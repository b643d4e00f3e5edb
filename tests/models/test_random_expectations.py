"""Random models with `expect`, against a backward induction that shares nothing with the solver."""

import re

import numpy as np
import pytest
import random_formulas
from formula_reader import Reader

import mdpcli
from mdpcli.engine.formulas import expected_values

pytestmark = pytest.mark.usefixtures("eager_planner")

CASES = [
    *(("general", 4), ("savings", 0), ("savings", 4)),
    *(("general", 3), ("inaction", 3), ("portfolio", 5), ("dependent", 2), ("returns", 4)),
]
CALL = re.compile(r"expect\((pay\d)\)")
OUT_OF_SCOPE = ("dead_ends", "terminal", "monotone", "taste_shock")


def with_expectations(family, seed, has_horizon):
    """A random model, with one expectation in its reward and another that is only reported."""
    model = getattr(random_formulas, family)(seed)["model"]
    model = {key: value for key, value in model.items() if key not in OUT_OF_SCOPE}
    if has_horizon:
        model.setdefault("horizon", 3)
    elif "horizon" in model:
        return None
    rng = np.random.default_rng(seed)
    plain = Reader(model | {"beta": 0.8})
    points = plain.grids | plain.choices

    def a_test(names):
        name = str(rng.choice(list(names)))
        values = points[name]
        middle = values[len(values) // 2]
        if isinstance(middle, str):
            return f"({name} == {middle})"
        return f"({name} > {float(middle) - 1e-3:.4f})"

    model["beta"] = 0.8
    model["define"] = model.get("define", {}) | {
        "pay0": f"{a_test(plain.choices)} + 0.3*{a_test(plain.grids)} + 0.5*price",
        "price": "expect(pay0)/1.1",
        "pay1": f"price + {a_test(plain.choices)}*(1 + 0.7*total)",
        "total": "expect(pay1)",
    }
    weight = rng.choice(["0.37", f"0.23*{a_test(plain.grids)}", f"-0.19*{a_test(plain.choices)}"])
    model["reward"] = f"({model['reward']}) + {weight}*price"
    for noise in list(model.get("noise", {}))[:1]:
        model["reward"] += f" + 0.1*abs({noise} - price)"
        model["define"]["pay0"] += f" + 0.01*abs({noise})"
    taste = [0, 0.3, {"scale": 0.3, "action": next(iter(plain.choices))}][seed % 3]
    return model | {"taste_shock": taste}


class ReaderWithExpectations(Reader):
    """Each `expect(pay0)` is a name, whose value at each pair is in the table `expected`."""

    def __init__(self, model):
        define = {name: CALL.sub(r"E_\1", str(text)) for name, text in model["define"].items()}
        self.expected = None
        super().__init__(model | {"define": define})

    def _known(self, place, date):
        known = super()._known(place, date)
        for name in ("pay0", "pay1"):
            known[f"E_{name}"] = 0.0
            if self.expected:
                sizes = [len(values) for values in (self.grids | self.choices).values()]
                known[f"E_{name}"] = float(self.expected[name].reshape(sizes)[place])
        return known

    def step(self, date, later_value, later_payoffs):
        """The Q-factors and the definitions at every pair, given next period's mean payoffs."""
        self.expected = {name: self.Q[date] @ payoff for name, payoff in later_payoffs.items()}
        R, _, _, series, _ = self._tables(date)
        return R + self.D[date] @ later_value, series


def choices_of(solution, reader):
    """The probability of each action, by date and state."""
    shape = (reader.horizon or 1, reader.size, -1)
    every_action = np.arange(reader.actions)
    if not reader.taste:
        return 1.0 * (solution.policy.reshape(shape) == every_action)
    probabilities = solution.choice_probabilities.reshape(shape)
    if "conditional_policy" not in solution:
        return probabilities
    is_taken = solution["conditional_policy"].reshape(shape)[..., None] == every_action
    return np.einsum("tsk,tska->tsa", probabilities, is_taken)


def best_of(q, reader):
    if not reader.taste:
        return q.max(axis=1)
    return reader.taste * np.logaddexp.reduce(reader.by_option(q) / reader.taste, axis=1)


def mean_under(choice, by_pair):
    return (choice * np.where(choice > 0, by_pair, 0)).sum(axis=1)


def check(model, search="auto"):
    """Step back with the solution's own choices, which settle any ties, and check each step."""
    reader = ReaderWithExpectations(model)
    solution = mdpcli.solve({"model": model, "algorithm": {"tol": 1e-10, "search": search}})
    assert solution.converged
    choices = choices_of(solution, reader)
    values = reader.sign * solution.value.reshape(-1, reader.size)
    shape = (reader.horizon or 1, reader.size)
    policy = solution.policy.reshape(shape)
    payoffs = dict.fromkeys(("pay0", "pay1"), np.zeros(reader.size))
    if not reader.horizon:
        payoffs = stationary_payoffs(reader, choices[0], at_zero=reader.series[0])

    for date in reversed(range(reader.horizon or 1)):
        q, series = reader.step(date, values[date + 1 if reader.horizon else 0], payoffs)
        best = best_of(q, reader)
        np.testing.assert_allclose(values[date], best, 1e-8, 1e-8)
        if reader.taste:
            options = reader.option_of_action()
            wanted = np.exp((reader.by_option(q) - best[:, None]) / reader.taste)
            found = choices[date] @ (options[:, None] == np.arange(options.max() + 1))
            np.testing.assert_allclose(found, wanted, atol=1e-7)
        else:
            np.testing.assert_allclose(mean_under(choices[date], q), best, 1e-8, 1e-8)
        for name in ("price", "total"):
            wanted = series[name][np.arange(reader.size), policy[date]]
            np.testing.assert_allclose(solution[name].reshape(shape)[date], wanted, 1e-8, 1e-8)
        payoffs = {name: mean_under(choices[date], series[name]) for name in payoffs}
    return solution


def stationary_payoffs(reader, choice, at_zero):
    """Solve for the mean payoffs at each state, given the definitions where expectations are 0."""
    identity = np.eye(reader.size)
    moves = np.einsum("sa,sat->st", choice, reader.Q[0])
    pay0 = np.linalg.solve(identity - 0.5 / 1.1 * moves, mean_under(choice, at_zero["pay0"]))
    test = at_zero["pay1"]
    moves_if_test = np.einsum("sa,sat->st", choice * test, reader.Q[0])
    constant = moves @ pay0 / 1.1 + mean_under(choice, test)
    return {"pay0": pay0, "pay1": np.linalg.solve(identity - 0.7 * moves_if_test, constant)}


@pytest.mark.parametrize(("family", "seed"), CASES)
def test_under_a_horizon(family, seed):
    check(with_expectations(family, seed, has_horizon=True))


def test_without_shortcuts(monkeypatch):
    monkeypatch.setattr(expected_values, "_MAX_PAIRS_FOR_A_PLACE", 0)
    check(with_expectations("general", 3, has_horizon=True), search="full")


@pytest.mark.parametrize(("family", "seed"), [("savings", 1), ("general", 3), ("portfolio", 5)])
def test_without_a_horizon(family, seed):
    check(with_expectations(family, seed, has_horizon=False))
