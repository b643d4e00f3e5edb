"""Where a simulation starts: a distribution over each axis, and so over the states."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from mdpcli.config.messages import matching_key
from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.rows import rescaled
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.modelling.fields import fold
from mdpcli.problems.problem import Problem
from mdpcli.reading.cells import clean_label
from mdpcli.reading.numbers import to_finite

_KEY = "simulate.initial"


class Start(NamedTuple):
    states: Array  # in order
    mass: Array
    marginals: dict[str, Array]
    words: str
    warnings: list[str]


def _nearest(axis: Axis, given: object, warnings: list[str]) -> int:
    if not axis.is_numeric:
        labels, label = axis.values.tolist(), clean_label(str(given))
        if label not in labels:
            raise ValueError(f"{quoted(given)} is not a state; {suggest(label, labels[:1000])}")
        return int(labels.index(label))
    wanted = to_finite(given)
    index = axis.nearest(wanted)
    low, high = axis.values.min(), axis.values.max()
    if max(low - wanted, wanted - high) > 0.01 * (high - low):
        warnings.append(
            f"{axis.name} {wanted:g} is outside its grid, so paths start at {axis.label(index)}"
        )
    return index


def _point(axis: Axis, index: int) -> tuple[Array, str]:
    return 1.0 * (np.arange(len(axis.values)) == index), f"{axis.name} {axis.label(index)}"


def _own_distribution(axis: Axis) -> tuple[Array, str]:
    from mdpcli.engine.markov.long_run import long_run

    if axis.probs is not None:
        return axis.probs, f"{axis.name} drawn at random"
    if axis.matrix is None:
        raise ValueError(
            f"{axis.name} is not a shock, and has none of its own; give a value or {{probs}}"
        )
    count = len(axis.values)
    moves = Lottery.from_table(np.arange(count), axis.matrix)
    found = long_run(Shocks(count), moves, _point(axis, axis.start)[0])
    if len(found.weights) > 1:
        raise ValueError(f"{axis.name} has several stationary distributions; give {{probs}}")
    return found.mass, f"{axis.name} drawn as in the long run"


def _given(axis: Axis, given: object, warnings: list[str]) -> tuple[Array, str]:
    if isinstance(given, Mapping):
        if [fold(key) for key in given] != ["probs"] or not isinstance(
            probs := next(iter(given.values())), list
        ):
            raise ValueError("give a value, `stationary`, or a list like {probs: [0.5, 0.5]}")
        if len(probs) != len(axis.values):
            raise ValueError(
                f"there are {len(probs):,} `probs` for its {len(axis.values):,} points; match them"
            )
        mass, warning = rescaled(np.array([to_finite(p) for p in probs]))
        warnings += [f"{_KEY}.{axis.name}: {warning}"] if warning else []
        return mass, f"{axis.name} drawn with the given probabilities"
    is_label = not axis.is_numeric and given in axis.values.tolist()
    if fold(str(given)) == "stationary" and not is_label:
        return _own_distribution(axis)
    return _point(axis, _nearest(axis, given, warnings))


def _is_memoryless(axis: Axis) -> bool:
    matrix = axis.matrix
    is_iid = axis.probs is not None or (
        matrix is not None and np.allclose(matrix, matrix[0], 1e-12, 0)
    )
    return bool(is_iid and len(axis.values) > 1)


def _clear_of_dead_ends(
    problem: Problem, found: dict[str, tuple[Array, str]], free: list[Axis], dead: Array
) -> None:
    """Move the states that `initial` leaves open to the first point that is no dead end."""
    space = problem.space
    supports = [np.flatnonzero(mass) for mass, _ in found.values()]
    shaped = space.unflatten(dead)
    if not (hit := shaped[np.ix_(*supports)]).any():
        return
    open_to = [
        np.arange(len(a.values)) if a in free else s
        for a, s in zip(space.axes, supports, strict=True)
    ]
    held = tuple(at for at, axis in enumerate(space.axes) if axis not in free)
    risky = shaped[np.ix_(*open_to)].any(axis=held)
    if risky.all():
        place = [support[k] for support, k in zip(supports, np.argwhere(hit)[0], strict=True)]
        state = space.describe(int(space.state_at(place)))
        raise InputError(f"{state} is a dead end; start somewhere else", _KEY)
    for axis, index in zip(free, np.argwhere(~risky)[0], strict=True):
        found[axis.name] = _point(axis, index)


def start_of(problem: Problem, settings: SimulateSettings) -> Start:
    """Axes that `initial` leaves out are at their defaults; but where the first period is part of
    the answer, a shock without memory is drawn."""
    space, horizon, warnings = problem.space, problem.config.model.horizon, list[str]()
    draws = horizon or problem.operator.may_end
    found = {
        a.name: _own_distribution(a) if draws and _is_memoryless(a) else _point(a, a.start)
        for a in space.axes
    }
    chains = {axis.name: axis for axis in (*space.axes, *problem.primitives.other_shocks)}
    free = [axis for axis in space.axes if not axis.is_shock]
    with problem.config.source.locating():
        if horizon and settings.initial == "stationary":
            raise InputError(
                "a model with a horizon has no stationary distribution; name a state", _KEY
            )
        if horizon and settings.burn_in >= horizon:
            raise InputError(f"must be below the horizon of {horizon}", "simulate.burn_in")
        for given, value in ({} if isinstance(settings.initial, str) else settings.initial).items():
            if (name := matching_key(found, given)) is None:
                raise InputError(f"unknown axis; {suggest(given, found)}", f"{_KEY}.{given}")
            try:
                found[name] = _given(chains[name], value, warnings)
            except ValueError as error:
                raise InputError(str(error), f"{_KEY}.{name}") from None
            free = [axis for axis in free if axis.name != name]
        if (dead := problem.dead(0)) is not None:
            _clear_of_dead_ends(problem, found, free, dead)
    marginals = {name: mass for name, (mass, _) in found.items()}
    states = space.state_at(np.ix_(*map(np.flatnonzero, marginals.values()))).ravel()
    mass = reduce(np.multiply.outer, (mass[mass > 0] for mass in marginals.values())).ravel()
    order, told = np.argsort(states), dict[str, list[str]]()
    for name, (_, words) in found.items():  # those drawn alike are told together
        told.setdefault(words.removeprefix(f"{name} ") if "drawn" in words else words, []).append(
            name
        )
    phrases = [
        f"{' and '.join(names)} {how}" if how.startswith("drawn") else how
        for how, names in told.items()
    ]
    return Start(states[order], mass[order], marginals, ", ".join(phrases), warnings)
