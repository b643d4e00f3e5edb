"""Works out where a simulation starts, from the setting `simulate.initial`.

Each axis starts at one point or is drawn from a distribution, independently of the others. A *dead
end* is a state from which no policy can be sure always to have a feasible action.

An axis is a Markov shock if it has a transition `matrix`, an IID shock if it has `probs`, and
otherwise a grid. A `Name` is text that a report may replace by the user's label for it, and a
`Phrase` is text that is made of names and plain strings.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from mdpcli.config.messages import matching_key
from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.rows import rescale_rows
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.modelling.fields import standard_spelling
from mdpcli.problems.problem import Problem
from mdpcli.reading.cells import clean_label
from mdpcli.reading.numbers import to_finite
from mdpcli.reporting.labels import Name, Phrase, join_phrases

_KEY = "simulate.initial"
_GROWTH_KEY = "simulate.population_growth"
# Cohorts may differ in size by this power of ten. Far beyond it, the squares of weights overflow.
_MAX_COHORT_DIGITS = 100
# A start outside its grid gets a warning, unless it is within this share of the grid's range from
# the nearer end. That allows for rounding.
_MAX_OVERSHOOT = 0.01
# The search for a misspelt name is slow, so it compares at most this many names.
_MAX_NAMES_SEARCHED = 1000
# Rows of a transition matrix that differ by less than this, relatively, differ only by rounding.
_ROW_TOLERANCE = 1e-12


class Start(NamedTuple):
    """The distribution of the first period's state."""

    states: Array  # the flat indices of the states that can occur, in increasing order
    mass: Array  # the probability of each of those
    marginals: dict[str, Array]  # for each axis, the probability of each of its points
    description: Phrase  # a description, such as "wealth 0.01, income drawn at random"
    warnings: list[str]


class _AxisStart(NamedTuple):
    """How one axis starts."""

    mass: Array  # the probability of each of its points
    description: str  # the point, such as "0.01", or how it is drawn, such as "drawn at random"
    is_drawn: bool
    warning: str | None = None


def start_of(problem: Problem, settings: SimulateSettings) -> Start:
    """Return the start that `settings.initial` asks for, with defaults for the other axes."""
    space = problem.space
    starts = {axis.name: _default_start(problem, axis) for axis in space.axes}
    with problem.config.source.errors_with_line_numbers():
        _check_against_horizon(settings, problem.config.model.horizon)
        requested = _requested_starts(problem, settings)
        starts.update(requested)
        is_dead = problem.dead_end_mask(date=0)
        if is_dead is not None:
            defaulted = [axis for axis in space.axes if axis.name not in requested]
            movable = [axis for axis in defaulted if not axis.is_shock]
            starts.update(_move_off_dead_ends(space, starts, movable, space.unflatten(is_dead)))

    marginals = {name: start.mass for name, start in starts.items()}
    # The possible states are all combinations of the possible points of each axis. The axes are
    # independent, so a state's probability is the product of its points' probabilities.
    supports = [np.flatnonzero(marginal) for marginal in marginals.values()]
    states = space.state_at(np.ix_(*supports)).ravel()
    probabilities = [marginal[marginal > 0] for marginal in marginals.values()]
    mass = reduce(np.multiply.outer, probabilities).ravel()
    order = np.argsort(states)
    warnings = [start.warning for start in requested.values() if start.warning]
    return Start(states[order], mass[order], marginals, _describe(starts), warnings)


def _check_against_horizon(settings: SimulateSettings, horizon: int | None) -> None:
    if not horizon:
        if settings.population_growth != 0:
            message = "this weights the ages of a model with a `horizon`; add one, or delete it"
            raise InputError(message, _GROWTH_KEY)
        return
    if horizon * abs(np.log10(1 + settings.population_growth)) > _MAX_COHORT_DIGITS:
        message = f"is too far from 0 for a horizon of {horizon}; write 1% a period as 0.01"
        raise InputError(message, _GROWTH_KEY)
    if settings.initial == "stationary":
        message = "a model with a horizon has no stationary distribution; name a state"
        raise InputError(message, _KEY)
    if settings.burn_in >= horizon:
        raise InputError(f"must be below the horizon of {horizon}", "simulate.burn_in")


def _default_start(problem: Problem, axis: Axis) -> _AxisStart:
    """Start an axis at its default point, or draw it if it is a shock without memory.

    The shock is drawn only if there is a horizon or the process may end. In a short life the
    first period affects the averages, and in an infinite one it does not.
    """
    is_finite_lived = problem.config.model.horizon or problem.operator.may_end
    if is_finite_lived and _is_memoryless(axis):
        return _start_stationary(axis)
    return _start_at(axis, axis.start)


def _is_memoryless(axis: Axis) -> bool:
    """Return whether an axis is a random shock whose next value does not depend on its last."""
    if len(axis.values) == 1:
        return False
    if axis.matrix is not None:
        return np.allclose(axis.matrix, axis.matrix[0], rtol=_ROW_TOLERANCE, atol=0)
    return axis.probs is not None


def _requested_starts(problem: Problem, settings: SimulateSettings) -> dict[str, _AxisStart]:
    """Return the start of each axis that `settings.initial` names."""
    if isinstance(settings.initial, str):  # a single word, such as `stationary`, names no axis
        return {}
    state_axes = {axis.name: axis for axis in problem.space.axes}
    # If a state is drawn from a shock of the same name, as a wage offer is, use the shock. It has
    # the same points, and also their probabilities.
    shocks = {axis.name: axis for axis in problem.primitives.other_shocks}
    starts = {}
    for key, setting in settings.initial.items():
        name = matching_key(state_axes, key)
        if name is None:
            raise InputError(f"unknown axis; {suggest(key, state_axes)}", f"{_KEY}.{key}")
        try:
            axis = shocks.get(name, state_axes[name])
            starts[name] = _read_start(axis, setting)
        except ValueError as error:
            raise InputError(str(error), f"{_KEY}.{name}") from None
    return starts


def _read_start(axis: Axis, setting: object) -> _AxisStart:
    """Interpret the setting for one axis. A mistake raises a ValueError, in the user's terms."""
    if isinstance(setting, Mapping):
        return _start_with_probabilities(axis, setting)
    is_name_of_point = not axis.is_numeric and setting in axis.values.tolist()
    if standard_spelling(str(setting)) == "stationary" and not is_name_of_point:
        return _start_stationary(axis)
    if axis.is_numeric:
        return _start_near(axis, to_finite(setting))
    return _start_at_name(axis, setting)


def _start_at(axis: Axis, index: int) -> _AxisStart:
    mass = np.zeros(len(axis.values))
    mass[index] = 1.0
    point = axis.label(index) if axis.is_numeric else Name(axis.label(index))
    return _AxisStart(mass, point, is_drawn=False)


def _start_near(axis: Axis, value: float) -> _AxisStart:
    """Start at the grid point nearest to a value, with a warning if that is beyond the grid."""
    index = axis.nearest(value)
    start = _start_at(axis, index)
    low = axis.values.min()
    high = axis.values.max()
    distance_outside = max(low - value, value - high)  # negative inside the grid
    if distance_outside <= _MAX_OVERSHOOT * (high - low):
        return start
    warning = f"{axis.name} {value:g} is outside its grid, so paths start at {axis.label(index)}"
    return start._replace(warning=warning)


def _start_at_name(axis: Axis, setting: object) -> _AxisStart:
    names = axis.values.tolist()
    name = clean_label(str(setting))
    if name not in names:
        suggestion = suggest(name, names[:_MAX_NAMES_SEARCHED])
        raise ValueError(f"{quoted(setting)} is not a state; {suggestion}")
    return _start_at(axis, names.index(name))


def _start_with_probabilities(axis: Axis, setting: Mapping[str, object]) -> _AxisStart:
    """Draw an axis as a setting like `{probs: [0.5, 0.5]}` says."""
    keys = [standard_spelling(key) for key in setting]
    probs = next(iter(setting.values()), None)
    if keys != ["probs"] or not isinstance(probs, list):
        raise ValueError("give a value, `stationary`, or a list like {probs: [0.5, 0.5]}")
    if len(probs) != len(axis.values):
        raise ValueError(
            f"there are {len(probs):,} `probs` for its {len(axis.values):,} points; match them"
        )
    given = np.array([to_finite(probability) for probability in probs])
    mass, rescaling_note = rescale_rows(given)  # which makes them sum to exactly one
    warning = f"{_KEY}.{axis.name}: {rescaling_note}" if rescaling_note else None
    return _AxisStart(mass, "drawn with the given probabilities", is_drawn=True, warning=warning)


def _start_stationary(axis: Axis) -> _AxisStart:
    """Draw a shock from its stationary distribution."""
    from mdpcli.engine.markov.long_run import long_run

    if axis.probs is not None:
        return _AxisStart(axis.probs, "drawn at random", is_drawn=True)
    if axis.matrix is None:
        raise ValueError(
            f"{axis.name} is not a shock, so it has no stationary distribution of its own; "
            "give a value or {probs}"
        )
    # `long_run` takes shocks beside a grid, and sparse transition probabilities on that grid. So
    # present this one chain as a grid with no shocks.
    point_count = len(axis.values)
    no_shocks = Shocks(points=point_count, matrices=[])
    transitions = Lottery.from_table(np.arange(point_count), axis.matrix)
    first_mass = _start_at(axis, axis.start).mass
    limit = long_run(no_shocks, transitions, first_mass)
    if len(limit.weights) > 1:  # there is a weight for each recurrent class
        raise ValueError(f"{axis.name} has several stationary distributions; give {{probs}}")
    return _AxisStart(limit.mass, "drawn as in the long run", is_drawn=True)


def _move_off_dead_ends(
    space: Space, starts: Mapping[str, _AxisStart], movable: list[Axis], is_dead: Array
) -> dict[str, _AxisStart]:
    """Return new starts for the `movable` axes, if `starts` could begin at a dead end.

    The movable axes go to the first combination of their points that is not a dead end, however the
    other axes are drawn. `is_dead` is shaped by the axes.
    """
    supports = [np.flatnonzero(start.mass) for start in starts.values()]
    is_dead_at_start = is_dead[np.ix_(*supports)]
    if not is_dead_at_start.any():
        return {}

    candidates = []  # for each axis, the indices at which it could start
    fixed_dimensions = []
    for dimension, axis in enumerate(space.axes):
        if axis in movable:
            candidates.append(np.arange(len(axis.values)))
        else:
            candidates.append(supports[dimension])
            fixed_dimensions.append(dimension)
    # For each combination of the movable axes' points: whether starting there risks a dead end.
    is_risky = is_dead[np.ix_(*candidates)].any(axis=tuple(fixed_dimensions))
    if is_risky.all():
        state = space.describe(_first_dead_state(space, supports, is_dead_at_start))
        raise InputError(f"{state} is a dead end; start somewhere else", _KEY)
    first_safe = np.argwhere(~is_risky)[0]
    return {
        axis.name: _start_at(axis, index) for axis, index in zip(movable, first_safe, strict=True)
    }


def _first_dead_state(space: Space, supports: list[Array], is_dead_at_start: Array) -> int:
    """Return the flat index of the first possible start that is a dead end.

    `supports` holds each axis's possible indices, and `is_dead_at_start` has a dimension for each.
    """
    positions = np.argwhere(is_dead_at_start)[0]
    indices = [support[position] for support, position in zip(supports, positions, strict=True)]
    return int(space.state_at(indices))


def _describe(starts: Mapping[str, _AxisStart]) -> Phrase:
    """Describe a start. Axes that are drawn alike go together, as in "a and b drawn at random"."""
    groups: list[list[str]] = []
    drawn_groups: dict[object, list[str]] = {}  # by their description
    for name, start in starts.items():
        if start.is_drawn and start.description in drawn_groups:
            drawn_groups[start.description].append(name)
            continue
        group = [name]
        groups.append(group)
        if start.is_drawn:
            drawn_groups[start.description] = group

    clauses = []
    for group in groups:
        subject = join_phrases(" and ", map(Name, group))
        clauses.append(Phrase(subject, " ", starts[group[0]].description))
    return join_phrases(", ", clauses)
