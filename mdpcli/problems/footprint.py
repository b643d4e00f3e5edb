"""The memory that a solve will need, estimated before anything is allocated.

The numbers of bytes here are rough counts of the arrays that a solve holds at its peak.

A *pair* is a state-action pair. An *outcome* is one of the post-decision states that an action can
lead to. A *draw* is one joint value of the IID shocks. An *iterate* is an intermediate value
function that `keep_iterates` asks to keep. The setting `refine` makes an action's grid finer, which
multiplies the number of actions by `size.refinement`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mdpcli.config.config import Config
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.engine.markov.lottery import MAX_INDEX
from mdpcli.engine.runtime.memory import format_bytes, require_memory
from mdpcli.errors import InputError, SizeError
from mdpcli.modelling.primitives import Size
from mdpcli.models.shared.model import Model

_BYTES_FOR_A_FLOAT = 8.0
_BYTES_FOR_A_CHAIN_ENTRY = 40.0  # a Markov shock's transition matrix is kept in several layouts
_BYTES_FOR_AN_OUTCOME = 40.0  # for each state, and each outcome of its action beyond the first
_BYTES_FOR_A_PAIR_UNDER_TASTE_SHOCKS = 64.0
_BYTES_FOR_A_Q_FACTOR = 32.0
_BYTES_FOR_AN_EXPECTED_VALUE = 48.0
_BYTES_FOR_A_PAIR_AT_A_DATE = 16.0  # for each table over the pairs that is kept at every date
_BYTES_FOR_A_STATE_AT_A_DATE = 36.0
_BYTES_FOR_A_DATE = 50.0
_BYTES_FOR_A_STATE_IN_AN_ITERATE = 28.0

# In bytes. A larger result is slow to write and to share, so the user is told how to shrink it.
_LARGE_RESULT = 1e9
# A count is an exact integer, which may be too large for a float, so it is capped at this.
_MAX_COUNT = 10**100
# A message would be unreadable with a longer number in it.
_MAX_COUNT_TO_PRINT = 1e18


class _Need(NamedTuple):
    size: float  # in bytes
    remedy: str  # what the user can do to need less


def _as_float(count: int) -> float:
    return float(min(count, _MAX_COUNT))


def _refine_remedy(size: Size) -> str:
    return f"`refine` makes {size.refinement:,.0f} times as many actions, so use a smaller `refine`"


@contextmanager
def naming_refine_in_refusals(model: Model) -> Iterator[None]:
    """If the `with` block raises a `SizeError` and the model uses `refine`, say so in the message.

    The engine cannot say that itself, since it sees only the number of actions.
    """
    try:
        yield
    except SizeError as error:
        size = model.dimensions()
        if size is None or size.refinement == 1:
            raise
        (mistake,) = error.mistakes
        raise InputError(f"{mistake.message}. Here {_refine_remedy(size)}", mistake.key) from None


def _fewer_actions(size: Size) -> str:
    """Return the remedy for a need that grows with the number of actions."""
    if size.refinement == 1:
        return "use smaller grids"
    return f"{_refine_remedy(size)}, or smaller grids"


def _need_for_dates(config: Config, size: Size, date_count: int) -> _Need:
    """Return the need for storing the solution at every date of a horizon."""
    stored_states = _as_float(size.states)
    remedy = "every date is kept: use a shorter `horizon`, or smaller grids"
    if config.output.average_iid:
        stored_states /= _as_float(size.draws)
    elif size.draws > 1:
        remedy += ", or `output.average_iid: true`"
    bytes_per_date = _BYTES_FOR_A_STATE_AT_A_DATE * stored_states + _BYTES_FOR_A_DATE
    return _Need(bytes_per_date * date_count, remedy)


def _needs(config: Config, size: Size) -> list[_Need]:
    """Return each part of the memory that a solve needs."""
    model = config.model
    settings = config.algorithm
    states = _as_float(size.states)
    pairs = states * _as_float(size.actions)
    date_count = model.horizon or 0

    for_states = ALGORITHMS[settings.name].bytes_for_a_state * states
    largest_matrix_entry_count = size.chain**2  # `chain` counts the largest Markov shock's points
    for_states += _BYTES_FOR_A_CHAIN_ENTRY * largest_matrix_entry_count
    for_states += _BYTES_FOR_AN_OUTCOME * states * _as_float(size.outcomes - 1)
    for_models_own_tables = size.extra_bytes
    needs = [
        _Need(for_states, "use smaller grids"),
        _Need(for_models_own_tables, _fewer_actions(size)),
    ]

    if model.taste_scale:
        stored_date_count = 0 if config.output.average_iid else date_count
        bytes_per_pair = (
            _BYTES_FOR_A_PAIR_UNDER_TASTE_SHOCKS + _BYTES_FOR_A_PAIR_AT_A_DATE * stored_date_count
        )
        option = "action"
        if model.taste_action is not None:
            option = f"value of {model.taste_action.name}"
            bytes_per_pair *= 2  # since each probability has an action beside it
        reason = f"taste shocks keep a probability for every state and {option}"
        options = states * _as_float(model.option_count(size.actions))
        needs.append(_Need(bytes_per_pair * options, f"{reason}: {_fewer_actions(size)}"))
    if settings.form == "q_factor":
        bytes_per_pair = _BYTES_FOR_A_Q_FACTOR + _BYTES_FOR_A_PAIR_AT_A_DATE * date_count
        remedy = "that is for the table of Q-factors: use `form: expected_value`, or smaller grids"
        if size.refinement > 1:
            remedy += ", or a smaller `refine`"
        needs.append(_Need(bytes_per_pair * pairs, remedy))
    if date_count:
        needs.append(_need_for_dates(config, size, date_count))
    iterate_count = min(settings.keep_iterates, settings.max_iter)
    for_iterates = _BYTES_FOR_A_STATE_IN_AN_ITERATE * states * iterate_count
    needs.append(_Need(for_iterates, "use a smaller `keep_iterates`"))
    return needs


def bytes_needed(config: Config, size: Size) -> float:
    """Return an estimate of the memory that building and solving the model takes."""
    return sum(need.size for need in _needs(config, size))


def require_room(config: Config, size: Size) -> None:
    """Raise `InputError` if the solve would not fit, with the remedy that would save the most."""
    needs = _needs(config, size)
    if size.states < _MAX_COUNT_TO_PRINT:
        purpose = f"solving {size.states:,} states"
    else:
        purpose = "solving this model"
    largest = max(needs, key=lambda need: need.size)
    require_memory(sum(need.size for need in needs), purpose, largest.remedy, "model")
    if max(size.states, size.actions) > MAX_INDEX:
        message = f"there may be at most {MAX_INDEX:,} states, and as many actions"
        if size.actions > MAX_INDEX:
            message += f"; {_fewer_actions(size)}"
        raise InputError(message, "model")


def require_room_for_expected_values(states: int, actions: int, date_count: int) -> None:
    """Raise `InputError` if a table of expected values by state and action would not fit."""
    bytes_per_pair = _BYTES_FOR_AN_EXPECTED_VALUE + _BYTES_FOR_A_PAIR_AT_A_DATE * date_count
    purpose = f"a table of expected values for {states:,} states by {actions:,} actions"
    total_bytes = bytes_per_pair * states * actions
    require_memory(total_bytes, purpose, "use `form: value`", "algorithm.form")


def size_warnings(config: Config, size: Size) -> list[str]:
    """Return a warning if the result will be large only because it holds every IID draw."""
    if config.output.average_iid:
        return []
    numbers_per_state = size.arrays  # one for each stored array, such as the value and the policy
    if config.model.taste_scale:
        numbers_per_state += config.model.option_count(size.actions)  # the choice probabilities
    if config.model.taste_action is not None:
        numbers_per_state += config.model.taste_action.size  # the conditional policy
    date_count = config.model.horizon or 1
    stored_bytes = _BYTES_FOR_A_FLOAT * numbers_per_state * size.states * date_count
    if stored_bytes <= _LARGE_RESULT:
        return []
    if stored_bytes / size.draws > _LARGE_RESULT:  # it would be large even if it were averaged
        return []
    return [
        f"the result will take about {format_bytes(stored_bytes)}, as it holds all {size.draws:,} "
        "draws of the IID shocks; `output.average_iid: true` stores the mean over them instead"
    ]
