"""Where a simulation starts."""

from mdpcli.config.messages import matching_key
from mdpcli.config.settings import SimulateSettings
from mdpcli.engine.markov.space import Axis
from mdpcli.errors import InputError, quoted, suggest
from mdpcli.problems.problem import Problem
from mdpcli.reading.cells import clean_label
from mdpcli.reading.numbers import to_finite

_KEY = "simulate.initial"


def _nearest(axis: Axis, given: object, warnings: list[str]) -> int:
    key = f"{_KEY}.{axis.name}"
    if not axis.is_numeric:
        labels, label = axis.values.tolist(), clean_label(str(given))
        if label not in labels:
            raise InputError(
                f"{quoted(given)} is not a state; {suggest(label, labels[:1000])}", key
            )
        return int(labels.index(label))
    try:
        wanted = to_finite(given)
    except ValueError as error:
        raise InputError(str(error), key) from None
    index = axis.nearest(wanted)
    low, high = axis.values.min(), axis.values.max()
    if max(low - wanted, wanted - high) > 0.01 * (high - low):
        warnings.append(
            f"{axis.name} {wanted:g} is outside its grid, so paths start at {axis.label(index)}"
        )
    return index


def first_state(problem: Problem, settings: SimulateSettings) -> tuple[int, list[str]]:
    """The state that `initial` names, with each other axis at its default, and any warnings."""
    space, horizon = problem.space, problem.config.model.horizon
    indices, warnings = {axis.name: axis.start for axis in space.axes}, list[str]()
    with problem.config.source.locating():
        if horizon and settings.initial == "stationary":
            raise InputError(
                "a model with a horizon has no stationary distribution; name a state", _KEY
            )
        if horizon and settings.burn_in >= horizon:
            raise InputError(f"must be below the horizon of {horizon}", "simulate.burn_in")
        for given, value in ({} if isinstance(settings.initial, str) else settings.initial).items():
            if (name := matching_key(indices, given)) is None:
                raise InputError(f"unknown axis; {suggest(given, indices)}", f"{_KEY}.{given}")
            indices[name] = _nearest(space[name], value, warnings)
    return int(space.state_at(list(indices.values()))), warnings
