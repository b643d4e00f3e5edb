"""The gamma, exponential, negative binomial and rounded distributions, against SciPy's."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import config

import mdpcli
from mdpcli.engine.markov.named_distributions import NamedDistribution
from mdpcli.modelling.iid_shocks import IidShock

ROUNDED = [
    ({"dist": "normal", "mean": -3.3, "sd": 2}, stats.norm(-3.3, 2)),
    ({"dist": "normal", "mean": 1e6, "sd": 0.3}, stats.norm(1e6, 0.3)),
    ({"dist": "lognormal", "mean_log": 1, "sd_log": 0.4}, stats.lognorm(0.4, scale=np.e)),
    ({"dist": "uniform", "min": 0.5, "max": 3.2}, stats.uniform(0.5, 2.7)),
    ({"dist": "beta", "a": 2, "b": 5}, stats.beta(2, 5)),
    ({"dist": "gamma", "shape": 4, "scale": 1.5}, stats.gamma(4, scale=1.5)),
    ({"dist": "gamma", "shape": 400, "scale": 0.1}, stats.gamma(400, scale=0.1)),
    ({"dist": "exponential", "mean": 2}, stats.expon(scale=2)),
]


def outcomes(**keys):
    axis = IidShock(**keys).axis("e")
    return axis.values, axis.probs


def custom(**keys):
    model = {"beta": 0, "states": {"x": "0..3"}, "actions": {"a": [0]}, "next": {"x": "x"}}
    return config("custom", **model | keys)


@pytest.mark.parametrize("shape", [0.01, 1, 2.5, 500, 1e6])
@pytest.mark.parametrize("size", [1, 3, 40, 1000])
def test_a_gammas_points_have_its_moments(shape, size):
    values, probs = outcomes(dist="gamma", shape=shape, scale=0.7, size=size)
    assert len(values) == size and values.min() > 0 and probs.min() >= 0
    for order in range(min(2 * size, 6)):
        assert probs @ values**order == approx(stats.gamma(shape, scale=0.7).moment(order), 1e-9)


def test_far_points_do_not_spoil_a_function_that_grows_fast():
    values, probs = outcomes(dist="exponential", mean=2, size=150)
    assert probs @ np.exp(0.3 * values) == approx(1 / (1 - 0.6), 1e-12)


@pytest.mark.parametrize(("n", "p"), [(3, 0.4), (0.3, 0.02), (800.5, 0.9), (2, 1)])
def test_negative_binomial(n, p):
    values, probs = outcomes(dist="negative_binomial", n=n, p=p)
    exact = stats.nbinom(n, p)
    assert probs[:-1] == approx(exact.pmf(values[:-1]), rel=1e-10, abs=0)
    assert exact.sf(values[-1]) < 1e-15 and probs.sum() == approx(1, abs=1e-15)


@pytest.mark.parametrize(("keys", "exact"), ROUNDED)
def test_rounding(keys, exact):
    values, probs = outcomes(**keys, round=True)
    assert (np.diff(values) == 1).all() and (values % 1 == 0).all() and probs.min() > 0
    assert probs == approx(exact.cdf(values + 0.5) - exact.cdf(values - 0.5), abs=2e-15)
    assert probs.sum() == approx(1, abs=1e-15)


def test_without_spread_a_half_rounds_to_the_even_side():
    for mean, rounded in ((2.5, 2), (3.5, 4), (-0.2, 0)):
        values, probs = outcomes(dist="normal", mean=mean, sd=0, round=True)
        assert values.tolist() == [rounded] and probs.tolist() == [1]


@pytest.mark.parametrize("most", [7, 700])
def test_a_binomial_with_fewer_trials_than_outcomes(most):
    n, p = np.array([0, 3, most, most])[:, None], np.array([0.3, 1, 0.3, 0])[:, None]
    values, probs = NamedDistribution("binomial", most + 1).outcomes({"n": n, "p": p})
    assert probs == approx(stats.binom.pmf(values, n, p), rel=1e-10, abs=1e-300)


@pytest.mark.parametrize(
    ("keys", "exact"),
    [
        ({"dist": "gamma", "shape": "1 + x", "scale": "2 + x", "size": 2}, stats.gamma),
        ({"dist": "negative_binomial", "n": "1 + x", "p": "1/(2 + x)"}, stats.nbinom),
        ({"dist": "binomial", "n": "1 + x", "p": "1/(2 + x)"}, stats.binom),
    ],
)
def test_keys_that_vary(keys, exact):
    x = np.arange(4)
    law = exact(1 + x, scale=2 + x) if "scale" in keys else exact(1 + x, 1 / (2 + x))
    value = mdpcli.solve(custom(noise={"u": keys}, reward="u^2")).value
    assert value == approx(law.var() + law.mean() ** 2, 1e-11)


def test_a_rounded_noise_moves_with_its_mean():
    noise = {"u": {"dist": "normal", "mean": "1e6*x + 0.3", "sd": "1 + x", "round": True}}
    value = mdpcli.solve(custom(noise=noise, reward="u == 1e6*x")).value
    assert value == approx(np.diff(stats.norm.cdf([[-0.5], [0.5]], 0.3, [1, 2, 3, 4]), axis=0)[0])


def test_as_a_shock():
    model = custom(shocks={"e": {"dist": "exponential", "mean": 2, "size": 5}}, reward="e")
    summary = mdpcli.simulate(mdpcli.solve(model)).summary["stationary"]
    assert (summary["e"]["mean"], summary["e"]["sd"]) == approx((2, 2))


def test_setting_round_drops_the_size():
    model = custom(noise={"u": {"dist": "exponential", "mean": 2, "size": 5}}, reward="u")
    solution = mdpcli.solve(model, overrides={"model.noise.u.round": "true"})
    assert solution.value == approx(1 / (2 * np.sinh(0.25)))


@pytest.mark.parametrize(
    ("demand", "tail"),
    [
        ({"dist": "negative_binomial", "n": 2.5, "p": 0.3}, stats.nbinom(2.5, 0.3).sf),
        (
            {"dist": "gamma", "shape": 100, "scale": 0.1, "round": True},
            lambda d: stats.gamma(100, scale=0.1).sf(d + 0.5),
        ),
    ],
)
def test_as_the_demand_of_an_inventory(demand, tail):
    probs = -np.diff([1, *tail(np.arange(15)), 0])
    listed = mdpcli.solve(config("inventory", K=15, demand={"probs": probs}), "hpi")
    named = mdpcli.solve(config("inventory", K=15, demand=demand), "hpi")
    assert named.value == approx(listed.value, 1e-11)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dist": "gamma", "shape": 2, "scale": 1}, "`round: true` in place of `size`"),
        ({"dist": "exponential", "mean": 1, "round": False}, "takes `mean`, `size`"),
        ({"dist": "exponential", "mean": 1, "size": 3, "round": True}, "delete `size`"),
        ({"dist": "exponential", "mean": -1, "size": 3}, "`mean` must be at least 0"),
        ({"dist": "poisson", "mean": 1, "round": True}, "a whole number already"),
        ({"values": [0.5, 1], "round": True}, "without mixing them"),
        ({"dist": "binomial", "n": 2.5, "p": 0.5}, "must be a whole number"),
        ({"dist": "binomial", "n": 1e300, "p": 0.5}, "memory"),
        ({"dist": "negative_binomial", "n": 2, "p": 0}, "`p` must be above 0"),
        ({"dist": "negative_binomial", "n": 2, "p": 1e-200}, "memory"),
        ({"dist": "lognormal", "sd_log": 200, "round": True}, "memory"),
        ({"dist": "lognormal", "sd_log": "3*x", "round": True}, "bound `sd_log` with `min`"),
        ({"dist": "binomial", "n": "x/2", "p": 0.5}, "`n` is 0.5 at x 1.* a whole number"),
        ({"dist": "binomial", "n": "2 - x", "p": 0.5}, "`n` is -1 at x 3.* at least 0"),
        ({"dist": "gamma", "shape": "x", "scale": 1, "size": 2}, "`shape` is 0 at x 0.* above 0"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(mdpcli.InputError, match=message):
        mdpcli.solve(custom(noise={"u": keys}, reward="u"))


def test_a_demand_cannot_be_negative():
    with pytest.raises(mdpcli.InputError, match="this `normal` can be -6"):
        mdpcli.solve(
            config("inventory", demand={"dist": "normal", "mean": 10, "sd": 2, "round": True})
        )
