import gc
import json
import os
from dataclasses import dataclass

import pytest

# As the command does for itself. These come before NumPy and numba are imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000)
# Otherwise each of the tests' processes would compile the whole package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MDP_DEBUG", "1")  # so that a fault is a traceback, not a message


@pytest.fixture(autouse=True, scope="session")
def _quick_session():
    from mdpcli.engine.runtime import threads

    threads._TURNS_BEFORE_SLEEP //= 30  # the core that a thread spins on is another worker's
    gc.freeze()
    yield
    gc.freeze()  # so that compiled code is not searched for garbage on the way out


def _only_work_out_ticks(axis, *_):
    axis.get_major_formatter().format_ticks(axis.get_majorticklocs())


@pytest.fixture(autouse=True)
def _rough_figures(request, monkeypatch):
    """Margins and ticks take most of a figure's time, so only marked tests fit and paint them."""
    from mdpcli.reporting import drawing

    monkeypatch.setitem(drawing._STYLE, "savefig.dpi", 30)
    if not request.node.get_closest_marker("laid_out"):
        figure = drawing.Figure
        monkeypatch.setattr(drawing, "Figure", lambda **given: figure(**given | {"layout": None}))
        monkeypatch.setitem(drawing._STYLE, "axes.titley", 1)
        monkeypatch.setattr("matplotlib.axis.Axis.draw", _only_work_out_ticks)


@pytest.fixture
def eager_planner(monkeypatch):
    """Make the planner use its rules even on a model too small for them to pay."""
    from mdpcli.engine.formulas import cases, linear_factors
    from mdpcli.engine.planner import branches, costs

    monkeypatch.setattr(branches, "_MAX_VALUES_OF_A_SWITCH", 2)  # the grids here are short too
    monkeypatch.setattr(cases, "_MIN_PLACES", 0)
    monkeypatch.setattr(cases, "_MIN_PLACES_FOR_A_CASE", 1)
    monkeypatch.setattr(linear_factors, "_MIN_ENTRIES", 0)
    for name in ("STEP", "BRANCH", "PLANNING", "COMPARISON", "SORTING"):
        monkeypatch.setattr(costs, name, 0.0)
    monkeypatch.setattr(costs, "MONOTONE_POINT", 0.5)
    monkeypatch.setattr(costs, "MONOTONE_CHOICE", 0.5)


@pytest.fixture
def mdp(capsys):
    """Run the command in this process."""
    from mdpcli.cli.app import run

    def invoke(*arguments):
        status = run([str(argument) for argument in arguments])
        return Ran(status, *capsys.readouterr())

    return invoke
