"""What a config can say: each form's meaning, its stored form, and its mistakes."""

import json
import re
import shutil

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import CONFIGS, DATA, INPUTS, config, write

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.problems import footprint

SEARCH = {
    "beta": 0.9,
    "parameters": {"top": 4, "benefit": 1.5, "pay": {"over": "offer", "values": [1, 2, 4]}},
    "states": {"status": ["idle", "employed"], "tenure": "0..top"},
    "shocks": {"offer": ["poor", "fair", "good"]},
    "actions": {"answer": ["no", "yes"]},
    "noise": {"fired": {"dist": "bernoulli", "p": "0.2/(1 + tenure)"}},
    "define": {"works": "answer == yes", "mood": "yes if status == employed else no"},
    "reward": "pay + 0.1*tenure - (status == idle) if works else benefit",
    "next": {
        "status": "employed if works and not fired else idle",
        "tenure": "min(tenure + 1, top)*works",
    },
}


def custom(keys=SEARCH, **changes):
    return config("custom", **keys | changes)


def test_results_use_the_labels(mdp):
    write("search.yaml", json.dumps({**custom(), "simulate": {"initial": {"status": "employed"}}}))
    ran = mdp("simulate", "search.yaml", "--csv", "--out", "o")
    assert ran.status == 0 and "starting from status employed, tenure 0, offer fair" in ran.out
    solution = mdpcli.load("o")
    assert solution.grids["status"].tolist() == ["idle", "employed"]
    assert solution.grids["tenure"].tolist() == [0, 1, 2, 3, 4]
    assert solution.action[0, 0].tolist() == ["no", "yes", "yes"]
    assert (
        "employed,0,fair,yes,yes"
        in (solution.save("p", csv=True).with_name("o") / "simulation.csv").read_text()
    )
    assert set(mdpcli.simulate(solution)["mood"].ravel()) == {"yes", "no"}
    assert mdpcli.evaluate("o", "o/solution.csv").summary["is_optimal"]
    assert load_config("o").key == load_config("search.yaml").key


def test_formulas_in_grids_follow_their_parameters_when_stored_and_swept():
    mdpcli.solve(custom()).save("o")
    assert mdpcli.solve("o", overrides={"model.parameters.top": 2}).value.shape == (2, 3, 3)
    rows = mdpcli.sweep("o", {"model.parameters.top": [1, 3]})
    assert [row["states"] for row in rows] == [12, 24] and "answer_share_yes" in rows[0]


def test_a_count_worked_out_is_whole_on_paper():
    states = {"x": {"min": "-step", "max": "0.3", "size": "0.3/step + 2"}}
    given = config(
        "custom",
        beta=0,
        parameters={"step": 0.1},
        states=states,
        actions={"y": {"grid": "x", "refine": 2}},
        reward=0,
        next={"x": "y"},
    )
    mdp = mdpcli.build(given)
    assert mdp.grids["x"].tolist() == [-0.1, 0, 0.1, 0.2, 0.3] and mdp.action_grid[3] == 0.05


@pytest.mark.parametrize(
    ("shock", "law"),
    [
        ({"dist": "normal", "mean": 1, "sd": 2, "size": 3}, stats.norm(1, 2)),
        ({"dist": "lognormal", "sd_log": 0.2, "size": 12}, stats.lognorm(0.2)),
        ({"dist": "uniform", "min": -1, "max": 3, "size": 3}, stats.uniform(-1, 4)),
        ({"dist": "beta", "a": 2, "b": 5, "size": 3}, stats.beta(2, 5)),
        ({"dist": "beta", "a": 900, "b": 700, "size": 3}, stats.beta(900, 700)),
        ({"dist": "bernoulli", "p": 0.3}, stats.bernoulli(0.3)),
        ({"dist": "binomial", "n": 7, "p": 0.3}, stats.binom(7, 0.3)),
        ({"dist": "binomial", "n": 900, "p": 0.01}, stats.binom(900, 0.01)),
        ({"dist": "poisson", "mean": 2.5}, stats.poisson(2.5)),
        ("1..6", stats.randint(1, 7)),
    ],
)
def test_distributions_have_their_moments(shock, law):
    axis = load_config(config("transient_persistent", transient=shock)).model.transient.axis("e")
    assert [axis.probs @ axis.values**k for k in range(5)] == approx(
        [law.moment(k) for k in range(5)], rel=1e-9
    )


def test_built_in_models_take_ranges_limits_and_distributions():
    def value(name, **keys):
        return mdpcli.solve(config(name, **keys)).value

    assert np.array_equal(value("savings", wealth="0..9"), value("savings", wealth=list(range(10))))
    listed = {"probs": stats.binom.pmf(range(4), 3, 0.4)}
    assert value("inventory", demand={"dist": "binomial", "n": 3, "p": 0.4}) == approx(
        value("inventory", demand=listed)
    )
    for bounded in (False, True):
        solution = mdpcli.solve(
            config("savings", wealth={"max": 1, "size": 30, "bounded": bounded})
        )
        assert ("top grid point" in str(mdpcli.simulate(solution).summary["warnings"])) != bounded


def test_parameters_from_files_travel_and_count_in_the_fingerprint():
    shutil.copy(CONFIGS / "foraging.yaml", ".")
    exact = mdpcli.solve("foraging.yaml").value
    write("areas.csv", "area;chance\nthicket;0,5\nmeadow;0,8\nshore;0,7\n")
    np.save("meal.npy", np.tile([2, 4, 4], (8, 1)))
    files = {
        "model.parameters.luck": {"over": "area", "file": "areas.csv", "column": "chance"},
        "model.parameters.meal": {"over": ["energy", "area"], "file": "meal.npy"},
    }
    solution = mdpcli.solve("foraging.yaml", overrides=files)
    assert np.array_equal(solution.value, exact) and solution.warnings == []
    before = load_config("foraging.yaml", files.items())
    assert [path.name for path in before.files] == ["areas.csv", "meal.npy"]
    key = before.key
    write("areas.csv", "chance\n0.5\n0.8\n0.6\n")
    assert load_config("foraging.yaml", files.items()).key != key


def test_new_keys_at_their_defaults_leave_stored_fingerprints_alone():
    stored = DATA / "format_1" / "custom"
    defaults = {
        "model.dead_ends": "refuse",
        "model.objective": "max",
        "model.states.x.bounded": False,
        "output.average_iid": False,
    }
    assert load_config(stored, defaults.items()).key == str(mdpcli.load(stored)["key"])


def test_the_first_draw_is_drawn():
    summary = mdpcli.simulate(mdpcli.solve(INPUTS / "first_draw.yaml")).summary
    assert summary["by_date"]["e"]["mean"] == approx([0.6] * 3)
    assert summary["start"] == "a 0, e drawn at random"


@pytest.mark.parametrize("horizon", [None, 3])
def test_averaged_results_are_stored_resumed_and_evaluated(horizon, mdp):
    write("c.yaml", json.dumps(custom(horizon=horizon)))
    whole, flags = (
        mdpcli.solve("c.yaml"),
        ("--set", "output.average_iid=true", "--no-plots", "--csv"),
    )
    assert mdp("simulate", "c.yaml", *flags, "--out", "o").status == 0
    averaged = mdpcli.load("o")
    assert averaged.axes == ("status", "tenure") and averaged.value == approx(whole.value.mean(-1))
    with pytest.raises(KeyError, match="average_iid"):
        _ = averaged.policy
    assert np.load("o/distribution.npz")["by_date" if horizon else "stationary"] == approx(
        mdpcli.stationary(whole).sum(-1)
    )
    assert np.array_equal(mdpcli.simulate(averaged)["answer"], mdpcli.simulate(whole)["answer"])
    assert mdpcli.evaluate("c.yaml", "o").summary["is_optimal"]
    assert mdp("evaluate", "o", "--policy", "o", "--json", "--no-plots").json["is_optimal"]
    assert mdp("solve", "o", "--resume", "--no-plots").status == 0
    assert mdpcli.solve("c.yaml", {"initial": "o"}).value == approx(whole.value)


def test_a_result_made_large_by_iid_shocks_is_announced_beforehand(monkeypatch, mdp):
    overrides = {"output.average_iid": False, "output.figures": {}, "model.horizon": 12}
    (warning,) = mdpcli.validate(CONFIGS / "occupations.yaml", overrides=overrides)["warnings"]
    assert "1.15 GB" in warning and "`output.average_iid: true`" in warning
    monkeypatch.setattr(footprint, "_LARGE_RESULT", 500)
    with pytest.warns(UserWarning, match="average_iid"):
        mdpcli.solve(custom())


def test_a_terminal_formula_knows_labels_and_parameters_that_vary():
    solution = mdpcli.solve(custom(horizon=1, terminal={"formula": "pay*(status == employed)"}))
    assert solution.value[1, :, 0].tolist() == [[0, 0, 0], [1, 2, 4]]


def test_formulas_know_the_discount_and_the_horizon():
    keys = {
        "states": {"x": "0..horizon"},
        "actions": {"y": [0]},
        "next": {"x": "x"},
        "define": {"twice": "2*x"},
    }
    given = config(
        "custom", r=1, horizon=2, reward="beta + horizon", terminal={"formula": "twice"}, **keys
    )
    assert mdpcli.solve(given).value[1].tolist() == [2.5, 3.5, 4.5]
    own = {"model.parameters.beta": 7}
    assert mdpcli.solve(given, overrides=own).value[1].tolist() == [9, 10, 11]


def test_a_parameters_rows_are_matched_by_their_axis():
    def solved(axis, rows):
        given = {"over": axis, "file": str(write("p.csv", f"{axis},pay\n{rows}"))}
        return mdpcli.solve(
            custom(
                beta=0,
                reward="pay",
                noise={"fired": {"values": "0..1"}},
                parameters={"top": 2, "pay": given},
            )
        ).value

    assert solved("offer", "good,3\npoor,1\nfair,2\n")[0, 0].tolist() == [1, 2, 3]
    assert solved("tenure", "1,5\n2,6\n0,4\n")[0, :, 0].tolist() == [4, 5, 6]
    with pytest.raises(
        mdpcli.InputError, match=r"line 2: tenure: `1\.0` stands where the model has 0"
    ):
        solved("tenure", "1,5\n2,6\n3,4\n")


def test_round_is_still_a_name():
    given = config(
        "custom",
        beta=0,
        states={"round": "0..3"},
        actions={"y": [0]},
        reward="round(round/2)",
        next={"round": "round"},
    )
    assert mdpcli.solve(given).value.tolist() == [0, 0, 1, 2]


def _noise(**laws):
    return {"noise": SEARCH["noise"] | laws}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reward": "status + 1"}, "reward: labels are not numbers"),
        ({"reward": "answer < yes"}, "have no order"),
        ({"reward": "answer"}, "reward: this is a label"),
        (
            {"reward": "status == yes"},
            "can never be equal: one is employed, idle, and the other yes",
        ),
        ({"reward": "status == 1"}, "and the other a number"),
        ({"reward": "status == employd"}, "did you mean `employed`"),
        (
            {"next": {"status": "1", "tenure": "0"}},
            "next.status: this must give a label of `status`",
        ),
        (
            {"next": {"status": "yes if works else idle", "tenure": "0"}},
            "is not a label of status at .* answer yes",
        ),
        (
            {"actions": {"answer": ["no", "yes", "tenure"]}},
            "the label `tenure` is also in `states`",
        ),
        ({"actions": {"answer": ["no", "yes", "no"]}}, "each only once"),
        (
            {"actions": {"answer": ["no", "yes"], "k": {"grid": "status", "refine": 2}}},
            "has labels",
        ),
        ({"states": {"status": ["idle", "employed"], "tenure": "0..tpo"}}, "did you mean `top`"),
        (
            {"states": {"status": ["idle", "employed"], "tenure": "0..2.5"}},
            "not a range of whole numbers",
        ),
        ({"states": {"status": ["idle", "employed"], "tenure": "0..pay"}}, "`pay` varies"),
        ({"parameters": {"top": 4, "benefit": [1, 2], "pay": 1}}, "by date need a `horizon`"),
        (
            {"parameters": {"top": 4, "benefit": [1, 2], "pay": 1}, "horizon": 3},
            "benefit: it has 2 values, but the horizon has 3 dates",
        ),
        (
            {"parameters": {"top": 4, "benefit": 1, "pay": {"over": "fired", "values": [1]}}},
            "not a state, a shock or an action",
        ),
        (
            _noise(u={"dist": "bernoulli", "p": "tenure/2"}),
            "noise.u: `p` is 1.5 at status idle, tenure 3, offer poor, with the action answer no",
        ),
        (
            _noise(u={"probs": ["tenure/9", 1]}),
            "the sum of `probs` is 1.11111 at status idle, tenure 1",
        ),
        (_noise(u={"dist": "bernoulli", "p": "top"}), "noise.u.p: .* must be at most 1"),
        (_noise(u={"dist": "bernoulli", "p": "u/2"}), "noise.u.p: `u` is this noise itself"),
        (
            _noise(u={"dist": "normal", "sd": 1, "size": "tenure"}),
            "noise.u.size: a formula here may use parameters only",
        ),
        (_noise(u={"dist": "normal", "sd": 1}), "`normal` takes `mean`, `sd`, `size`"),
        ({"ends": "tenure"}, "ends: is not a probability from 0 to 1 at status idle, tenure 2"),
        ({"feasible": "next_status == idle"}, r"`fired` \(through `next_status`\) is noise"),
        ({"feasible": "tenure < 4"}, "no action is feasible .* `dead_ends: avoid`"),
        ({"states": {}, "shocks": {}, "next": {}}, "give a state, or at least a shock"),
        ({"choice": "continuous"}, "choice: this is a key of `savings`.*refine: 20}$"),
        ({"wealth": {"size": 9}}, "wealth: this is a key of `savings`[^;]*; (?!a parameter)"),
        ({"cost": "tenure"}, "`objective: min`"),
        (
            {"parameters": {"top": 4, "benefit": "t/2", "pay": 1}, "horizon": 2},
            "goes under `define`",
        ),
        (
            {"shocks": {"offer": {"dist": "bernoulli", "p": "1/(t + 2)"}}, "horizon": 2},
            "distribution of a `noise`",
        ),
        ({"zeta": 2}, "zeta: unknown key; a parameter goes under `parameters`"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(mdpcli.InputError) as refusal:
        mdpcli.solve(custom(**changes))
    assert re.search(message, str(refusal.value), re.DOTALL)


def test_too_many_outcomes_are_blamed_on_the_noises():
    larger = {"model.parameters.size": 10}
    with pytest.raises(
        mdpcli.InputError, match=r"model.noise: the product of the noises \(wanted_north \d+ × "
    ):
        mdpcli.solve(CONFIGS / "car_rental.yaml", {"search": "full"}, overrides=larger)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({"tenure": "stationary"}, "tenure is not a shock"),
        ({"offer": {"probs": [0.5, 0.5]}}, "2 `probs` for its 3 points"),
        ({"offer": {"probs": [0.5, 0.1, 0.1]}}, "sum to 0.7"),
        ({"status": "idel"}, "did you mean `idle`"),
    ],
)
def test_mistaken_starts_are_named(initial, message):
    with pytest.raises(mdpcli.InputError, match=message):
        mdpcli.validate({**custom(), "simulate": {"initial": initial}})
