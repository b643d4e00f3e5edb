"""Testing on its values whether a reward is concave, when its form proves nothing.

Passing proves nothing either. It only decides between a quick search and a thorough one.
"""

import numpy as np

from mdpcli.engine.planner.continuous.lines import Tables, load_point
from mdpcli.engine.planner.continuous.newton import FEASIBLE, KIND, VALUE, Workspace
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.calls import call_at
from mdpcli.engine.runtime.jit import kernel

# The number of chords that are tried, and of points along each. Together they take about 2 ms.
_CHORDS = 2000
_POINTS_ON_A_CHORD = 33
# A point must lie below the line between its neighbours by this share of their size.
_TOLERANCE = 1e-11


def seems_concave(tables: Tables, shape: tuple[int, ...], work: Workspace) -> bool:
    """Return whether the reward is concave along random chords, and feasible all the way between.

    `shape` is the numbers of rows, choices and points. The chords are the same in every call.
    """
    random = np.random.default_rng(0)
    cells = random.integers(0, shape, (_CHORDS, 3))
    # Each end of a chord lies at some share of each variable's range. Many lie at its limits.
    ends = random.uniform(-0.25, 1.25, (_CHORDS, 2, len(work.lower))).clip(0, 1)
    values = np.empty((_CHORDS, _POINTS_ON_A_CHORD))
    _evaluate_chords(tables, cells, ends, work, values)

    is_feasible = values > -np.inf
    stretches = (np.diff(is_feasible, axis=1, prepend=False) & is_feasible).sum(axis=1)
    before, middle, after = values[:, :-2], values[:, 1:-1], values[:, 2:]
    with np.errstate(invalid="ignore", over="ignore"):
        dips = (before + after) / 2 - middle > _TOLERANCE * (np.abs(before) + np.abs(after))
    return bool(stretches.max() <= 1 and not dips.any())


@kernel
def _evaluate_chords(
    tables: Tables, cells: Array, ends: Array, work: Workspace, values: Array
) -> None:
    """Fill `values` (chords, points on a chord) with the reward, or -inf where it is infeasible."""
    for chord in range(len(cells)):
        load_point(tables, cells[chord, 0], cells[chord, 1], cells[chord, 2], work)
        for step in range(values.shape[1]):
            along = step / (values.shape[1] - 1)
            is_feasible = True
            for variable in range(len(work.lower)):
                lower = work.lower[variable]
                upper = work.upper[variable]
                is_feasible &= lower <= upper
                share = (1 - along) * ends[chord, 0, variable] + along * ends[chord, 1, variable]
                work.inputs[variable] = min(lower + share * (upper - lower), upper)
            call_at(work.address, (work.inputs, work.probe))
            is_feasible &= work.probe[KIND] == FEASIBLE
            values[chord, step] = work.probe[VALUE] if is_feasible else -np.inf
