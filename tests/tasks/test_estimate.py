"""Estimation, against a likelihood written out here, finite differences and known truths."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from monte_carlo import ENGINES, FITS, STARTS, TRUTH, standardised_errors
from pytest import approx
from scipy import optimize, special
from support import CONFIGS, config, write

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.estimation.evidence import check_section, gather
from mdpcli.estimation.runs import objective_for
from mdpcli.parallel import local
from mdpcli.problems.problem import Problem
from mdpcli.reading import text_parts

# A small model that has labels, two kinds of shock, noise, and an action in two parts.
MACHINE = config(
    "custom",
    beta=0.9,
    taste_shock=0.7,
    parameters={"fee": 2, "wear": 0.3, "p": 0.6},
    states={"age": "0..6", "shape": ["good", "bad"]},
    shocks={"z": {"values": [0, 1], "matrix": [[0.8, 0.2], [0.3, 0.7]]}, "e": [-0.5, 0.5]},
    actions={"do": ["keep", "mend"], "speed": [1, 2]},
    noise={"ages": {"dist": "bernoulli", "p": "p*speed/2"}},
    feasible="age < 6 or do == mend",
    reward="speed*(z + e)/2 - wear*age - fee*(do == mend) - (shape == bad)/4",
    next={"age": "0 if do == mend else age + ages", "shape": "bad if ages else good"},
)
MACHINE_UNKNOWNS = {
    "model.parameters.fee": 1,
    "model.parameters.wear": 0.1,
    "model.parameters.p": 0.5,
}


def sample(model=ENGINES, periods=40, paths=60):
    """Return a panel that is simulated from the model, with a fixed seed."""
    return mdpcli.simulate(mdpcli.solve(model), periods, paths, 1).to_pandas()


def fit(data, model=ENGINES, **section):
    return mdpcli.estimate(model | {"estimate": {"unknowns": STARTS, **section}}, data)


def log_probabilities(costs, data):
    """Return each row's log-likelihood in Rust's model, solved by successive approximation."""
    replacement_cost, maintenance_cost = costs
    miles = np.arange(30)
    next_miles = np.minimum(miles[:, None] + np.arange(3), 29)
    value = np.zeros(30)
    for _ in range(700):
        continuation = 0.95 * value[next_miles] @ [0.3919, 0.5953, 0.0128]
        keep = continuation - maintenance_cost * miles
        replace = np.full(30, continuation[0] - replacement_cost)
        value = np.logaddexp(keep, replace)
    by_action = special.log_softmax(np.column_stack([keep, replace]), axis=1)
    return by_action[data.mileage, data.action]


def central_differences(function, x, sizes):
    """Return the function's derivative in each coordinate, with steps of these sizes."""
    derivatives = []
    for size, step in zip(sizes, np.diag(sizes), strict=True):
        derivatives.append((function(x + step) - function(x - step)) / (2 * size))
    return np.array(derivatives)


def test_data_may_be_in_the_home_folder_or_have_a_column_called_paths(tmp_path, monkeypatch):
    data = sample()
    expected = fit(data).estimates
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    data.to_csv(tmp_path / "buses.csv", index=False)
    assert fit("~/buses.csv").estimates == approx(expected)
    assert fit(data.assign(paths=1)).estimates == approx(expected)


def test_every_kind_of_standard_error_against_its_formula():
    data = sample()
    result = fit(data)
    x = np.array(list(result.estimates.values()))
    steps = [1e-3, 1e-5]

    def scores(x):
        return central_differences(lambda costs: log_probabilities(costs, data), x, steps)

    assert result.log_likelihood == approx(log_probabilities(x, data).sum())
    assert result.observations == 2400
    by_row = scores(x)
    gradient = by_row.sum(axis=1)
    assert gradient @ result.covariance @ gradient < 1e-6
    assert result.covariance == approx(np.linalg.inv(by_row @ by_row.T), rel=1e-4)

    hessian = central_differences(lambda costs: scores(costs).sum(axis=1), x, steps)
    bread = np.linalg.inv(-hessian)
    assert fit(data, standard_errors="hessian").covariance == approx(bread, rel=1e-3)
    by_id = by_row.reshape(2, 60, 40).sum(axis=2)
    sandwich = bread @ by_id @ by_id.T @ bread * 60 / 59
    assert fit(data, standard_errors="clustered").covariance == approx(sandwich, rel=2e-3)
    resampled = fit(data, standard_errors={"bootstrap": 40}).covariance
    assert np.sqrt(np.diag(resampled)) == approx(np.sqrt(np.diag(sandwich)), rel=0.35)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"horizon": 6},
        {"risk_sensitivity": -0.4},
        {"beta": "0.95 - z/10"},
        {"ends": "age/50"},
        {"criterion": "average", "beta": None},
    ],
    ids=lambda keys: next(iter(keys), "plain"),
)
def test_derivatives_agree_with_finite_differences(keys):
    model = {"model": MACHINE["model"] | keys}
    unknowns = MACHINE_UNKNOWNS | {"model.taste_shock": 1}
    if "beta" not in keys:
        unknowns["model.beta"] = 0.8
    section = {"unknowns": unknowns, "likelihood": "full", "data": sample(model)}
    problem = Problem.build(load_config(model | {"estimate": section}))
    settings, coordinates = check_section(problem)
    likelihood, _ = objective_for(problem, coordinates, gather(problem, settings, 5).content)
    x = coordinates.start
    differences = central_differences(likelihood.value, x, [1e-4] * len(x))
    assert likelihood.slopes(x).gradient == approx(differences, rel=1e-4, abs=1e-2)


def test_the_full_likelihood_against_the_transition_matrices():
    data = sample(MACHINE, 30, 100)
    result = fit(data, MACHINE, unknowns=MACHINE_UNKNOWNS, likelihood="full")
    for key, estimate in result.estimates.items():
        truth = MACHINE["model"]["parameters"][key.removeprefix("model.parameters.")]
        assert abs(estimate - truth) < 3 * result.standard_errors[key]

    solution = result.solution
    actions = data.action.to_numpy()
    indices = []
    for name, grid in solution.grids.items():
        index_of = {value: index for index, value in enumerate(grid.tolist())}
        indices.append(data[name].map(index_of))
    states = np.ravel_multi_index(indices, solution.value.shape)
    shares = solution.choice_probabilities.reshape(-1, 4)

    total = np.log(shares[states, actions]).sum()
    for action in range(4):
        policy = np.where(shares[:, action] > 0, action, 2)  # action 2 is always feasible
        transitions = solution.mdp.transition_matrix(policy).toarray()
        rows = np.flatnonzero((actions == action) & (data.period < 29))
        total += np.log(transitions[states[rows], states[rows + 1]]).sum()
    assert result.log_likelihood == approx(total)


def test_probabilities_stay_a_distribution_in_any_order_of_rows(monkeypatch):
    unknowns = STARTS | {"model.increments": [0.3, 0.3, 0.2, 0.2]}
    data = sample()
    data = data[data.period != 20]  # a gap breaks the chain
    section = {"unknowns": unknowns, "likelihood": "full", "where": "period > 0"}
    result = fit(data, **section)
    follows = (data.period.diff() == 1).to_numpy()
    after_decision = data.mileage * (1 - data.action)
    rises = (data.mileage - after_decision.shift())[follows]
    shares = result.estimates["model.increments"]
    assert shares == approx(np.bincount(rises.astype(int), minlength=4) / len(rises), abs=2e-3)
    assert sum(shares) == approx(1)
    assert result.standard_errors["model.increments"][3] is None
    assert "model.increments[3] is on its bound" in result.warnings[0]
    monkeypatch.setattr(text_parts, "BYTES_AT_ONCE", 5000)
    for rows in (data, data.sort_values("period"), data.sample(frac=1, random_state=0)):
        rows.to_csv("d.csv", index=False)
        assert fit("d.csv", **section).log_likelihood == approx(result.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("kind", FITS)
def test_intervals_cover_the_truth(kind):
    z = standardised_errors(kind, 16)
    assert np.abs(z.mean(axis=0)).max() < 3 / np.sqrt(16)
    assert 0.55 < z.std() < 1.45


def test_patience():
    result = mdpcli.estimate(CONFIGS / "patience.yaml")
    assert result.converged
    assert result.warnings == []
    assert result.observations is None
    assert list(result.estimates.values()) == approx([0.975, 3], rel=1e-4)
    assert list(result.standard_errors.values()) == approx([0.0018, 0.24], rel=0.03)


def test_moments_of_data_and_gaps_without_errors():
    data = sample()
    texts = ["mean(mileage)", "autocorr(mileage)", "sd(mileage)/mean(mileage)"]
    moments = fit(data, moments=texts).summary["moments"]
    pairs = data.mileage[data.period < 39], data.mileage[data.period > 0]
    expected = (
        data.mileage.mean(),
        np.corrcoef(*pairs)[0, 1],
        data.mileage.std(ddof=0) / data.mileage.mean(),
    )
    assert [moments[text]["target"] for text in texts] == approx(expected)
    loose = fit(
        None, unknowns={"model.replacement_cost": 3}, moments={texts[0]: 6, "sd(mileage)": 4}
    )

    def objective(cost):
        solution = mdpcli.solve(ENGINES, overrides={"model.replacement_cost": cost})
        mileage = mdpcli.simulate(solution, 1).summary["stationary"]["mileage"]
        return (mileage["mean"] / 6 - 1) ** 2 + (mileage["sd"] / 4 - 1) ** 2

    best = optimize.minimize_scalar(objective, (3, 5))
    assert loose.estimates["model.replacement_cost"] == approx(best.x, rel=1e-4)
    assert loose.objective == approx(best.fun, rel=1e-4)
    assert loose.standard_errors == {"model.replacement_cost": None}
    assert loose.covariance is None


def test_bounds_and_unknowns_that_cannot_be_told_apart():
    data = sample()
    bounded = fit(data, unknowns=STARTS | {"model.replacement_cost": {"start": 2, "max": 3}})
    assert bounded.converged
    assert bounded.estimates["model.replacement_cost"] == approx(3)
    assert "on its bound" in bounded.warnings[0]
    assert bounded.standard_errors["model.maintenance_cost"]
    patient = fit(data, unknowns=STARTS | {"model.beta": 0.9})
    assert not patient.converged
    assert "model.beta: `1" in patient.warnings[0]
    unknowns = STARTS | {"model.taste_shock": 1, "model.increments": [0.3, 0.3, 0.4]}
    scaled = fit(data, unknowns=unknowns, likelihood="full")
    assert (
        "model.replacement_cost, model.maintenance_cost and model.taste_shock apart"
        in scaled.warnings[0]
    )
    assert [bool(se) for se in scaled.standard_errors.values()] == [False, False, False, True]
    assert all(scaled.standard_errors["model.increments"])


def test_a_search_slides_along_a_wall_and_leaves_a_plateau():
    data = sample(MACHINE)
    unknowns = MACHINE_UNKNOWNS | {"model.parameters.wear": 3}
    best = fit(data, MACHINE, unknowns=unknowns | {"model.beta": {"min": 0.01, "max": 0.999}})
    free = fit(data, MACHINE, unknowns=unknowns | {"model.beta": 0.5})  # the best is at the wall
    assert not free.converged
    assert free.log_likelihood == approx(best.log_likelihood, abs=1e-2)

    myopic = config("renewal", size=20, beta=0.8, maintenance_cost=0.05, replacement_cost=4)
    data = sample(myopic, 40, 300)
    unknowns = STARTS | {"model.beta": {"min": 0.01, "max": 0.99}}
    free = fit(data, myopic, unknowns=STARTS | {"model.beta": 0.9})
    assert free.converged
    assert free.log_likelihood == approx(fit(data, myopic, unknowns=unknowns).log_likelihood)

    saver = config("savings", choice="continuous", wealth={"size": 50})
    beta = {"start": 0.6, "min": 0.5, "max": 0.989}
    target = {"value": 3, "se": 0.05}
    result = fit(None, saver, unknowns={"model.beta": beta}, moments={"mean(wealth)": target})
    assert result.converged
    assert result.objective < 1e-6


def test_endings_that_data_do_not_show_bias_nothing():
    mortal = {"model": MACHINE["model"] | {"ends": "wear/3"}}
    data = sample(mortal, 30, 600).rename(columns={"do": "choice"})
    section = {"unknowns": MACHINE_UNKNOWNS, "columns": {"do": "choice"}, "likelihood": "full"}
    result = fit(data, mortal, **section)
    wear = "model.parameters.wear"
    assert abs(result.estimates[wear] - 0.3) < 3 * result.standard_errors[wear] < 0.1
    assert result.warnings == []


def test_moments_warn_of_codes_for_missing_values():
    data = sample().rename(columns={"action": "replace"})
    data.loc[6, "mileage"] = -99
    result = fit(data, moments=["mean(mileage)", "mean(action)"])
    assert "first with -99 on line 7" in result.warnings[0]


def test_data_that_never_replace_do_not_pass_for_a_fit():
    result = fit(sample().assign(action=0))
    assert result.warnings
    assert list(result.standard_errors.values()) == [None, None]


@pytest.mark.filterwarnings("ignore::pandas.errors.InvalidColumnName")
@pytest.mark.parametrize("kind", ["csv", "dta", "parquet", "xlsx", "npz"])
def test_formats_labels_and_missing_values(kind):
    data = sample(MACHINE, 10, 30)[["age", "shape", "z", "e", "do", "speed"]]
    expected = fit(data[2:], MACHINE, unknowns=MACHINE_UNKNOWNS).log_likelihood
    data = data.rename(columns={"age": "years"}).assign(firm="ours").astype({"years": float})
    data = pd.concat([data, data.assign(firm="theirs", years=99)], ignore_index=True)
    data.loc[0, "years"] = np.nan
    data.loc[1, "do"] = None
    if kind == "npz":
        arrays = {}
        for name, column in data.items():
            dtype = str if name in ("do", "shape", "firm") else float
            arrays[name] = np.array(column.tolist(), dtype)
        np.savez("d.npz", **arrays)
    elif kind == "csv":
        data.to_csv("d.csv", sep=";", decimal=",", na_rep=".")
    else:
        name = {"dta": "stata", "xlsx": "excel"}.get(kind, kind)
        getattr(data.astype({"do": "category"}), f"to_{name}")(f"d.{kind}")
    section = {"unknowns": MACHINE_UNKNOWNS, "columns": {"age": "years"}, "where": "firm == ours"}
    result = fit(f"d.{kind}", MACHINE, **section)
    assert result.log_likelihood == approx(expected)
    assert result.observations == 298
    assert "dropped 2 rows with missing values" in result.warnings


@pytest.mark.parametrize(
    ("rows", "section", "words"),
    [
        ("0,0,0,0\n0,1,31,0", {}, "line 3: mileage 31 is beyond the model's grid"),
        ("0,0,0,0\n0,1,1,2", {}, "line 3: action 2 is beyond"),
        ("0,0,0,0\n0,1,x,0", {}, "line 3: mileage: `x` is not a number"),
        (
            "0,0,5,0\n0,1,3,0",
            {"likelihood": "full"},
            "line 3: replace 0 at mileage 5 cannot lead to mileage 3",
        ),
        ("0,0,5,0\n0,0,5,0", {"likelihood": "full"}, "line 3: this id has this period twice"),
        ("0,0,5,0\n0,2,5,0", {"likelihood": "full"}, "no moves to fit"),
        ("0,0,5,0\n0,1,5,1", {"standard_errors": "clustered"}, "the data have 1"),
        ("0,0,5,0\n0,1,6,1", {"moments": ["mean(mileage)"]}, "the data have 1"),
        ("0,0,5,0", {"where": "period > 3"}, "no row counts"),
        ("0,0,5,0", {"where": "group == 3"}, "no column is headed group"),
        ("a,0,5,0", {"where": "id != aa"}, "`aa` is neither a column nor a value in the column id"),
        ("0,0,5,0", {"columns": {"mileage": "miles"}}, "no column is headed miles"),
        ("0,0,5,0", {"columns": {"milage": "miles"}}, "did you mean `mileage`"),
        ("0,0,5,0", {"unknowns": {"model.size": 3}}, "whole number"),
        ("0,0,5,0", {"unknowns": {"model.beta": 2}}, "at the start, model.beta"),
    ],
)
def test_refusals(rows, section, words):
    with pytest.raises(mdpcli.InputError, match=words):
        fit(write("d.csv", f"id,period,mileage,action\n{rows}\n"), **section)


def test_infeasible_actions_and_states_off_the_grid():
    data = sample(MACHINE, 10, 30)
    moved = fit(data.assign(age=data.age + 0.2), MACHINE, unknowns=MACHINE_UNKNOWNS)
    assert "age was moved to the nearest grid point, by as much as 0.2" in moved.warnings
    data.loc[4, ["age", "do"]] = 6, "keep"
    with pytest.raises(mdpcli.InputError, match=r"row 5: the action do keep, .* is infeasible"):
        fit(data, MACHINE, unknowns=MACHINE_UNKNOWNS)
    with pytest.raises(mdpcli.InputError, match="needs a `taste_shock`"):
        fit(data, config("savings"), unknowns={"model.beta": 0.9})


def test_simulate_then_estimate_then_sweep(mdp):
    example = CONFIGS / "engines.yaml"
    folder = Path("outputs/engines")
    assert mdp("simulate", example, "--csv", "--out", "fleet", "--no-plots").status == 0
    ran = mdp("estimate", example, "--data", "fleet/simulation.csv", "--json")
    assert ran.status == 0
    assert ran.json == json.loads((folder / "estimates.json").read_text())
    cost = ran.json["estimates"]["model.replacement_cost"]
    se = ran.json["standard_errors"]["model.replacement_cost"]
    assert abs(cost - 10) < 2 * se
    assert "fit.png" in ran.json["files"]
    assert pd.read_csv(folder / "estimates.csv").estimate[0] == approx(cost)
    assert f"replacement\\_cost & ${cost:.4f}$" in (folder / "estimates.tex").read_text()
    assert f"({se:.4f})" in (folder / "estimates.md").read_text()
    swept = mdp("sweep", folder, "--vary", "model.maintenance_cost=0.002,0.004", "--no-plots")
    point = mdpcli.load(folder / "points/maintenance_cost=0.002")
    assert swept.status == 0
    assert point.problem.config.model.replacement_cost == cost
    assert "95% interval" in mdpcli.report(folder).read_text("utf-8")


def test_starts_and_draws_run_in_processes_and_resume(mdp, monkeypatch):
    sample().to_csv("d.csv")
    section = {
        "unknowns": STARTS,
        "data": "d.csv",
        "starts": 3,
        "standard_errors": {"bootstrap": 10},
    }
    target = write("e.json", json.dumps(ENGINES | {"estimate": section}))
    here = mdpcli.estimate(target)
    monkeypatch.setattr(local, "_STATES_A_SECOND", 30)
    first = mdp("estimate", target, "--jobs", "2", "--no-plots", "--json").json
    assert first["standard_errors"] == approx(here.standard_errors)
    assert first["starts_agreeing"] == 3
    again = mdp("estimate", target, "--no-plots", "--json")
    assert again.json["estimates"] == first["estimates"]
    assert again.json["solves"] < 5
    assert "10 of the bootstrap draws were stored" in again.err
    assert first["estimates"] == approx(TRUTH, rel=0.3)
