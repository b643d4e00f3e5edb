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

MACHINE = config(
    "custom",
    **{"beta": 0.9, "taste_shock": 0.7, "parameters": {"fee": 2, "wear": 0.3, "p": 0.6}},
    states={"age": "0..6", "shape": ["good", "bad"]},
    shocks={"z": {"values": [0, 1], "matrix": [[0.8, 0.2], [0.3, 0.7]]}, "e": [-0.5, 0.5]},
    actions={"do": ["keep", "mend"], "speed": [1, 2]},
    noise={"ages": {"dist": "bernoulli", "p": "p*speed/2"}},
    feasible="age < 6 or do == mend",
    reward="speed*(z + e)/2 - wear*age - fee*(do == mend) - (shape == bad)/4",
    next={"age": "0 if do == mend else age + ages", "shape": "bad if ages else good"},
)
MACHINE_UNKNOWNS = {
    f"model.parameters.{name}": x for name, x in (("fee", 1), ("wear", 0.1), ("p", 0.5))
}


def sample(model=ENGINES, periods=40, paths=60):
    return mdpcli.simulate(mdpcli.solve(model), periods, paths, 1).to_pandas()


def fit(data, model=ENGINES, **section):
    return mdpcli.estimate(model | {"estimate": {"unknowns": STARTS, **section}}, data)


def log_chances(x, data):
    """Rust's model by successive approximation."""
    miles, v = np.arange(30), np.zeros(30)
    reached = np.minimum(miles[:, None] + np.arange(3), 29)
    for _ in range(700):
        later = 0.95 * v[reached] @ [0.3919, 0.5953, 0.0128]
        q = np.column_stack([later - x[1] * miles, np.full(30, later[0] - x[0])])
        v = np.logaddexp(*q.T)
    return special.log_softmax(q, axis=1)[data.mileage, data.action]


def test_every_kind_of_standard_error_against_its_formula():
    data = sample()
    found = fit(data)
    x, steps = np.array(list(found.estimates.values())), np.diag([1e-3, 1e-5])

    def scores(x):
        return np.array(
            [(log_chances(x + s, data) - log_chances(x - s, data)) / (2 * s.sum()) for s in steps]
        )

    assert found.log_likelihood == approx(log_chances(x, data).sum()) and found.observations == 2400
    by_row = scores(x)
    assert by_row.sum(axis=1) @ found.covariance @ by_row.sum(axis=1) < 1e-6
    assert found.covariance == approx(np.linalg.inv(by_row @ by_row.T), rel=1e-4)
    bread = np.linalg.inv(
        [(scores(x - s) - scores(x + s)).sum(axis=1) / (2 * s.sum()) for s in steps]
    )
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
    unknowns = (
        MACHINE_UNKNOWNS
        | {"model.taste_shock": 1}
        | ({} if "beta" in keys else {"model.beta": 0.8})
    )
    section = {"unknowns": unknowns, "likelihood": "full", "data": sample(model)}
    problem = Problem.build(load_config(model | {"estimate": section}))
    settings, coordinates = check_section(problem)
    likelihood, _ = objective_for(problem, coordinates, gather(problem, settings, 5).content)
    x = coordinates.start
    differences = [
        (likelihood.value(x + s) - likelihood.value(x - s)) / 2e-4 for s in 1e-4 * np.eye(len(x))
    ]
    assert likelihood.slopes(x)[0] == approx(differences, rel=1e-4, abs=1e-2)


def test_the_full_likelihood_against_the_transition_matrices():
    data = sample(MACHINE, 30, 100)
    found = fit(data, MACHINE, unknowns=MACHINE_UNKNOWNS, likelihood="full")
    for key, x in found.estimates.items():
        assert abs(x - MACHINE["model"]["parameters"][key[17:]]) < 3 * found.standard_errors[key]
    solution, actions = found.solution, data.action.to_numpy()
    places = [
        data[name].map({x: k for k, x in enumerate(g.tolist())})
        for name, g in solution.grids.items()
    ]
    states = np.ravel_multi_index(places, solution.value.shape)
    shares, total = solution.choice_probabilities.reshape(-1, 4), 0.0
    for action in range(4):
        policy = np.where(shares[:, action] > 0, action, 2)
        rows = np.flatnonzero((actions == action) & (data.period < 29))
        total += np.log(
            solution.mdp.transition_matrix(policy).toarray()[states[rows], states[rows + 1]]
        ).sum()
    assert found.log_likelihood == approx(total + np.log(shares[states, actions]).sum())


def test_probabilities_stay_a_distribution_in_any_order_of_rows(monkeypatch):
    data, unknowns = sample(), STARTS | {"model.increments": [0.3, 0.3, 0.2, 0.2]}
    data = data[data.period != 20]  # a gap breaks the chain
    section = {"unknowns": unknowns, "likelihood": "full", "where": "period > 0"}
    found = fit(data, **section)
    follows = (data.period.diff() == 1).to_numpy()
    rises = (data.mileage - (data.mileage * (1 - data.action)).shift())[follows]
    shares = found.estimates["model.increments"]
    assert shares == approx(np.bincount(rises.astype(int), minlength=4) / len(rises), abs=2e-3)
    assert sum(shares) == approx(1) and found.standard_errors["model.increments"][3] is None
    assert "model.increments[3] is on its bound" in found.warnings[0]
    monkeypatch.setattr(text_parts, "BYTES_AT_ONCE", 5000)
    for rows in (data, data.sort_values("period"), data.sample(frac=1, random_state=0)):
        rows.to_csv("d.csv", index=False)
        assert fit("d.csv", **section).log_likelihood == approx(found.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("kind", FITS)
def test_intervals_cover_the_truth(kind):
    z = standardised_errors(kind, 16)
    assert np.abs(z.mean(axis=0)).max() < 3 / np.sqrt(16) and 0.55 < z.std() < 1.45


def test_patience():
    found = mdpcli.estimate(CONFIGS / "patience.yaml")
    assert found.converged and found.warnings == [] and found.observations is None
    assert list(found.estimates.values()) == approx([0.975, 3], rel=1e-4)
    assert list(found.standard_errors.values()) == approx([0.0018, 0.24], rel=0.03)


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
        found = mdpcli.simulate(solution, 1).summary["stationary"]["mileage"]
        return (found["mean"] / 6 - 1) ** 2 + (found["sd"] / 4 - 1) ** 2

    best = optimize.minimize_scalar(objective, (3, 5))
    assert (loose.estimates["model.replacement_cost"], loose.objective) == approx(
        (best.x, best.fun), rel=1e-4
    )
    assert loose.standard_errors == {"model.replacement_cost": None} and loose.covariance is None


def test_bounds_and_unknowns_that_cannot_be_told_apart():
    data = sample()
    bounded = fit(data, unknowns=STARTS | {"model.replacement_cost": {"start": 2, "max": 3}})
    assert bounded.converged and bounded.estimates["model.replacement_cost"] == approx(3)
    assert (
        "on its bound" in bounded.warnings[0] and bounded.standard_errors["model.maintenance_cost"]
    )
    patient = fit(data, unknowns=STARTS | {"model.beta": 0.9})
    assert not patient.converged and "model.beta: `1" in patient.warnings[0]
    unknowns = STARTS | {"model.taste_shock": 1, "model.increments": [0.3, 0.3, 0.4]}
    scaled = fit(data, unknowns=unknowns, likelihood="full")
    assert (
        "model.replacement_cost, model.maintenance_cost and model.taste_shock apart"
        in scaled.warnings[0]
    )
    assert [bool(se) for se in scaled.standard_errors.values()] == [False, False, False, True]
    assert all(scaled.standard_errors["model.increments"])


def test_a_search_slides_along_a_wall_and_leaves_a_plateau():
    data, unknowns = sample(MACHINE), MACHINE_UNKNOWNS | {"model.parameters.wear": 3}
    best = fit(data, MACHINE, unknowns=unknowns | {"model.beta": {"min": 0.01, "max": 0.999}})
    free = fit(data, MACHINE, unknowns=unknowns | {"model.beta": 0.5})  # the best is at the wall
    assert not free.converged and free.log_likelihood == approx(best.log_likelihood, abs=1e-2)
    myopic = config("renewal", size=20, beta=0.8, maintenance_cost=0.05, replacement_cost=4)
    data, unknowns = sample(myopic, 40, 300), STARTS | {"model.beta": {"min": 0.01, "max": 0.99}}
    free = fit(data, myopic, unknowns=STARTS | {"model.beta": 0.9})
    assert free.converged
    assert free.log_likelihood == approx(fit(data, myopic, unknowns=unknowns).log_likelihood)
    saver = config("savings", choice="continuous", wealth={"size": 50})
    beta, target = {"start": 0.6, "min": 0.5, "max": 0.989}, {"value": 3, "se": 0.05}
    found = fit(None, saver, unknowns={"model.beta": beta}, moments={"mean(wealth)": target})
    assert found.converged and found.objective < 1e-6


def test_endings_that_data_do_not_show_bias_nothing():
    mortal = {"model": MACHINE["model"] | {"ends": "wear/3"}}
    data = sample(mortal, 30, 600).rename(columns={"do": "choice"})
    section = {"unknowns": MACHINE_UNKNOWNS, "columns": {"do": "choice"}, "likelihood": "full"}
    found, wear = fit(data, mortal, **section), "model.parameters.wear"
    assert abs(found.estimates[wear] - 0.3) < 3 * found.standard_errors[wear] < 0.1
    assert found.warnings == []


def test_moments_warn_of_codes_for_missing_values():
    data = sample().rename(columns={"action": "replace"})
    data.loc[6, "mileage"] = -99
    found = fit(data, moments=["mean(mileage)", "mean(action)"])
    assert "first with -99 on line 7" in found.warnings[0]


def test_data_that_never_replace_do_not_pass_for_a_fit():
    found = fit(sample().assign(action=0))
    assert found.warnings and list(found.standard_errors.values()) == [None, None]


@pytest.mark.filterwarnings("ignore::pandas.errors.InvalidColumnName")
@pytest.mark.parametrize("kind", ["csv", "dta", "parquet", "xlsx", "npz"])
def test_formats_labels_and_missing_values(kind):
    data = sample(MACHINE, 10, 30)[["age", "shape", "z", "e", "do", "speed"]]
    expected = fit(data[2:], MACHINE, unknowns=MACHINE_UNKNOWNS).log_likelihood
    data = data.rename(columns={"age": "years"}).assign(firm="ours").astype({"years": float})
    data = pd.concat([data, data.assign(firm="theirs", years=99)], ignore_index=True)
    data.loc[0, "years"], data.loc[1, "do"] = np.nan, None
    if kind == "npz":
        np.savez(
            "d.npz",
            **{
                n: np.array(x.tolist(), str if n in ("do", "shape", "firm") else float)
                for n, x in data.items()
            },
        )
    elif kind == "csv":
        data.to_csv("d.csv", sep=";", decimal=",", na_rep=".")
    else:
        name = {"dta": "stata", "xlsx": "excel"}.get(kind, kind)
        getattr(data.astype({"do": "category"}), f"to_{name}")(f"d.{kind}")
    section = {"unknowns": MACHINE_UNKNOWNS, "columns": {"age": "years"}, "where": "firm == ours"}
    found = fit(f"d.{kind}", MACHINE, **section)
    assert found.log_likelihood == approx(expected) and found.observations == 298
    assert "dropped 2 rows with missing values" in found.warnings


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
    example, folder = CONFIGS / "engines.yaml", Path("outputs/engines")
    assert mdp("simulate", example, "--csv", "--out", "fleet", "--no-plots").status == 0
    ran = mdp("estimate", example, "--data", "fleet/simulation.csv", "--json")
    assert ran.status == 0 and ran.json == json.loads((folder / "estimates.json").read_text())
    cost, se = (ran.json[key]["model.replacement_cost"] for key in ("estimates", "standard_errors"))
    assert abs(cost - 10) < 2 * se and "fit.png" in ran.json["files"]
    assert pd.read_csv(folder / "estimates.csv").estimate[0] == approx(cost)
    assert f"replacement\\_cost & ${cost:.4f}$" in (folder / "estimates.tex").read_text()
    assert f"({se:.4f})" in (folder / "estimates.md").read_text()
    swept = mdp("sweep", folder, "--vary", "model.maintenance_cost=0.002,0.004", "--no-plots")
    point = mdpcli.load(folder / "points/maintenance_cost=0.002")
    assert swept.status == 0 and point.problem.config.model.replacement_cost == cost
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
    assert (
        first["standard_errors"] == approx(here.standard_errors) and first["starts_agreeing"] == 3
    )
    again = mdp("estimate", target, "--no-plots", "--json")
    assert again.json["estimates"] == first["estimates"] and again.json["solves"] < 5
    assert "10 of the bootstrap draws were stored" in again.err
    assert first["estimates"] == approx(TRUTH, rel=0.3)
