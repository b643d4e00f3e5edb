"""Noise whose distribution uses earlier noise."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import config

import mdpcli

# The x + 2 customers split among three shops. Only the second shop's customers move the state.
SPLIT = {
    "first": {"dist": "binomial", "n": "x + 2", "p": 0.2},
    "second": {"dist": "binomial", "n": "x + 2 - first", "p": "0.5/0.8"},
    "tips": {"dist": "binomial", "n": "first", "p": 0.5},
}


def shops(noise=SPLIT, **keys):
    model = {"beta": 0, "states": {"x": "0..3"}, "actions": {"a": "0..1"}, "reward": 0}
    return config("custom", **model | {"noise": noise, "next": {"x": "min(second, 3)"}} | keys)


@pytest.mark.parametrize("search", ["auto", "full"])
def test_a_chain_of_binomials_is_a_multinomial(search):
    solution = mdpcli.solve(shops(reward="first*second"), {"search": search})
    laws = [stats.multinomial(x + 2, [0.2, 0.5, 0.3]) for x in range(4)]
    assert solution.value == approx([law.cov()[0, 1] + law.mean()[:2].prod() for law in laws])


def test_paths_have_the_joint_distribution():
    model = shops(define={"one": "first", "two": "second", "tipped": "tips"})
    paths = mdpcli.simulate(mdpcli.solve(model), periods=100, paths=600, seed=1)
    x, one, two, tipped = (paths[name].astype(int) for name in ("x", "one", "two", "tipped"))
    assert np.array_equal(x[:, 1:], np.minimum(two, 3)[:, :-1])

    counts = np.zeros((4, 6, 6, 6))
    np.add.at(counts, (x, one, two, tipped), 1)
    x, one, two, tipped = np.indices(counts.shape)
    split = np.stack([one, two, x + 2 - one - two], axis=-1)
    chances = stats.multinomial.pmf(split, x + 2, [0.2, 0.5, 0.3])
    chances *= stats.binom.pmf(tipped, one, 0.5)
    expected = counts.sum(axis=(1, 2, 3), keepdims=True) * chances
    assert not counts[expected == 0].any()
    assert (np.abs(counts - expected) <= 4.5 * np.sqrt(expected) + 2).all()


def test_an_unbounded_count_gets_enough_outcomes_for_every_earlier_outcome():
    noise = {
        "rate": {"dist": "gamma", "shape": 3, "scale": "1 + x", "size": 40},
        "second": {"dist": "poisson", "mean": "rate"},
    }
    law = stats.nbinom(3, 1 / (2 + np.arange(4)))
    assert mdpcli.solve(shops(noise, reward="second^2")).value == approx(law.moment(2), 1e-11)


def test_a_key_matters_only_at_possible_outcomes_and_feasible_pairs():
    noise = {
        "first": {"dist": "binomial", "n": "x", "p": 0.5},
        "second": {"dist": "binomial", "n": "x - first - a", "p": 0.5},
    }
    solution = mdpcli.solve(shops(noise, reward="second", feasible="a == 0"))
    assert solution.value == approx(np.arange(4) / 4)
    message = "noise.second: `n` can be -1 at x 0, with the action a 1; it must be at least 0"
    with pytest.raises(mdpcli.InputError, match=message):
        mdpcli.solve(shops(noise, reward="second"))


@pytest.mark.parametrize(
    ("p", "message"),
    [
        ("second/9", "`second` is written after `first`.* reorder the noises"),
        ("share", r"`second` \(through `share`\) is written after `first`"),
        ("first/9", "`first` is this noise itself"),
    ],
)
def test_only_earlier_noise_may_be_used(p, message):
    noise = SPLIT | {"first": {"dist": "bernoulli", "p": p}}
    with pytest.raises(mdpcli.InputError, match=f"noise.first.p: {message}"):
        mdpcli.solve(shops(noise, define={"share": "second/9"}))
