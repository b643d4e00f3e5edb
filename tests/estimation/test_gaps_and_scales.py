"""What a fit says of its gaps, and that its search does not depend on scale."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import config

import mdpcli
from mdpcli.estimation.overidentification import Untestable, compute_gap_test
from mdpcli.estimation.targets import Targets

B = "model.parameters.b"
CHOICES = {"x": np.zeros(10), "work": np.arange(10) < 8}
LOG_ODDS = np.log(4)


def fit(unknown=1, unit=1, data=None, **section):
    """Fit a logit in which `b` is measured in this unit, and two means are linear in it."""
    model = config(
        "custom",
        beta=0,
        taste_shock=1,
        parameters={"b": 0},
        shocks={"x": [0, 1]},
        actions={"work": [0, 1]},
        define={"y": "b", "z": "b"},
        reward=f"b*work/{unit}",
    )
    return mdpcli.estimate(model | {"estimate": {"unknowns": {B: unknown}, **section}}, data)


@pytest.mark.parametrize(("other", "words"), [(1.2, "are no larger"), (2, "are larger")])
def test_two_measurements_of_one_number_against_the_normal_distribution(other, words):
    moments = {"mean(y)": {"value": 1, "se": 0.1}, "mean(z)": {"value": other, "se": 0.2}}
    summary = fit(moments=moments).summary
    z = (other - 1) / np.hypot(0.1, 0.2)
    expected = {"statistic": z**2, "degrees_of_freedom": 1, "p_value": 2 * stats.norm.sf(z)}
    assert summary["overidentification"] == approx(expected)
    assert f"The gaps {words} than chance would explain" in summary["answer"][1]


def test_correlated_targets_against_the_paired_t_test():
    random = np.random.default_rng(0)
    y = random.normal(1, 1, 40)
    z = y + random.normal(0.03, 0.1, 40)
    result = fit(data={"y": y, "z": z}, moments=["mean(y)", "mean(z)"])
    statistic = result.summary["overidentification"]["statistic"]
    assert statistic == approx(stats.ttest_rel(y, z).statistic ** 2, rel=0.2)
    assert result.objective < statistic / 50  # so the sum of squares would not have served


def test_moments_that_repeat_others_are_no_restrictions():
    targets = Targets(np.zeros(2), np.ones(2), covariance=np.ones((2, 2)))
    with pytest.raises(Untestable, match="only repeat"):
        compute_gap_test(np.zeros(2), np.ones((2, 1)), targets)
    with pytest.raises(Untestable, match="never varies"):
        compute_gap_test(np.array([1.0, -1.0]), np.ones((2, 1)), targets)


def test_relative_gaps_are_explained_and_cannot_be_tested():
    summary = fit(moments={"mean(y)": 1, "mean(z)": 2}).summary
    assert [moment["gap"] for moment in summary["moments"].values()] == approx([0.2, -0.4])
    _, meaning, no_test = summary["answer"]
    assert meaning.endswith("divided by the size of the target.")
    assert "cannot be tested, because not every target has a standard error" in no_test
    assert summary["overidentification"] is None


def test_nothing_is_tested_without_spare_moments():
    summary = fit(moments={"mean(y)": {"value": 1, "se": 0.1}}).summary
    assert summary["overidentification"] is None and len(summary["answer"]) == 1


@pytest.mark.parametrize(
    ("unknown", "unit", "by_moments"),
    [
        ({"start": 1, "min": -1e15, "max": 1e15}, 1, True),
        ({"min": 0, "max": 1e12}, 1, True),
        ({"min": 0, "max": 1e12}, 1, False),
        ({"start": 0, "min": 0, "max": 1}, 1e-12, False),
        ({"start": 0, "min": 0}, 1e9, False),
    ],
)
def test_the_search_does_not_depend_on_scale(unknown, unit, by_moments):
    error_of_share = np.sqrt(0.8 * 0.2 / 10)
    if by_moments:
        target = {"value": 0.8e-20, "se": error_of_share * 1e-20}
        result = fit(unknown, unit, moments={"mean(work*1e-20)": target})
    else:
        result = fit(unknown, unit, CHOICES)
    assert result.converged and result.warnings == []
    assert result.estimates[B] / unit == approx(LOG_ODDS, rel=1e-4)
    assert result.standard_errors[B] / unit == approx(error_of_share / (0.8 * 0.2), rel=1e-3)


def test_rounding_at_a_huge_value_does_not_pass_for_an_effect():
    model = config(
        "custom",
        horizon=1,
        beta=1,
        taste_shock=1,
        parameters={"b": 0, "constant": 1},
        shocks={"x": [0, 1]},
        actions={"work": [0, 1]},
        reward="b*work + constant",
    )
    unknowns = {B: 1, "model.parameters.constant": {"start": 1, "min": 0.5}}
    data = CHOICES | {"period": np.zeros(10)}
    result = mdpcli.estimate(model | {"estimate": {"unknowns": unknowns}}, data)
    assert list(result.estimates.values()) == approx([LOG_ODDS, 1], rel=1e-4)
    assert "cannot identify model.parameters.constant" in result.warnings[0]
