"""What a notebook uses: `plot`, `to_pandas`, `to_xarray` and `_repr_html_`."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import ROOT, config, write

import mdpcli


@pytest.fixture(scope="module")
def stock():
    return mdpcli.solve("inventory", overrides={"output.labels": {"stock": "Boxes"}})


def test_plot_returns_a_figure_to_restyle(stock):
    figure = stock.plot("policy")
    assert isinstance(figure, Figure) and figure.axes[0].get_xlabel() == "Boxes"
    assert np.array_equal(figure.axes[0].lines[0].get_ydata(), stock.action)
    assert figure._repr_png_().startswith(b"\x89PNG")
    both = stock.plot(["value", "order"], title="Mine")
    assert [axes.get_ylabel() for axes in both.axes] == ["value", "order"]
    simulation = mdpcli.simulate(stock, 20)
    assert np.array_equal(
        simulation.plot("order").axes[0].lines[0].get_ydata(), simulation["action"][0]
    )
    assert simulation.plot("distribution").axes[0].get_ylabel() == "probability"


@pytest.mark.parametrize(
    ("name", "keys", "complaint"),
    [
        ("polcy", {}, "did you mean `policy`"),
        ("value", {"x": "date"}, "needs a `horizon`"),
        ("value", {"colour": "red"}, "unknown key"),
        ("value", {"at": {"stock": 3}}, "no axis is left"),
    ],
)
def test_plot_explains_mistakes(stock, name, keys, complaint):
    with pytest.raises(mdpcli.InputError, match=complaint):
        stock.plot(name, **keys)


def test_frames_follow_the_arrays(stock):
    stock.save("o", csv=True)
    frame = mdpcli.load("o").to_pandas()
    pd.testing.assert_frame_equal(frame, pd.read_csv("o/solution.csv"), check_dtype=False)
    frame = stock.to_pandas()
    frame.loc[0, "value"] = -1
    assert stock.value[0] != -1
    simulation = mdpcli.simulate(stock, 4, 3, burn_in=2)
    frame = simulation.to_pandas()
    assert frame[["path", "period"]].values[5].tolist() == [1, 3]
    assert np.array_equal(frame["stock"], simulation["stock"].ravel())
    assert np.array_equal(
        simulation.to_xarray()["reward"].sel(period=2), simulation["reward"][:, 0]
    )


def test_frames_with_dates_and_taste_shocks():
    solution = mdpcli.solve(config("inventory", K=3, horizon=2, taste_shock=1))
    frame, dataset = solution.to_pandas(), solution.to_xarray()
    assert np.array_equal(frame["value"], solution.value.ravel())
    assert frame["date"].tolist() == [0] * 4 + [1] * 4 + [2] * 4
    assert frame["policy"].tolist() == [*solution.policy.ravel(), *[-1] * 4]
    assert frame["action"][8:].isna().all()
    assert dataset["choice_probabilities"].dims == ("date", "stock", "action_grid")
    assert np.array_equal(dataset["choice_probabilities"][:2], solution.choice_probabilities)


@pytest.mark.parametrize("library", ["pandas", "xarray"])
def test_a_missing_library_is_named(stock, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(mdpcli.MDPError, match=f"pip install {library}") as caught:
        getattr(stock, f"to_{library}")()
    assert isinstance(caught.value, ImportError)


def test_results_show_themselves(stock):
    html = stock._repr_html_()
    assert "Order 25 at stock 0" in html and "every value is within" in html
    assert html.count("<img") == 2 and "<html" not in html
    assert "<td>Boxes</td>" in mdpcli.simulate(stock, 5)._repr_html_()
    assert "It is optimal" in mdpcli.evaluate(stock.mdp, stock)._repr_html_()


def test_a_result_without_its_data_still_shows_its_answer():
    table = write("t.csv", "state,action,next_state,probability,reward\n$a$,b,$a$,1,1\n")
    mdpcli.solve(config("table", beta=0.5, file=table)).save("o")
    Path(table).unlink()
    html = mdpcli.load("o")._repr_html_()
    assert "value 2" in html and "could not be drawn" in html and "$a$" not in html


def test_the_notebook_is_stored_without_outputs():
    cells = json.loads((ROOT / "docs/notebook.ipynb").read_text("utf-8"))["cells"]
    assert cells and not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)
