"""The bars and the ticks of a panel show what its data hold."""

import numpy as np
import pytest
from support import config, write

import mdpcli
from mdpcli.reporting.charts import Chart, Line, Panel, Surface
from mdpcli.reporting.drawing import figure_of


def x_tick_texts(**content):
    figure = figure_of(Chart("chart", "A chart", [Panel("x", "y", **content)]))
    return [label.get_text() for label in figure.axes[0].get_xticklabels()]


def test_the_one_bar_with_mass_is_drawn_among_thousands():
    rows = "".join(f"s{state},stay,s2501,1,1\n" for state in range(8000))
    table = write("t.csv", f"state,action,next_state,probability,reward\n{rows}")
    simulation = mdpcli.simulate(mdpcli.solve(config("table", beta=0.5, file=table)))
    (axes,) = simulation.plot("distribution").axes
    assert axes.dataLim.ymax == pytest.approx(1)


@pytest.mark.parametrize(("count", "shown"), [(20, 20), (21, 11), (40, 20)])
def test_an_axis_shows_up_to_twenty_names(count, shown):
    names = np.array([f"s{index}" for index in range(count)])
    assert len(x_tick_texts(lines=[Line(names, np.ones(count), style="bars")])) == shown


@pytest.mark.parametrize(
    ("x", "texts"), [([10001, 10002], ["10001", "10002"]), ([-3e-17, 1 / 3], ["0", "0.3333"])]
)
def test_the_ticks_of_a_map_have_enough_digits_to_differ(x, texts):
    surface = Surface(np.array(x), np.arange(2), np.eye(2), "z")
    assert x_tick_texts(surface=surface) == texts
