"""Maximising a concave objective over a box, under constraints, by nested Newton searches.

Each variable is a *level*. The search at one level tries amounts of its variable, and for each of
them the levels inside it find their own maximum. It takes Newton steps within a *bracket* that is
known to hold the maximum, and bisects where those fail, as they do at a kink.

A *probe* is what is learnt at one point. At a feasible point it is the objective's value, gradient
and Hessian. At an infeasible one it is the value and the gradient of a broken constraint's slack,
which show the way back. When a level has finished, its variable is *eliminated* from the probe.
What is left describes the inner maximum as a function of the outer variables. That is the envelope
theorem, with a multiplier if a constraint binds.

The outermost level may add a `Future`: a concave function that is linear between its *knots*.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import EPSILON, Array
from mdpcli.engine.runtime.calls import address_of, call_at
from mdpcli.engine.runtime.jit import expanded, inlined, kernel, unsigned

# The places in a probe. The gradient is followed by the Hessian, row by row.
KIND = 0
VALUE = 1
GRADIENT = 2
# The kinds of probe. A maximum often lies on a constraint, so a search that has broken one looks
# just inside it. But the reward is extreme at an edge of its domain, which is better left alone.
FEASIBLE = 1.0
BROKEN = 0.0
OUTSIDE_THE_DOMAIN = -1.0

# The two ends of a bracket.
_LOW = 0
_HIGH = 1
# The places in a level's row of `Workspace.progress`, after the amounts at the bracket's two ends.
_IS_TRIED = 2  # and 3: whether each end has been probed
_LAST_STEP = 4
_STEP_BEFORE = 5
_PROBE_COUNT = 6
_PLACES_OF_PROGRESS = 7

# Tolerances are relative to the amount. Near zero they are relative to this share of its range.
_SMALL_SHARE_OF_RANGE = 1e-3
# A bracket this narrow holds only a few floats.
_NARROWEST_BRACKET = 4 * EPSILON
# A search ends once a Newton step is this small. Near an edge of the domain it is small however far
# the peak is. So the slope must also be too gentle to gain this share of the value over the range.
_NEGLIGIBLE_STEP = 1e-12
_NEGLIGIBLE_GAIN = 1e-8
# Bisection alone needs some 60 probes, so only an objective that is far from concave takes these.
_MAX_PROBES = 300


class Future(NamedTuple):
    knots: Array  # (segments + 1,), rising
    slopes: Array  # (segments,), never rising


class Workspace(NamedTuple):
    """The arrays of a search with n variables. Each thread needs its own."""

    address: int  # of the compiled objective
    inputs: Array  # the n amounts, followed by the objective's columns
    lower: Array  # (n,): the box
    upper: Array
    probe: Array
    progress: Array  # (n, places)
    end_probes: Array  # (n, 2, places): the probe at each end of each level's bracket
    end_amounts: Array  # (n, 2, n): the amounts at which those were made
    normal: Array  # (n,): scratch space
    no_future: Future
    one_segment: Future  # scratch space for callers
    search_address: int = 0  # of `_maximise`

    @classmethod
    def of(cls, address: int, variable_count: int, column_count: int) -> "Workspace":
        probe_size = GRADIENT + variable_count + variable_count**2
        work = cls(
            address=address,
            inputs=np.zeros(variable_count + column_count),
            lower=np.empty(variable_count),
            upper=np.empty(variable_count),
            probe=np.zeros(probe_size),
            progress=np.empty((variable_count, _PLACES_OF_PROGRESS)),
            end_probes=np.empty((variable_count, 2, probe_size)),
            end_amounts=np.empty((variable_count, 2, variable_count)),
            normal=np.empty(variable_count),
            no_future=Future(np.array([-np.inf, np.inf]), np.zeros(1)),
            one_segment=Future(np.array([-np.inf, np.inf]), np.zeros(1)),
        )
        if not _addresses:
            _addresses.append(address_of(_maximise, work, 0, work.no_future, 0))
        return work._replace(search_address=_addresses[0])


_addresses: list[int] = []  # that of `_maximise`, once it is compiled


@inlined
def hessian_place(work: Workspace, row: int, column: int) -> int:
    """Return the place of a second derivative in a probe."""
    return unsigned(GRADIENT + len(work.lower) * (1 + row) + column)


@inlined
def segment_of(knots: Array, amount: float, guess: int) -> int:
    """Return the segment that holds an amount, by walking from a guess. A knot starts a segment."""
    last = len(knots) - 2
    segment = min(guess, last)
    while segment < last and knots[unsigned(segment + 1)] <= amount:
        segment += 1
    while segment > 0 and knots[unsigned(segment)] > amount:
        segment -= 1
    return segment


@inlined
def maximise_within(work: Workspace, outermost: int, future: Future, segment: int) -> None:
    """Maximise over the variables from `outermost` on, starting from their amounts in `inputs`.

    Afterwards `inputs` holds the best amounts, and `probe` the probe there, without the future. It
    is infeasible only if the whole box is. `segment` is a guess at the start's segment.
    """
    call_at(work.search_address, (work, outermost, future, segment))


@kernel
def _maximise(work: Workspace, outermost: int, future: Future, segment: int) -> None:
    count = len(work.lower)
    level = outermost - 1
    while True:
        for inner in range(level + 1, count):
            _start_level(work, inner)
        call_at(work.address, (work.inputs, work.probe))
        # Pass the probe outward, until a level proposes a new amount or all have finished.
        level = count - 1
        while level >= outermost:
            its_future = work.no_future
            its_segment = 0
            if level == outermost:
                segment = segment_of(future.knots, work.inputs[level], segment)
                its_future = future
                its_segment = segment
            if not _advance(work, level, its_future, its_segment):
                break
            level -= 1
        if level < outermost:
            return


@expanded
def _start_level(work: Workspace, level: int) -> None:
    lower = work.lower[level]
    upper = work.upper[level]
    work.inputs[level] = min(max(work.inputs[level], lower), upper)
    work.progress[level, _LOW] = lower
    work.progress[level, _HIGH] = upper
    work.progress[level, _IS_TRIED + _LOW] = 0.0
    work.progress[level, _IS_TRIED + _HIGH] = 0.0
    work.progress[level, _LAST_STEP] = np.inf
    work.progress[level, _STEP_BEFORE] = np.inf
    work.progress[level, _PROBE_COUNT] = 0.0


@expanded
def _advance(work: Workspace, level: int, future: Future, segment: int) -> bool:
    """Use the probe at one level. Return True if it has finished, or else propose a new amount."""
    probe = work.probe
    amount = work.inputs[level]
    lower = work.lower[level]
    upper = work.upper[level]
    is_feasible = probe[KIND] == FEASIBLE
    slope = probe[GRADIENT + level]
    progress = work.progress[level]
    if np.isnan(slope) and not np.isnan(probe[VALUE]):
        # A slope can overflow at an edge of the domain. Turn away from the nearer end.
        slope = np.inf if amount - progress[_LOW] < progress[_HIGH] - amount else -np.inf

    if is_feasible:
        curvature = probe[hessian_place(work, level, level)]
        target = _peak_of_model(amount, slope, curvature, future, segment)
        slope_up = slope + future.slopes[unsigned(segment)]
        slope_down = slope_up
        if segment > 0 and amount == future.knots[unsigned(segment)]:
            slope_down = slope + future.slopes[unsigned(segment - 1)]
    else:
        target = amount - probe[VALUE] / slope  # a concave slack is negative at least up to here
        slope_up = slope
        slope_down = slope
    goes_up = slope_up > 0 and amount < upper
    goes_down = slope_down < 0 and amount > lower
    if not goes_up and not goes_down:
        if is_feasible and lower < amount < upper:
            _eliminate_at_peak(work, level)
        return True

    scale = max(abs(amount), _SMALL_SHARE_OF_RANGE * (upper - lower))
    step = abs(target - amount)
    if is_feasible and step <= _NEGLIGIBLE_STEP * scale:
        gain = (upper - lower) * (slope_up if goes_up else -slope_down)
        if gain <= _NEGLIGIBLE_GAIN * abs(probe[VALUE]) < np.inf:
            _eliminate_at_peak(work, level)
            return True

    end = _LOW if goes_up else _HIGH
    _keep_as_end(work, level, end)
    progress[end] = amount
    if not is_feasible and step < np.inf:
        progress[end] = min(max(target, lower), upper)
    progress[_PROBE_COUNT] += 1
    tolerance = _NARROWEST_BRACKET * scale
    has_two_ends = progress[_IS_TRIED + _LOW] > 0 and progress[_IS_TRIED + _HIGH] > 0
    is_narrow = progress[_HIGH] - progress[_LOW] <= tolerance
    if has_two_ends and (is_narrow or progress[_PROBE_COUNT] >= _MAX_PROBES):
        _close_bracket(work, level)
        return True

    work.inputs[level] = _next_amount(work, level, target, tolerance)
    progress[_STEP_BEFORE] = progress[_LAST_STEP]
    progress[_LAST_STEP] = abs(work.inputs[level] - amount)
    return False


@expanded
def _peak_of_model(
    amount: float, slope: float, curvature: float, future: Future, segment: int
) -> float:
    """Return where a parabola plus the future is highest. This is the Newton step's target."""
    knots, slopes = future
    bend = 0.0 if curvature >= 0 else -curvature
    peak = amount + (slope + slopes[unsigned(segment)]) / bend
    if peak > amount:
        while segment + 1 < len(slopes) and peak > knots[unsigned(segment + 1)]:
            segment += 1
            peak = amount + (slope + slopes[unsigned(segment)]) / bend
            if not peak > knots[unsigned(segment)]:
                return float(knots[unsigned(segment)])
    else:
        while segment > 0 and peak < knots[unsigned(segment)]:
            segment -= 1
            peak = amount + (slope + slopes[unsigned(segment)]) / bend
            if not peak < knots[unsigned(segment + 1)]:
                return float(knots[unsigned(segment + 1)])
    return float(peak)


@expanded
def _next_amount(work: Workspace, level: int, target: float, tolerance: float) -> float:
    """Return the amount to probe next: the target if that is safe, and otherwise the middle."""
    progress = work.progress[level]
    low = progress[_LOW]
    high = progress[_HIGH]
    is_low_tried = progress[_IS_TRIED + _LOW] > 0
    is_high_tried = progress[_IS_TRIED + _HIGH] > 0
    if progress[_PROBE_COUNT] >= _MAX_PROBES or high - low <= tolerance:
        return float(high if is_low_tried else low)  # the end that has not been tried

    # An end that a constraint has set may be where the maximum is, so look just inside it.
    if target >= high and not is_high_tried:
        target = high
    elif target <= low and not is_low_tried:
        target = low
    elif target >= high and work.end_probes[level, _HIGH, KIND] == BROKEN:
        target = high - tolerance / 2
    elif target <= low and work.end_probes[level, _LOW, KIND] == BROKEN:
        target = low + tolerance / 2
    elif not low < target < high:
        return float((low + high) / 2)
    is_slow = abs(target - work.inputs[level]) > progress[_STEP_BEFORE] / 2
    if is_slow and low < target < high:
        return float((low + high) / 2)
    return target


@expanded
def _keep_as_end(work: Workspace, level: int, end: int) -> None:
    work.progress[level, _IS_TRIED + end] = 1.0
    for place in range(len(work.probe)):
        work.end_probes[level, end, place] = work.probe[place]
    for variable in range(len(work.lower)):
        work.end_amounts[level, end, variable] = work.inputs[variable]


@expanded
def _close_bracket(work: Workspace, level: int) -> None:
    """Finish at a kink, at a constraint, or between two constraints that leave no room."""
    ends = work.end_probes[level]
    is_low_feasible = ends[_LOW, KIND] == FEASIBLE
    is_high_feasible = ends[_HIGH, KIND] == FEASIBLE
    is_at_a_kink = is_low_feasible and is_high_feasible
    is_high_better = ends[_HIGH, VALUE] > ends[_LOW, VALUE] if is_at_a_kink else is_high_feasible
    kept = _HIGH if is_high_better else _LOW
    other = _LOW if is_high_better else _HIGH
    for place in range(len(work.probe)):
        work.probe[place] = ends[kept, place]
    for variable in range(len(work.lower)):
        work.inputs[variable] = work.end_amounts[level, kept, variable]
        work.normal[variable] = ends[other, GRADIENT + variable]
        if is_at_a_kink:
            work.normal[variable] -= ends[kept, GRADIENT + variable]

    if not is_low_feasible and not is_high_feasible:
        # Add the multiple of the other slack that cancels this variable.
        distance = work.inputs[level] - work.end_amounts[level, other, level]
        other_slack = ends[other, VALUE] + work.normal[level] * distance
        multiple = -work.probe[GRADIENT + level] / work.normal[level]
        if np.isfinite(multiple * other_slack):
            work.probe[VALUE] = min(0.0, work.probe[VALUE] + multiple * other_slack)
    _eliminate(work, level)


@expanded
def _eliminate_at_peak(work: Workspace, level: int) -> None:
    """Eliminate a variable whose derivative is zero, and stays so as the others move."""
    if level > 0:
        for variable in range(len(work.lower)):
            work.normal[variable] = work.probe[hessian_place(work, level, variable)]
        _eliminate(work, level)


@inlined
def _eliminate(work: Workspace, level: int) -> None:
    """Update the probe for the outer variables, if this one moves along the plane `work.normal`."""
    probe = work.probe
    moves = work.normal  # it is overwritten by how far this variable moves with each outer one
    for outer in range(level):
        moves[outer] = -moves[outer] / moves[level]
        if not np.isfinite(moves[outer] * probe[GRADIENT + level]):
            return
    own = probe[hessian_place(work, level, level)]
    for row in range(level):
        probe[GRADIENT + row] += moves[row] * probe[GRADIENT + level]
        for column in range(level):
            change = moves[row] * probe[hessian_place(work, level, column)]
            change += moves[column] * (probe[hessian_place(work, row, level)] + moves[row] * own)
            probe[hessian_place(work, row, column)] += change
