"""Choices between grid points: the continuous one, and a refined one in formulas."""

import numpy as np
import pytest
from support import config

import mdpcli

WEALTH = {"min": 0, "max": 6, "size": 24, "power": 2}
INCOME = {"values": [0.3, 1.0], "matrix": [[0.8, 0.2], [0.3, 0.7]]}


def value_functions(grid, shape):
    random, concave = np.random.default_rng(0), np.log(0.5 + grid)[:, None] * np.ones(shape)
    noise = random.normal(size=shape)
    yield from (0 * noise, noise, noise.cumsum(axis=0), 5 * concave, 5 * concave + 0.02 * noise)
    yield from (-concave, np.exp(concave) ** 2 / 4, 5 * concave + (grid > 2)[:, None])


def in_formulas(reward, feasible="c > 0", size=24, refine=5, **actions):
    return config(
        "custom",
        beta=0.95,
        states={"w": WEALTH | {"size": size}},
        shocks={"y": INCOME},
        actions={**actions, "s": {"grid": "w", "refine": refine}},
        define={"c": "1.02*w + y" + "*hours" * bool(actions) + " - s"},
        feasible=feasible,
        reward=reward,
        next={"w": "s"},
    )


def household(gamma, size=24):
    keys = {"beta": 0.95, "R": 1.02, "interest_on": "wealth", "choice": "continuous"}
    return config("savings", gamma=gamma, wealth=WEALTH | {"size": size}, income=INCOME, **keys)


@pytest.mark.parametrize("gamma", [0, 0.5, 1, 2, 3.7])
def test_no_amount_beats_the_continuous_choice(gamma):
    mdp = mdpcli.build(household(gamma))
    grid, T = mdp.grids["wealth"], mdp._problem.operator
    cash = 1.02 * grid[:, None] + INCOME["values"]

    def worth(saved, h):
        c = np.maximum(cash[..., None] - saved, 0)
        with np.errstate(divide="ignore"):
            u = np.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma)
        saved = np.broadcast_to(saved, u.shape)
        future = np.stack([np.interp(saved[:, z], grid, h[:, z]) for z in range(2)], axis=1)
        return np.where(saved <= cash[..., None], u + 0.95 * future, -np.inf)

    for v in value_functions(grid, mdp.shape):
        h = v @ np.transpose(INCOME["matrix"])
        value, T_sigma = T.greedy(h.T.ravel())
        value, saved = value.reshape(2, -1).T, T_sigma.choice.reshape(2, -1).T
        attained = worth(np.minimum(saved, cash)[..., None], h)[..., 0]
        np.testing.assert_allclose(attained, value, atol=1e-7 if gamma == 0.5 else 1e-11)
        assert (
            worth(np.union1d(grid, np.linspace(0, 6, 3000)), h) <= value[..., None] + 1e-12
        ).all()


def test_a_huge_future_leaves_something_to_consume():
    mdp = mdpcli.build(household(1))
    assert np.isfinite(mdp.bellman(1e30 * mdp.grids["wealth"][:, None] * np.ones(2))).all()


@pytest.mark.parametrize("model", [household(2), in_formulas("log(c)"), config("savings")])
def test_steps_backward_and_forward_follow_the_lottery(model):
    T, random = mdpcli.build(model)._problem.operator, np.random.default_rng(0)
    h, mass = random.random((2, T.shocks.states))
    T_sigma = T.greedy(h.cumsum()).T_sigma
    L = T.lottery(np.arange(len(h)), T_sigma.choice).sparse(len(h)).toarray()
    for policy in (T_sigma, T.policy_operator(T_sigma.choice)):
        np.testing.assert_allclose(policy.lottery.sparse(len(h)).toarray(), L, atol=1e-13)
        np.testing.assert_allclose(policy.push(mass), mass @ L, atol=1e-12)
        np.testing.assert_allclose(policy.expect(h), L @ h, atol=1e-13)
        step = T.beta * T.shocks.expect(L @ h)
        np.testing.assert_allclose(policy.iterate(h, None, 1), step, atol=1e-13)
        np.testing.assert_allclose(policy.iterate(np.float32(h), None, 1), step, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "climbs"),
    [
        (in_formulas("log(c)"), True),
        (in_formulas("crra(c, 3) - 0.1*(s - w)^2 + sqrt(s)"), True),
        (in_formulas("min(c, 1)", ["c >= 0", "s >= 0.2*y"]), True),
        (in_formulas("log(c) - hours^2", hours=[0.5, 1, 1.5]), True),
        (in_formulas("log(c) + 0.3*s^2"), False),
        (in_formulas("log(c) - 0.2*(s > 1)"), False),
        (in_formulas("log(c)", ["c > 0", "abs(s - 1) > 0.5"]), False),
    ],
)
def test_a_refined_choice_equals_trying_every_action(model, climbs):
    fast, full = mdpcli.build(model), mdpcli.build(model | {"algorithm": {"search": "full"}})
    T, previous = fast._problem.operator, None
    assert ("climbing" in T.method) == climbs
    for v in value_functions(fast.grids["w"], fast.shape):
        exact = full.bellman(v)
        np.testing.assert_allclose(fast.bellman(v), exact, rtol=1e-13, atol=1e-13)
        value, previous = T.greedy(T.shocks.expect(v.T.ravel()), previous)
        np.testing.assert_allclose(value, exact.T.ravel(), rtol=1e-13, atol=1e-13)
    assert np.array_equal(fast.greedy(0 * v), full.greedy(0 * v))  # ties go to the lowest


def test_refining_approaches_the_continuous_choice_from_below():
    continuous = mdpcli.solve(household(1, size=320))
    refined = mdpcli.solve(in_formulas("log(c)", size=320, refine=20))
    loss, slack = continuous.value - refined.value, continuous.error_bound + refined.error_bound
    assert -slack <= loss.min() and loss.max() < 2e-5
    wealth = continuous.grids["wealth"]
    means = [wealth @ mdpcli.stationary(found).sum(axis=1) for found in (continuous, refined)]
    assert means[1] == pytest.approx(means[0], rel=1e-3)
