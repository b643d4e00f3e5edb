"""Parameters and horizons as formulas, grids that are even in logs, and the first date."""

import pickle

import numpy as np
import pytest
from pytest import approx
from support import config

import mdpcli
from mdpcli.checking import changes
from mdpcli.config.loading import load_config
from mdpcli.modelling.grids import Grid

SAVER = {
    "beta": 0.9,
    "parameters": {
        "gamma": "1/ies",
        "R": "1 + rate",
        "ies": 0.5,
        "rate": "premium/2",
        "premium": 0.1,
    },
    "states": {"a": {"min": 0, "max": 6, "size": 12, "log_shift": 1}},
    "shocks": {"z": {"values": [0.5, 1.5], "matrix": [[0.8, 0.2], [0.3, 0.7]]}},
    "actions": {"saving": "a"},
    "reward": "crra(R*a + z - saving, gamma)",
    "next": {"a": "saving"},
}


def saver(more=None, **keys):
    return config("custom", **SAVER | {"parameters": SAVER["parameters"] | (more or {})} | keys)


def value_with(gamma=2, R=1.05, **keys):
    return mdpcli.solve(saver(parameters={"gamma": gamma, "R": R}, **keys)).value


def test_derived_parameters_follow_their_base_however_it_is_set():
    solution = mdpcli.solve(saver())
    assert not any("no formula uses" in warning for warning in solution.warnings)
    np.testing.assert_array_equal(solution.value, value_with())
    change = {"model.parameters.ies": 0.25}
    for target in (
        saver(),
        solution.mdp,
        pickle.loads(pickle.dumps(solution)).mdp,
        solution.save("r"),
    ):
        np.testing.assert_array_equal(mdpcli.solve(target, overrides=change).value, value_with(4))
    assert load_config("r").key == solution.key
    replaced = mdpcli.solve(saver(), overrides={"model.parameters.gamma": 3})
    np.testing.assert_array_equal(replaced.value, value_with(3))


def test_a_horizon_and_a_discount_may_be_used_and_derived():
    keys = {"horizon": "last - first", "beta": "1/(1 + patience)"}
    more = {"last": 24, "first": 20, "patience": 0.25, "R": "1/beta", "ies": "2/horizon"}
    solution = mdpcli.solve(saver(more, **keys))
    np.testing.assert_array_equal(solution.value, value_with(2, 1.25, beta=0.8, horizon=4))
    longer = mdpcli.solve(solution.save("r"), overrides={"model.parameters.last": 26})
    assert longer.value == approx(value_with(3, 1.25, beta=0.8, horizon=6))


def test_searches_move_derived_parameters():
    given = saver(taste_shock=0.05)
    solution = mdpcli.solve(given)
    simulation = mdpcli.simulate(solution, 50, 40, 1)
    unknowns = {"model.parameters.premium": {"start": 0.02, "min": 0, "max": 0.2}}
    fit = mdpcli.estimate(given | {"estimate": {"unknowns": unknowns}}, simulation.to_pandas())
    (estimate,), (error,) = fit.estimates.values(), fit.standard_errors.values()
    assert abs(estimate - 0.1) < 3 * error < 0.05

    mean = simulation.summary["stationary"]["a"]["mean"]
    section = {"unknowns": unknowns, "conditions": {"assets": f"mean(a) == {mean}"}}
    (premium,) = mdpcli.equilibrium(given | {"equilibrium": section}).unknowns.values()
    assert premium == approx(0.1, abs=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (saver({"premium": "R - 1"}), "R: `R` uses `rate`, which uses `premium`, which uses `R`"),
        (saver({"ies": "2*ies"}), "ies: `ies` uses itself"),
        (saver({"R": "1/beta"}, beta="1/R"), "`R` uses `beta`, which uses `R`"),
        (saver({"ies": "horizon"}, horizon="gamma"), "which uses `gamma`"),
        (saver({"rate": "premum/2"}), "rate: .*`premium`"),
        (saver({"rate": "z/2"}), "rate: `z` varies.*under `define`"),
        (saver({"premium": [0.1, 0.2]}, horizon=2), "rate: `premium` varies"),
        (saver({"R": "1/beta"}, beta="0.9*z/2"), "R: `beta` varies"),
        (saver({"ies": 0}), "gamma: `1/ies` is inf"),
        (saver({"premium": "1.2.3"}), "premium: .*not a number"),
        (saver(horizon="5*ies"), r"horizon: `5\*ies` is 2.5; it must be a whole number"),
        (saver(horizon="T"), "horizon: .*parameters only"),
        (saver(states={"a": {"min": 0, "max": 1, "size": 3, "log_shift": 0}}), "give more than 0"),
        (config("savings", wealth={"power": 2, "log_shift": 1}), "both set the spacing"),
    ],
)
def test_each_mistake_is_named_once(given, message):
    with pytest.raises(mdpcli.InputError, match=message) as error:
        mdpcli.solve(given)
    assert len(error.value.mistakes) == 1


def test_a_likelihood_refuses_a_parameter_that_reaches_a_when_through_another():
    given = saver(taste_shock=0.1, actions={"saving": {"grid": "a", "when": "z > R"}})
    given["estimate"] = {"unknowns": {"model.parameters.premium": 0.1}}
    with pytest.raises(mdpcli.InputError, match="a `when` uses `premium`"):
        mdpcli.estimate(given, {"a": [0], "z": [0.5], "saving": [0]})


def test_a_check_does_not_take_the_horizon_for_a_cap():
    given = config(
        "custom",
        beta=0.9,
        horizon="2*T",
        parameters={"T": 3},
        states={"years": "0..T"},
        actions={"work": "0..1"},
        reward="work*years",
        next={"years": "min(years + work, T)"},
    )
    assert "parameters.T" not in str(mdpcli.check(given))
    assert "parameters.T" in str(mdpcli.check(given, overrides={"model.horizon": 6}))


def test_a_log_shift_spaces_the_points_evenly_in_logs():
    assert Grid(min=1, max=1e4, size=5, log_shift=0).axis("x").values.tolist() == [
        10**k for k in range(5)
    ]
    assert Grid(min=-1, max=6, size=4, log_shift=2).axis("x").values.tolist() == [-1, 0, 2, 6]
    built_in = config("savings", wealth={"min": 0, "max": 9, "size": 30, "power": 2})
    points = mdpcli.solve(built_in, overrides={"model.wealth.log_shift": 0.25}).grids["wealth"]
    assert points == approx(np.geomspace(0.25, 9.25, 30) - 0.25, abs=1e-13)


@pytest.mark.parametrize(("low", "shift"), [(0, 0.3), (2, 0), (1, 5), (-1, 40)])
def test_a_check_extends_a_log_grid_and_keeps_its_points(low, shift):
    keys = {"min": low, "max": 20, "size": 15, "log_shift": shift}
    grid = Grid(**keys)
    points = grid.axis("x").values

    def points_after(settings):
        new = {key.removeprefix("x."): value for key, value in settings.items()}
        return Grid(**keys | new).axis("x").values

    higher = points_after(changes.extend_to_top("x", grid, changes.doubled_top(grid)))
    assert higher[:15] == approx(points, abs=1e-9) and higher[-2] < 40 - low <= higher[-1]
    lower = points_after(changes.lower_bottom("x", grid))
    assert lower[-15:] == approx(points, abs=1e-9) and lower[0] < low and (low <= 0 or lower[0] > 0)


def test_a_check_refines_and_widens_a_log_grid():
    grid = {"min": 0, "max": 1.5, "size": 12, "log_shift": 1}
    given = saver(states={"a": grid})
    (finer,) = changes.finer_grids(mdpcli.solve(given).problem, times=2)
    refined = mdpcli.build(saver(states={"a": grid | {"size": 23}})).grids["a"]
    assert finer.settings == {"model.states.a.size": 23}
    np.testing.assert_array_equal(refined[::2], mdpcli.build(given).grids["a"])
    assert mdpcli.check(given, tol=0.1)["write"]["model.states.a.max"] >= 3


def test_the_first_date_moves_figures_and_no_number(mdp):
    figures = {"mine": {"series": "saving", "at": {"date": 22}}}
    output = {"first_date": 20, "figures": figures}
    solution = mdpcli.solve(saver(horizon=4) | {"output": output})
    plain = mdpcli.solve(
        saver(horizon=4)
        | {"output": {"figures": {"mine": {"series": "saving", "at": {"date": 2}}}}}
    )
    assert solution.key == plain.key and not any("figures" in w for w in solution.warnings)
    charts = {chart.name: chart for chart in solution.charts()}
    assert charts["value"].title.endswith("at date 20")
    assert [line.label for line in charts["dates"].panels[0].lines][::3] == ["date 20", "date 23"]
    (mine,), (same,) = charts["mine"].panels, plain.charts()[-1].panels
    assert mine.title == "at date 22"
    np.testing.assert_array_equal(mine.lines[0].y, same.lines[0].y)
    simulated = {chart.name: chart for chart in mdpcli.simulate(solution).charts()}
    for name in ("path", "profiles"):
        assert simulated[name].panels[0].lines[0].x[:4].tolist() == [20, 21, 22, 23]

    folder = plain.save("result")
    assert mdp("simulate", folder, "--set", "output.first_date=1").status == 0
    assert mdpcli.load(folder).summary["first_date"] == 1
