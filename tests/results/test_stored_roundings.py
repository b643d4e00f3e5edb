"""A stored result that rounding made wrong opens as it is, but is not used again."""

import shutil

import pytest
from support import DATA, INPUTS

import mdpcli


@pytest.mark.parametrize("target", ["o", INPUTS / "fill_to_the_brim.yaml"])
def test_it_is_solved_again(target, mdp):
    shutil.copytree(DATA / "format_1" / "fill_to_the_brim", "o")
    short = mdpcli.load("o")
    assert (short.action[0] + short.grids["x"] < 0.95).any()
    ran = mdp("simulate", target, "--out", "o", "--no-plots")
    assert ran.status == 0 and "rounding had decided" in ran.err
    assert (mdpcli.load("o").action[0] + short.grids["x"] > 0.95).all()
