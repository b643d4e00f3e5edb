"""What is said and drawn of a user's own model, and the figures that users ask for."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import CONFIGS, config, write

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.formatting import format_brief, remove_rounding_noise
from mdpcli.reporting.labels import Name, Phrase, label_chart, name_in_words
from mdpcli.reporting.panels import curves_panel
from mdpcli.reporting.policy_rules import describe_rule
from mdpcli.reporting.summaries import format_value, of_simulation

CODES = {
    "beta": 0.9,
    "parameters": {"pay": {"over": "job", "values": [1, 0.5, 0]}},
    "states": {"skill": "0..4"},
    "shocks": {"luck": {"values": [-1, 0, 1], "probs": [0.25, 0.5, 0.25]}},
    "actions": {"job": "1..3"},
    "reward": "pay*(1 + skill) + 2*luck*(job == 3)",
    "next": {"skill": "min(skill + 1, 4) if job == 2 else max(skill - 1, 0)"},
}
SAVER = """model: {name: savings, horizon: 4, wealth: {size: 12}}
output:
  labels: {wealth: Assets}
  figures:
    mine:
      series: consumption
      %s
"""


def shipped(name, **overrides):
    return mdpcli.solve(CONFIGS / f"{name}.yaml", overrides=overrides)


def panels(result, name):
    return next(chart.panels for chart in result.charts() if chart.name == name)


def test_a_threshold_and_the_value_at_the_start():
    solution = shipped("firm_exit")
    z = solution.grids["z"]
    stays = solution.action == "stay"
    rule, start = solution.summary["answer"]
    low, high = z[~stays].max(), z[stays].min()
    assert rule == f"The best choice is leave for z up to {low:.3g}, and stay from {high:.3g}."
    matrix = solution.problem.space["z"].matrix
    mean = np.linalg.matrix_power(matrix, 4096)[0] @ solution.value
    assert start.endswith(f"the value averages {mean:.7g}.")
    assert panels(solution, "policy")[0].title == f"stay from {high:.3g}"
    assert "choice_at_middle" in solution.summary["findings"]
    gambler = shipped("gambler")
    assert gambler.summary["answer"][-1].endswith(f"30, the value is {gambler.value[29]:.7g}.")


def test_a_bad_start_does_not_lose_the_solution():
    solution = shipped("gambler", **{"simulate.initial": {"nothing": 1}})
    assert not any("Starting" in sentence for sentence in solution.summary["answer"])


def test_regions_over_two_states():
    solution = shipped("career")
    (panel,) = panels(solution, "policy")
    drawn = np.array(panel.surface.regions)[panel.surface.z.astype(int)]
    assert (panel.x_label, panel.y_label) == ("career", "job")
    assert np.array_equal(drawn, solution.action)
    assert solution.summary["answer"][0] == (
        "At job 0 to 4.08: the best move is new_life for career up to 3.88, and new_job from 3.98."
    )
    rental = shipped("car_rental")
    assert np.array_equal(panels(rental, "policy")[0].surface.z, rental.action)


def test_rules_in_any_order_of_values():
    axis = Axis("x", np.array([3.0, 1.0, 2.0, 2.0001]))
    names = ["low", "high"]
    rule = describe_rule(axis, np.array([1, -1, 0, 1]), names, {"x": "Size"})
    assert rule == "none (a dead end) for Size 1, low at 2, and high from 2.0001"
    assert describe_rule(Axis("x", np.arange(9)), np.arange(9) % 2, names, {}) is None
    words = Axis("x", np.array(["a", "b", "c"]))
    assert (
        describe_rule(words, np.array([0, 1, 0]), names, {})
        == "low for x a and c, and high for x b"
    )


def test_steps_and_no_needless_diagonal():
    (panel,) = panels(shipped("moving_rates"), "policy")
    assert {line.style for line in panel.lines} == {"step"}


def test_tied_slices_share_a_line():
    space = Space(Axis("x", np.arange(3)), Axis("z", np.array([-1.0, 3e-17, 1.0])))
    lines = curves_panel(space, np.array([[0, 0, 1]] * 3), "x", "y").lines
    assert [line.label for line in lines] == ["z -1 and 0", "z 1"]


def test_rounding_is_not_printed():
    assert (format_brief(-0.0), format_value(-0.0)) == ("0", "0")
    assert remove_rounding_noise(np.array([3e-15, -1e20, 1e-9, 2.0])).tolist() == [
        0,
        -1e20,
        1e-9,
        2,
    ]
    moments = {"mean": 3e-15, "sd": 1e-16, "quantiles": dict.fromkeys(("0.1", "0.5", "0.9"), -0.0)}
    settings = {"paths": 1, "periods": 1, "seed": 0}
    summary = {
        "stationary": {"x": moments},
        "paths": {"x": moments},
        "settings": settings,
        "start": "",
    }
    assert of_simulation(summary)["tables"][0]["rows"] == [["x", *"00000", "", "0"]]


def test_a_value_that_is_only_the_solvers_error_is_written_as_zero():
    R = [[1, -1], [0, 0]]
    Q = [[[0.5, 0.5], [1, 0]], [[0, 1], [0, 1]]]
    algorithm = {"name": "vfi", "tol": 1e-10, "initial": 1}
    solution = mdpcli.solve(config("table", beta=0.9, R=R, Q=Q), algorithm)
    assert solution.value[1] != 0 and solution.summary["answer"][1].endswith("value 0.")


def test_a_large_table_gets_its_threshold():
    R = np.column_stack([np.arange(20.0), np.full(20, 11.5)])
    solution = mdpcli.solve(config("table", beta=0.5, R=R, Q=np.full((20, 2, 20), 0.05)))
    assert "The best action is 1 for state up to 11, and 0 from 12." in solution.summary["answer"]
    shares = mdpcli.simulate(solution, 5).summary["stationary"]["action"]["shares"]
    assert shares == pytest.approx({"1": 0.6, "0": 0.4})


def test_costs_and_relative_values_are_named_so():
    solution = shipped("queue")
    assert panels(solution, "value")[0].y_label == "relative cost"
    assert mdpcli.simulate(solution, 5).summary["shown"]["reward"] == "cost"


def test_a_life_cycle_shows_each_series_once():
    solution = shipped("custom_life_cycle", **{"model.horizon": 5, "model.states.a.size": 20})
    simulation = mdpcli.simulate(solution, paths=1)
    assert [panel.y_label for panel in panels(simulation, "profiles")] == ["a", "income", "c"]
    assert panels(solution, "defined")[0].x_label == "z"  # income does not depend on assets


@pytest.mark.parametrize(
    ("keys", "averaged"),
    [({}, False), ({"taste_shock": 0.5}, False), ({"horizon": 4, "ends": 0.1}, True)],
)
def test_codes_get_shares_and_no_mean(keys, averaged):
    model = config("custom", **CODES, **keys) | {"output": {"average_iid": averaged}}
    summary = mdpcli.simulate(mdpcli.solve(model), 5).summary
    job = (summary.get("stationary") or summary["all_dates"])["job"]
    assert len(job["shares"]) > 1 and sum(job["shares"].values()) == pytest.approx(1)
    assert sum(int(code) * share for code, share in job["shares"].items()) == pytest.approx(
        job["mean"]
    )
    if averaged:
        dated = summary["by_date"]["job"]
        means = sum(int(code) * np.array(shares) for code, shares in dated["shares"].items())
        assert means == pytest.approx(dated["mean"])
    section = of_simulation(summary)
    assert [row[0] for row in section["tables"][0]["rows"]] == ["skill", "luck", "reward"]
    assert section["answer"][0].startswith("Shares by job: ")


def test_a_number_that_is_computed_with_is_no_code():
    solution = mdpcli.solve(config("custom", **CODES | {"reward": "pay - job/10"}))
    assert not solution.problem.primitives.codes


def test_chosen_figures_show_the_slice_that_was_asked_for():
    solution = mdpcli.solve(write("c.yaml", SAVER % "at: {date: [3, 1], income: 2}"))
    eaten = solution.to_xarray()["consumption"].values
    (panel,) = panels(solution, "mine")
    assert [line.label for line in panel.lines] == ["date 1", "date 3"]
    assert np.array_equal([line.y for line in panel.lines], eaten[[1, 3], :, -1])
    assert panel.title == "at income 1.99"
    solution = mdpcli.solve(write("c.yaml", SAVER % "x: date\n      y: wealth"))
    assert np.array_equal(panels(solution, "mine")[0].surface.z, eaten[:4, :, 2])


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("x: welth", "did you mean `wealth`"),
        ("at: {age: 3}", "is not an axis"),
        ("at: {income: high}", "high"),
        ("at: {income: [1, 2], date: [0, 1]}", "give one value"),
        ("of: movie", "not an option"),
        ("titel: A", "did you mean `title`"),
        ("title: [A]", "text is needed"),
    ],
)
def test_mistakes_have_their_lines_and_cost_no_solve(mdp, line, complaint):
    for command in ("solve", "validate"):
        ran = mdp(command, write("c.yaml", SAVER % line))
        assert ran.status == 2 and complaint in ran.err and "line 7" in ran.err
    assert not list(Path().rglob("*.npz"))


@pytest.mark.parametrize("name", ["a/b", "nul", "Value", "path", "timings"])
def test_a_figure_needs_a_name_that_a_file_can_have(name):
    with pytest.raises(mdpcli.InputError, match="name"):
        mdpcli.validate({"model": "inventory", "output": {"figures": {name: "value"}}})


def test_a_figure_may_have_as_long_a_name_as_a_variable():
    mdpcli.validate({"model": "inventory", "output": {"figures": {"a" * 60: "value"}}})
    with pytest.raises(mdpcli.InputError, match="at most 60 characters"):
        mdpcli.validate({"model": "inventory", "output": {"figures": {"a" * 61: "value"}}})


def test_a_slice_beyond_a_shorter_horizon_is_only_a_warning():
    solution = mdpcli.solve(write("c.yaml", SAVER % "at: {date: [30, 60]}"))
    assert (
        "output.figures.mine: date 30 is outside its range, so it is drawn at 3"
        in solution.warnings
    )
    assert panels(solution, "mine")[0].title == "at income 1, date 3"


def test_labels_replace_names_and_nothing_else():
    line = Line(np.arange(2), np.array(["go", ""]), Phrase(Name("a"), " 0.5 and ", "1"))
    title = Phrase("at ", name_in_words("k_next"), " 2, ", Name("a"), " 1")
    y_label = Phrase("change in ", Name("a"))
    chart = Chart("c", "a chart", [Panel("a b", y_label, [line], title=title)])
    (panel,) = label_chart(chart, {"a": "Assets", "k_next": "K", "go": "Leave", "1": "Code"}).panels
    assert (panel.x_label, panel.y_label) == ("a b", "change in Assets")
    assert panel.title == "at K 2, Assets 1" and panel.lines[0].label == "Assets 0.5 and 1"
    assert panel.lines[0].y.tolist() == ["Leave", ""]
    typo = mdpcli.validate("inventory", overrides={"output.labels": {"stok": "S", "r_star": "R"}})
    assert typo["warnings"] == ["output.labels: nothing is called `stok`; did you mean `stock`?"]


@pytest.mark.laid_out
def test_labels_and_figures_redraw_a_stored_solution(mdp):
    style = ["--set", "output.labels.stock=Boxes", "--set", "output.figures.mine=expected_sales"]
    assert mdp("solve", "inventory", "--out", "o", "--set", "output.plots=svg").status == 0
    seconds = mdpcli.load("o").summary["seconds"]
    ran = mdp("simulate", "o", *style)
    assert ran.status == 0 and "Boxes" in ran.out and not Path("o/previous").exists()
    assert all("Boxes" in Path(f"o/{n}.svg").read_text("utf-8") for n in ("mine", "value", "path"))
    assert mdpcli.load("o").summary["seconds"] == seconds  # it was not solved again
    assert "mine.svg" in json.loads(Path("o/summary.json").read_text())["files"]
    assert mdp("simulate", "o").status == 0
    assert "Boxes" not in Path("o/value.svg").read_text("utf-8")


def test_the_written_config_keeps_them_and_the_key_does_not():
    full = load_config(write("c.yaml", SAVER % "at: {date: [3, 1]}"))
    assert load_config(write("d.yaml", full.written[0])).output == full.output
    assert full.key == load_config(config("savings", horizon=4, wealth={"size": 12})).key


def test_the_likeliest_label_sums_over_the_other_actions():
    keys = {"states": {"x": "0..3"}, "actions": {"c": ["stay", "go"], "n": "0..9"}}
    reward = "(0 if n == 0 else -50) if c == stay else -0.8"
    model = config("custom", beta=0.9, taste_shock=1, reward=reward, next={"x": "x"}, **keys)
    assert "The likeliest c is always go." in mdpcli.solve(model).summary["answer"]
