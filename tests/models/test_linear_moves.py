"""A next state that is linear in one variable and varies by date is solved without listing it."""

import numpy as np
import pytest
from pytest import approx
from support import config

import mdpcli

pytestmark = pytest.mark.usefixtures("eager_planner")
UNLISTED = "linear moves left unlisted"


def saver(move, **keys):
    model = {
        "beta": 0.9,
        "horizon": 3,
        "states": {"x": {"min": 0, "max": 3, "size": 31}},
        "actions": {"s": "x"},
        "noise": {"u": {"values": [0.1, 0.7]}},
        "reward": "crra(0.1 + x - s, 2)",
        "next": {"x": move},
    }
    return config("custom", **model | keys)


@pytest.mark.parametrize(
    ("move", "is_unlisted"),
    [
        ("s*(1 + u*t) + u", True),
        ("max(min(3 - sqrt(s)/u, 2.05), t*u)", True),
        ("(s if u > 0.5 else -s/2) + t", True),
        ("s*u + t*s^2", False),
        ("abs(s - 1)*u + t", False),
        ("u + t*s if s > 1 else 0", False),
        ("min(s*u, t*s + 1)", False),
    ],
)
def test_the_form_is_found_only_where_it_is(move, is_unlisted):
    solution = mdpcli.solve(saver(move))
    assert (UNLISTED in solution.summary["structure"]) == is_unlisted
    assert solution.value == approx(mdpcli.solve(saver(move), {"search": "full"}).value, 1e-13)


def test_a_move_that_is_on_a_grid_point_on_paper_gives_its_neighbours_no_weight():
    mdp = mdpcli.build(saver("0.1*3*s/0.3 + u + 0.1*t - 0.1"))
    assert UNLISTED in mdpcli.solve(mdp).summary["structure"]
    v = np.where(np.arange(31) % 2, -1e30, 0.0)  # both outcomes of u keep the point's parity
    q = mdp.q_factor(v, date=0)[-1]
    assert q[::2] == approx(-1 / (3.1 - np.linspace(0, 3, 16)))


@pytest.mark.parametrize("entries", [2, 4, 100])
def test_dates_are_computed_in_blocks_of_any_length(entries, monkeypatch):
    monkeypatch.setattr("mdpcli.engine.formulas.linear_factors._ENTRIES_AT_ONCE", entries)
    given = saver("R*s + u", parameters={"R": [0.9, 1.2, 0.5]})
    assert mdpcli.solve(given).value == approx(mdpcli.solve(given, {"search": "full"}).value, 1e-13)


def test_a_fault_on_one_date_is_found():
    with pytest.raises(mdpcli.InputError, match=r"is NaN at x 0, date 1, with the action s 0"):
        mdpcli.solve(saver("s*sqrt(u - 0.2*(t == 1))"))


def test_leaving_the_grid_is_reported_as_by_a_full_search():
    given = saver("s + 4*u + t/9")
    (warning,) = mdpcli.solve(given).warnings
    assert [warning] == mdpcli.solve(given, {"search": "full"}).warnings
