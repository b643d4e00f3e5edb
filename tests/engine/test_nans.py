"""A NaN is caught whatever its sign bit, which is set on x86 and clear on ARM."""

import numpy as np
import pytest
from support import config

import mdpcli
from mdpcli.engine.algorithms.bound import Overflow
from mdpcli.engine.algorithms.criteria.discounted import BackwardStep, Step
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.operators.vectors import compare

pytestmark = pytest.mark.parametrize(
    "nan", [np.copysign(np.nan, 1), np.copysign(np.nan, -1)], ids=["positive", "negative"]
)

WALK = {"R": [[1.0], [2.0]], "Q": [[[0.5, 0.5]], [[0.5, 0.5]]]}
EPISODE = {"R": [[0.0], [1.0]], "Q": [[[0, 1]], [[0, 1]]], "beta": 1, "absorbing": [1]}
CONSUMER = {"wealth": {"size": 5}, "epstein_zin": {"ies": 2, "risk_aversion": 3}}


def criterion_of(model):
    equation = mdpcli.build(model)._problem.equation
    return equation.T, equation.criterion(equation.T, 1e-5)


@pytest.mark.parametrize("size", [3, 200_000], ids=["short", "threaded"])
def test_it_reaches_every_figure_of_a_comparison(nan, size):
    numbers = np.linspace(-1, 1, size)
    spoilt = numbers.copy()
    spoilt[1] = nan
    comparison = compare(spoilt, numbers)
    for each in (comparison, comparison.with_zero(), comparison.about_zero()):
        assert np.isnan([*each, each.scale, each.largest_change, each.width, each.level]).all()
    against_it = compare(numbers, spoilt)
    assert np.isnan([against_it.low, against_it.high]).all()
    assert (against_it.least, against_it.most) == (-1, 1)


@pytest.mark.parametrize(
    "model",
    [
        config("table", **WALK, beta=0.9),
        config("table", **WALK, criterion="average"),
        config("table", **EPISODE),
        config("savings", **CONSUMER),
    ],
    ids=["discounted", "average", "episodic", "recursive"],
)
def test_no_criterion_gives_it_a_bound(nan, model):
    T, criterion = criterion_of(model)
    h = T.continuation(criterion.start(None)[0])
    value, T_sigma = T.greedy(h)
    # After a sound step, the episodic criterion holds a bracket that serves all later ones.
    criterion.estimate(Step(h, h, value, 1.0, compare(h, h), T_sigma))
    spoilt = h.copy()
    spoilt[0] = nan
    with pytest.raises(Overflow):
        criterion.estimate(Step(h, spoilt, value, 1.0, compare(spoilt, h), T_sigma))


def test_backward_induction_gives_it_no_bound(nan):
    T, criterion = criterion_of(config("table", **WALK, beta=0.9, horizon=2))
    with pytest.raises(Overflow):
        criterion.backward_error(BackwardStep(T, np.array([1, nan]), np.ones(2), None), 0.0)


def test_an_evaluation_that_meets_one_is_not_exact(nan):
    T, _ = criterion_of(config("table", **EPISODE))
    T_sigma = T.greedy(np.zeros(2)).T_sigma.altered(reward=np.array([nan, 1]))
    _, level, is_exact = Evaluator().evaluate(T_sigma, np.zeros(2))
    assert np.isnan(level) and not is_exact
