"""The awkward files of `data/inputs`, each with its right result."""

import re

import numpy as np
import pytest
from support import INPUTS, assert_within_bound, reference

import mdpcli


def run(mdp, command, name, *flags):
    return mdp(command, INPUTS / f"{name}.yaml", "--no-plots", "--json", *flags)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("all_actions_tie", [10, 10]),
        ("patient", [1000]),
        ("myopic", [2, 3]),
        ("rounded_rows", [19, 20, 21]),
        ("infeasible_row_of_zeros", [5, 8]),
    ],
)
@pytest.mark.parametrize("algorithm", [None, "vfi", "hpi", "opi", "lp", "auto"])
def test_values(name, value, algorithm):
    solution = mdpcli.solve(INPUTS / f"{name}.yaml", algorithm)
    assert solution.converged
    assert_within_bound(solution, value)
    assert ["rescaled" in warning for warning in solution.warnings] == [True] * (
        name == "rounded_rows"
    )


def test_ties_do_not_flip():
    assert mdpcli.solve(INPUTS / "all_actions_tie.yaml").iterations <= 3


@pytest.mark.parametrize("name", ["typed_numbers", "notepad"])
def test_typed_and_saved_otherwise(name):
    solution = mdpcli.solve(INPUTS / f"{name}.yaml")
    assert_within_bound(solution, reference("inventory")["value"])
    assert solution.warnings == []


def test_machine():
    solution = mdpcli.solve(INPUTS / "machine.yaml")
    assert solution.grids["state"].tolist() == ["bon état", "usé"]
    assert solution.action.tolist() == ["utiliser", "réparer"]
    np.testing.assert_allclose(solution.value, [68.11024, 56.29921], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "patterns"),
    [
        ("beta_one", ["beta of 1 needs a `horizon`"]),
        ("half_a_row", [r"state 1, action 0 sum to 0\.5"]),
        ("dead_end", ["no action is feasible at wealth 0:.*`min`.*`gamma` below 1"]),
        ("repeated_pair", ["state 1, action 0 is listed twice"]),
        ("repeated_key", ["model.beta: given twice, on lines 3 and 5"]),
        ("too_large", [r"needs about \d+ TB of memory, and [\d.]+ .B is available"]),
        (
            "three_mistakes",
            [
                "line 3: model.gama.*`gamma`",
                "line 4: model.wealth: `min`",
                "line 5: model.income.rho",
            ],
        ),
    ],
)
def test_refusals(mdp, name, patterns):
    ran = run(mdp, "solve", name)
    assert ran.status == 2 and len(ran.json["errors"]) == len(patterns)
    for pattern, error in zip(patterns, ran.json["errors"], strict=True):
        assert (
            re.search(pattern, ran.err) and error["file"].endswith(f"{name}.yaml") and error["line"]
        )


def test_iteration_cap(mdp):
    ran = run(mdp, "solve", "iteration_cap")
    assert ran.status == 3 and ran.json["converged"] is False
    assert (
        f"{ran.json['error_bound']:.3g}" in ran.err
        and "max_iter" in ran.err
        and "--resume" in ran.err
    )
    assert_within_bound(mdpcli.load("outputs/iteration_cap"), reference("savings")["value"])


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("two_classes", "2 recurrent classes"),
        ("grid_too_short", "15.5% of the stationary mass is on the top"),
        ("stuck_chain", "almost never moves.*method: rouwenhorst"),
    ],
)
def test_warnings_reach_the_terminal_and_the_json(mdp, name, warning):
    ran = run(mdp, "simulate", name)
    assert (
        ran.status == 0
        and re.search(warning, ran.err)
        and re.search(warning, str(ran.json["warnings"]))
    )


def test_two_classes():
    with pytest.warns(UserWarning, match="recurrent classes"):
        assert mdpcli.stationary(mdpcli.solve(INPUTS / "two_classes.yaml")) == pytest.approx(
            [0, 0.25, 0.75]
        )


def test_the_books_chain_is_shown_as_too_volatile_without_a_warning(mdp):
    ran = mdp("solve", "savings", "--no-plots")
    assert "sd 0.291 (process 0.229, +27%)" in ran.out and ran.err == ""
