"""The awkward files of `data/inputs`, each with its right result."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import INPUTS, assert_within_bound, reference, write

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
@pytest.mark.windows
def test_typed_and_saved_otherwise(name):
    solution = mdpcli.solve(INPUTS / f"{name}.yaml")
    assert_within_bound(solution, reference("inventory")["value"])
    assert solution.warnings == []


@pytest.mark.windows
def test_machine():
    solution = mdpcli.solve(INPUTS / "machine.yaml")
    assert solution.grids["state"].tolist() == ["bon état", "usé"]
    assert solution.action.tolist() == ["utiliser", "réparer"]
    np.testing.assert_allclose(solution.value, [68.11024, 56.29921], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "states", "value", "action"),
    [
        ("costs", ["open"], [20], "patch"),
        ("fractions", [0, 0.5, 1], [[0, 0, 5], [0, 5, 10]], "eat"),
        ("exponent_labels", [99999, 100000], [18, 20], 1),
    ],
)
def test_tables(name, states, value, action):
    solution = mdpcli.solve(INPUTS / f"{name}.yaml")
    assert solution.grids["state"].tolist() == states and (solution.action == action).all()
    assert_within_bound(solution, value)
    assert solution.warnings == []


def test_an_ignored_column_is_blamed(mdp):
    ran = run(mdp, "solve", "scenarios")
    assert ran.status == 2 and "likely cause is the ignored column `scenario`" in ran.err


@pytest.mark.parametrize(
    "keys",
    [r'model: {name: table, beta: 0.9, file: "data\new.csv"}', r'output: {dir: "C:\temp\runs"}'],
)
@pytest.mark.windows
def test_backslashes_that_yaml_takes_for_escapes(mdp, keys):
    ran = mdp("validate", write("c.yaml", "model: inventory\n" * ("model" not in keys) + keys))
    assert ran.status == 2 and "double quotes a backslash" in ran.err


@pytest.mark.windows
def test_home_and_wildcards_where_no_shell_expands_them(mdp, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    for name in ("one", "two"):
        assert mdp("init", "table", f"~/[my]/{name}.yaml").status == 0
    checked = mdp("validate", "~/[my]/*.yaml", "--json").json["configs"]
    assert [Path(report["config"]).stem for report in checked] == ["one", "two"]
    assert mdp("solve", "~/[my]/o*.yaml", "--out", "~/result", "--no-plots").status == 0
    assert mdp("simulate", "~/res*", "--no-plots").status == 0
    flags = "--policy", "~/res*", "--out", "~/res*", "--no-plots", "--json"
    assert mdp("evaluate", "~/[my]/two.yaml", *flags).json["is_optimal"]
    assert {"simulation.json", "evaluation.json"} <= {p.name for p in Path("home/result").iterdir()}
    assert mdpcli.load("~/res*").converged and [p.name for p in Path().iterdir()] == ["home"]
    assert "matches 2 paths" in mdp("solve", "~/[my]/*.yaml").err
    assert "no such file" in mdp("validate", "~/*.yaml").err
    assert mdp("init", "table", "~draft.yaml").status == 0
    assert mdp("solve", "~draft.yaml", "--out", "~draft", "--no-plots").status == 0


@pytest.mark.parametrize(
    ("name", "patterns"),
    [
        ("beta_one", ["beta of 1 needs a `horizon`"]),
        ("windows_path", ["line 4.*double quotes a backslash.*forward slashes, or in single"]),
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
