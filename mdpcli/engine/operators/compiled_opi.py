"""Many rounds of optimistic policy iteration, without coming back to Python.

A *round* is a greedy step and some policy steps. On a thousand states, Python's part of a round
costs twice what the kernels do. A compiled run proves nothing: it leaves a continuation value h,
which the algorithm's own loop goes on from and certifies.

The *residual* is the change that a greedy step makes to h, and its *width* is its greatest entry
less its least. The policy steps compute a correction to h from the residual, scaled to a width of
1. That lets them run in single precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.expectation import ShockMatrices, average, scratch_for, take_policy_steps
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.envelope import Stack
from mdpcli.engine.operators.vectors import extremes
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.calls import address_of, call_at
from mdpcli.engine.runtime.jit import inlined, kernel

# The number of policy steps in a round adapts within these limits.
_MIN_STEPS = 8
_MAX_STEPS = 200
# The last policy step predicts the next width. One this many times wider shows that changes of
# policy hold progress back, so that fewer steps will do. One within the second factor shows that
# the policy has nearly settled, so that more steps pay.
_EXCESS_FOR_FEWER_STEPS = 8
_EXCESS_FOR_MORE_STEPS = 1.5
# An unchanged policy counts as settled only if the round has also cut the width by this factor.
_MIN_SHRINKAGE = 5


class OpiRounds(NamedTuple):
    """The result of a compiled run."""

    continuation: Array  # (post_states,)
    policy: Array  # (states,): the last that was followed
    rounds: Array  # (rounds, 3): the least residual, the greatest residual, and max |Tv|
    policy_steps: int  # in all the rounds together


class _Workspace(NamedTuple):
    """The arrays of a run. The first three are flat views of those in `SearchArrays`."""

    h: Array  # (post_states,)
    value: Array  # (states,)
    policy: Array  # (states,)
    last_policy: Array  # (states,): that of the round before
    next_h: Array  # (post_states,): the expectation of `value`
    residual: Array  # (post_states,), centred and scaled, in single precision
    buffers: Array  # (2, post_states): the results of the last two policy steps
    shocks: ShockMatrices
    scratch: Array
    single_shocks: ShockMatrices  # in single precision
    single_scratch: Array
    stack: Stack


class _Addresses(NamedTuple):
    """Where the three kernels of a round are in memory. `runtime/calls.py` says why."""

    search: int
    average: int
    follow: int


def compile_opi(search: Callable[..., None]) -> Callable[..., OpiRounds | None]:
    """Return a function that takes compiled rounds, given the envelope search of one payoff."""
    addresses: _Addresses | None = None
    has_failed = False

    def compiled_opi(
        payoff: Any, arrays: Any, shocks: Shocks, steps: int, target_width: float, max_rounds: int
    ) -> OpiRounds | None:
        """Take rounds until the policy has settled and the width is at most `target_width`.

        `arrays` are `SearchArrays`, whose `future` is the start and is overwritten. The first round
        has `steps` policy steps. The result is None if kernels cannot be called by address.
        """
        nonlocal addresses, has_failed
        if has_failed:
            return None
        work = _workspace_for(arrays, shocks)
        rounds = np.empty((max_rounds, 3))
        try:
            if addresses is None:
                follow_arguments = _follow_arguments(work, arrays.beta, steps)
                addresses = _Addresses(
                    search=address_of(search, *_search_arguments(payoff, arrays, work)),
                    average=address_of(average, *_average_arguments(work)),
                    follow=address_of(take_policy_steps, *follow_arguments),
                )
            round_count, step_count = _take_rounds(
                addresses, payoff, arrays, work, steps, target_width, rounds
            )
        except Exception:  # calls by address lean on numba's private parts, and only save time
            has_failed = True
            return None
        return OpiRounds(work.h, arrays.policy.ravel(), rounds[:round_count], step_count)

    return compiled_opi


def _workspace_for(arrays: Any, shocks: Shocks) -> _Workspace:
    return _Workspace(
        h=arrays.future.ravel(),
        value=arrays.value.ravel(),
        policy=arrays.policy.ravel().view(np.uint32),
        last_policy=np.zeros(shocks.states, np.uint32),
        next_h=np.empty(shocks.post_states),
        residual=np.empty(shocks.post_states, np.float32),
        buffers=np.empty((2, shocks.post_states), np.float32),
        shocks=shocks.packed,
        scratch=scratch_for(shocks.packed),
        single_shocks=shocks.packed_single,
        single_scratch=scratch_for(shocks.packed_single),
        stack=Stack.for_choices(shocks.points),
    )


def _search_arguments(payoff: Any, arrays: Any, work: _Workspace) -> Any:
    """Return the arguments with which the search fills `value` and `policy` in every row."""
    return payoff, arrays, 0, len(arrays.value), work.stack


def _average_arguments(work: _Workspace) -> Any:
    """Return the arguments with which `average` fills `next_h` at every grid point."""
    return 0, work.shocks.points, work.shocks, work.value, work.next_h, work.scratch


def _follow_arguments(work: _Workspace, beta: float, steps: int) -> Any:
    """Return the arguments with which `take_policy_steps` computes the correction."""
    return (
        0,
        work.single_shocks.points,
        (0, steps),
        work.single_shocks,
        work.policy,
        None,  # shares
        None,  # tilts
        beta,
        work.residual,  # initial
        work.residual,  # base
        work.buffers,
        work.single_scratch,
    )


# The same functions give the arguments to `address_of` and to `call_at`, so the types agree.
_for_search = inlined(_search_arguments)
_for_average = inlined(_average_arguments)
_for_follow = inlined(_follow_arguments)


@kernel
def _take_rounds(
    addresses: _Addresses,
    payoff: Any,
    arrays: Any,
    work: _Workspace,
    steps: int,
    target_width: float,
    rounds: Array,
) -> tuple[int, int]:
    """Update `work.h`, and fill a row of `rounds` for each round. Return (rounds, policy steps)."""
    h = work.h
    step_count = 0
    last_width = 0.0
    predicted_width = np.inf
    for number in range(len(rounds)):
        # Take a greedy step.
        call_at(addresses.search, _for_search(payoff, arrays, work))
        call_at(addresses.average, _for_average(work))
        low, high, least_h, most_h = extremes(work.next_h, h)
        width = high - low
        middle = (low + high) / 2
        changes = 0
        for i in range(len(work.policy)):
            changes += work.policy[i] != work.last_policy[i]
            work.last_policy[i] = work.policy[i]

        has_settled = changes == 0 and width <= min(target_width, last_width / _MIN_SHRINKAGE)
        if has_settled or not 0 < width < np.inf:
            return number, step_count
        last_width = width
        _, _, least_value, most_value = extremes(work.value, work.value)
        rounds[number, 0] = low
        rounds[number, 1] = high
        rounds[number, 2] = max(-least_value, most_value)

        # Take policy steps on the residual.
        if width > _EXCESS_FOR_FEWER_STEPS * predicted_width:
            steps = max(_MIN_STEPS, 2 * steps // 3)
        elif width < _EXCESS_FOR_MORE_STEPS * predicted_width < np.inf:
            steps = min(_MAX_STEPS, 3 * steps // 2)
        for i in range(len(h)):
            work.residual[i] = (work.next_h[i] - h[i] - middle) * (1 / width)
        call_at(addresses.follow, _for_follow(work, arrays.beta, steps))
        step_count += steps
        correction = work.buffers[(steps - 1) % 2]
        last_low, last_high, _, _ = extremes(correction, work.buffers[steps % 2])
        predicted_width = width * (last_high - last_low)

        # A constant in h does not affect the policy. Taking it out keeps rounding errors small.
        level = min(max(0.0, least_h), most_h)
        shift = middle - level
        for i in range(len(h)):
            h[i] += width * correction[i] + shift
    return len(rounds), step_count
