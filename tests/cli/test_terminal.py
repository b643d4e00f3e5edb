"""Tables keep their text whole, and fit the terminal."""

import sys

import pytest

from mdpcli.cli.terminal import Terminal


def test_wide_characters_are_not_cut_short(capsys):
    Terminal().table(["状態", "value"], [["失業している", "1.5"]])
    assert "失業している" in capsys.readouterr().out


@pytest.mark.parametrize(("width", "shown"), [(28, ["1.5", "2.5"]), (22, ["1.5"]), (15, [])])
def test_a_narrow_terminal_drops_columns_in_order(capsys, monkeypatch, width, shown):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", str(width))
    headings = ["state", "mean_value", "mean_cost"]
    droppable = ["mean_cost", "mean_value"]
    Terminal().table(headings, [["失業している", "1.5", "2.5"]], droppable=droppable)
    last_line = capsys.readouterr().out.splitlines()[-1]
    assert last_line.split() == ["失業している", *shown]
