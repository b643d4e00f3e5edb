"""Warnings that probability mass has gathered at an arbitrary end of a grid.

An end is *open*, and an action's grid is *truncated*, if the grid merely stops there and the model
itself has no such limit. Much mass on such an end suggests that a wider grid would change results.

The two functions that warn take a list `dated`, with an entry for each date, or one entry for a
stationary distribution. They warn only of the entry with the most mass on the end.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.markov.weighted import mean
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import Pairs, Primitives

# The mass on each point of an axis, by the name of the axis.
Marginals = Mapping[str, Array]

# A rule of thumb: an end point with less mass than this seldom changes the statistics much.
_MAX_MASS_ON_AN_EDGE = 0.01
# With fewer points every point is an end, so mass there says nothing.
_MIN_POINTS = 3


def edge_warnings(
    axes: Sequence[Axis], dated: Sequence[Marginals], describe_mass: Callable[[int], str]
) -> list[str]:
    """Return a warning for each open end of a state's grid that holds too much mass.

    `describe_mass(k)` names `dated[k]` in a warning, as in "mass at date 3".
    """
    warnings = []
    for axis in axes:
        if len(axis.values) < _MIN_POINTS:
            continue
        open_ends = []  # (index of the point, word for the end, key in the config)
        if axis.open_below:
            open_ends.append((0, "bottom", "min"))
        if axis.open_above:
            open_ends.append((-1, "top", "max"))
        for index, end, key in open_ends:
            shares = np.array([marginals[axis.name][index] for marginals in dated])
            worst = int(shares.argmax())
            if shares[worst] > _MAX_MASS_ON_AN_EDGE:
                warnings.append(
                    f"{shares[worst]:.1%} of the {describe_mass(worst)} is on the {end} grid "
                    f"point of {axis.name} ({axis.label(index)}), so the grid cuts the answer "
                    f"off; move its `{key}` out, or say `bounded: true` if that is a real limit"
                )
    return warnings


def shares_at_action_tops(
    primitives: Primitives, pairs: Pairs, mass: Array, date: int
) -> dict[str, float]:
    """Return, for each truncated action, the share of agents who choose its largest value.

    `mass` is the mass on each of the state-action pairs `pairs`. The share is of those to whom the
    action applies, and is 0 if there are none.
    """
    shares = {}
    for axis in primitives.truncated_actions:
        is_at_top = primitives.value_in(axis.name, pairs.actions) == axis.values[-1]
        weights = mass
        if axis.name in primitives.conditional_series:
            indices = primitives.space.indices(pairs.states)
            weights = mass * primitives.applies(axis.name, indices, pairs.actions, date)
        shares[axis.name] = mean(is_at_top, weights) if weights.any() else 0.0
    return shares


def action_warnings(
    primitives: Primitives,
    dated: Sequence[Mapping[str, float]],
    describe_date: Callable[[int], str],
) -> list[str]:
    """Return a warning for each action whose largest value is chosen too often.

    `dated` holds results of `shares_at_action_tops`. `describe_date(k)` says when `dated[k]`
    applies, as in "at date 3" or "in the long run".
    """
    warnings = []
    for axis in primitives.truncated_actions:
        shares = np.array([shares_at_date[axis.name] for shares_at_date in dated])
        worst = int(shares.argmax())
        is_range = len(axis.values) >= _MIN_POINTS or axis.name in primitives.continuous_components
        if is_range and shares[worst] > _MAX_MASS_ON_AN_EDGE:
            share = f"{shares[worst]:.1%}"
            if axis.name in primitives.conditional_series:
                share += " of those who have the choice"
            warnings.append(
                f"{describe_date(worst)}, {share} choose the top grid point of the "
                f"action {axis.name} ({axis.label(-1)}), so its grid binds and may cut the answer "
                "off; raise that grid's `max`, or say `bounded: true` there if it is a real limit"
            )
    return warnings
