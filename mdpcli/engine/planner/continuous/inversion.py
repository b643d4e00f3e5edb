"""The kernels of the endogenous grid method for any concave reward, by Newton's method.

The objective's variables are the asset, saving, and then the static actions. With the first two
held fixed, `newton` maximises over the rest, and its probe then has the derivatives in those two.
`operators/euler.py` explains the terms.
"""

import numpy as np

from mdpcli.engine.planner.continuous.lines import Tables, load_point
from mdpcli.engine.planner.continuous.newton import (
    FEASIBLE,
    GRADIENT,
    KIND,
    VALUE,
    Workspace,
    hessian_place,
    maximise_within,
)
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import expanded, inlined, kernel

ASSET = 0
SAVING = 1
_FIRST_STATIC = 2

# A search ends at a step of this share of the asset, or near zero of a thousandth of its range.
_NEGLIGIBLE_STEP = 1e-13
_SMALL_SHARE_OF_RANGE = 1e-3
# Bisection alone needs some 60 trials.
_MAX_TRIALS = 200
# A limit that binds may seem broken through rounding. Saving is then moved by this share of itself.
_NUDGE = 1e-12


@inlined
def _probe_at(work: Workspace, asset: float, saving: float) -> None:
    work.inputs[ASSET] = asset
    work.inputs[SAVING] = saving
    maximise_within(work, _FIRST_STATIC, work.no_future, 0)


@kernel
def find_endogenous_points(
    start: int,
    stop: int,
    tables: Tables,
    knots: Array,
    future: Array,
    work: Workspace,
    points: Array,
    is_concave: Array,
) -> None:
    """Fill `points` (rows, knots) for some rows, given the marginal value of saving in that shape.

    `is_concave[0]` is cleared if the marginal cost of saving is seen to rise with the asset.
    """
    for row in range(start, stop):
        load_point(tables, row, 0, 0, work)
        for variable in range(len(work.lower)):
            work.inputs[variable] = (work.lower[variable] + work.upper[variable]) / 2
        guess = work.inputs[ASSET]
        for j in range(len(knots)):
            if j > 1:
                along = (knots[j] - knots[j - 1]) / (knots[j - 1] - knots[j - 2])
                guess += along * (guess - points[row, j - 2])
            guess = _find_asset(work, knots[j], future[row, j], guess, is_concave)
            points[row, j] = guess


@expanded
def _find_asset(
    work: Workspace, saving: float, future: float, guess: float, is_concave: Array
) -> float:
    """Return the asset at which the gain from saving more is zero, or else an end of its range."""
    low = work.lower[ASSET]
    high = work.upper[ASSET]
    floor = _SMALL_SHARE_OF_RANGE * (high - low)
    asset = min(max(guess, low), high)
    last_step = np.inf
    step_before = np.inf
    for _ in range(_MAX_TRIALS):
        _probe_at(work, asset, saving)
        tolerance = _NEGLIGIBLE_STEP * max(abs(asset), floor)
        target = np.nan
        if work.probe[KIND] == FEASIBLE:
            gain = work.probe[GRADIENT + SAVING] + future
            rise = work.probe[hessian_place(work, ASSET, SAVING)]
            if rise < 0 and np.isfinite(work.probe[VALUE]):
                is_concave[0] = False
            target = asset - gain / rise
            is_too_rich = gain > 0
            # Beside an edge of the domain, steps are tiny although the gain is far from zero.
            if abs(target - asset) <= tolerance and abs(gain) <= abs(future) / 2:
                return float(target)
        else:
            is_too_rich = work.probe[GRADIENT + ASSET] < 0
        if is_too_rich:
            high = asset
        else:
            low = asset
        if high - low <= tolerance:
            break
        if not low < target < high or abs(target - asset) > step_before / 2:
            target = (low + high) / 2
        step_before = last_step
        last_step = abs(target - asset)
        asset = target
    return float(asset)


@kernel
def apply_envelope(
    start: int,
    stop: int,
    tables: Tables,
    assets: Array,
    saving: Array,
    work: Workspace,
    slopes: Array,
    statics: Array,
) -> None:
    """Choose the static actions in some rows, given `saving` (rows, points) at the `assets`.

    `statics` (rows, points, actions) gets them, and `slopes` (2, rows, points) gets the reward's
    derivatives in the asset and in saving. Both get NaN where nothing is feasible.
    """
    for row in range(start, stop):
        load_point(tables, row, 0, 0, work)
        for variable in range(len(work.lower)):
            work.inputs[variable] = (work.lower[variable] + work.upper[variable]) / 2
        for i in range(len(assets)):
            amount = saving[row, i]
            for _ in range(2):
                _probe_at(work, assets[i], amount)
                if work.probe[KIND] == FEASIBLE:
                    break
                amount += np.sign(work.probe[GRADIENT + SAVING]) * _NUDGE * (1 + abs(amount))
            blank = 0.0 if work.probe[KIND] == FEASIBLE else np.nan
            slopes[ASSET, row, i] = work.probe[GRADIENT + ASSET] + blank
            slopes[SAVING, row, i] = work.probe[GRADIENT + SAVING] + blank
            for static in range(statics.shape[2]):
                statics[row, i, static] = work.inputs[_FIRST_STATIC + static] + blank
