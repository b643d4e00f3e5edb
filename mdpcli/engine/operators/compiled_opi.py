"""Many rounds of a greedy step and some policy steps, without coming back to Python.

On a thousand states Python's part of a round costs twice what the kernels do. A compiled run proves
nothing: it leaves a continuation value, which the algorithm's own loop goes on from and certifies.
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

_FEWEST_STEPS, _MOST_STEPS = 8, 200


class OpiRounds(NamedTuple):
    continuation: Array
    policy: Array  # the last that was followed
    rounds: Array  # (round, 3): the least and the most change in the continuation value, max |Tv|
    policy_steps: int


class _Workspace(NamedTuple):
    continuation: Array  # the future, value and policy of `SearchArrays`, flat
    value: Array
    policy: Array
    held: Array  # the policy before
    image: Array
    residual: Array
    buffers: Array
    double: tuple[ShockMatrices, Array]  # with its scratch
    single: tuple[ShockMatrices, Array]
    stack: Stack


def _search_arguments(payoff: Any, arrays: Any, work: _Workspace) -> Any:
    return payoff, arrays, 0, len(arrays.value), work.stack


def _average_arguments(work: _Workspace) -> Any:
    packed, scratch = work.double
    return 0, packed.points, packed, work.value, work.image, scratch


def _follow_arguments(work: _Workspace, beta: float, steps: int) -> Any:
    (packed, scratch), b = work.single, work.residual
    return (
        0,
        packed.points,
        (0, steps),
        packed,
        work.policy,
        None,
        None,
        beta,
        b,
        b,
        work.buffers,
        scratch,
    )


# The same functions give the arguments to `address_of` and to `call_at`, so the types agree.
_for_search, _for_average = inlined(_search_arguments), inlined(_average_arguments)
_for_follow = inlined(_follow_arguments)


@kernel
def _run(
    addresses: tuple[int, int, int],
    payoff: Any,
    arrays: Any,
    work: _Workspace,
    steps: int,
    enough: float,
    rounds: Array,
) -> tuple[int, int]:
    continuation, image, residual, buffers = (
        work.continuation,
        work.image,
        work.residual,
        work.buffers,
    )
    value, policy, held = work.value, work.policy, work.held
    taken, last, expected = 0, 0.0, np.inf
    for number in range(len(rounds)):
        call_at(addresses[0], _for_search(payoff, arrays, work))
        call_at(addresses[1], _for_average(work))
        changes, (low, high, least, most) = 0, extremes(image, continuation)
        for i in range(len(policy)):
            changes += policy[i] != held[i]
            held[i] = policy[i]
        width, middle = high - low, (low + high) / 2
        if not 0 < width < np.inf or (not changes and width <= min(enough, last / 5)):
            return number, taken
        sizes, last = extremes(value, value), width
        rounds[number, 0], rounds[number, 1], rounds[number, 2] = (
            low,
            high,
            max(-sizes[2], sizes[3]),
        )
        # Take fewer steps while the policy is what holds progress back, and more if it is not.
        if width > 8 * expected:
            steps = max(_FEWEST_STEPS, 2 * steps // 3)
        elif width < 1.5 * expected < np.inf:
            steps = min(_MOST_STEPS, 3 * steps // 2)
        for i in range(len(image)):
            residual[i] = (image[i] - continuation[i] - middle) * (1 / width)
        call_at(addresses[2], _for_follow(work, arrays.beta, steps))
        taken, correction = taken + steps, buffers[(steps - 1) % 2]
        left = extremes(correction, buffers[steps % 2])
        expected, shift = width * (left[1] - left[0]), middle - min(max(0.0, least), most)
        for i in range(len(image)):
            continuation[i] += width * correction[i] + shift
    return len(rounds), taken


def compile_opi(search: Callable[..., None]) -> Callable[..., OpiRounds | None]:
    """For the stacked search of one type of payoff."""
    addresses: tuple[int, int, int] | None = None
    is_possible = True

    def compiled_opi(
        payoff: Any, arrays: Any, shocks: Shocks, steps: int, enough: float, most: int
    ) -> OpiRounds | None:
        """From `arrays.future`, until the policy rests and the band's width is `enough`."""
        nonlocal addresses, is_possible
        if not is_possible:
            return None
        size, policy, rounds = shocks.post_states, arrays.policy.ravel(), np.empty((most, 3))
        work = _Workspace(
            arrays.future.ravel(),
            arrays.value.ravel(),
            policy.view(np.uint32),
            np.zeros(len(policy), np.uint32),
            np.empty(size),
            np.empty(size, np.float32),
            np.empty((2, size), np.float32),
            (shocks.packed, scratch_for(shocks.packed)),
            (shocks.packed_single, scratch_for(shocks.packed_single)),
            Stack.for_choices(shocks.points),
        )
        try:
            addresses = addresses or (
                address_of(search, *_search_arguments(payoff, arrays, work)),
                address_of(average, *_average_arguments(work)),
                address_of(take_policy_steps, *_follow_arguments(work, arrays.beta, steps)),
            )
            count, taken = _run(addresses, payoff, arrays, work, steps, enough, rounds)
        except Exception:  # calls by address lean on numba's private parts, and only save time
            is_possible = False
            return None
        return OpiRounds(work.continuation, policy, rounds[:count], taken)

    return compiled_opi
