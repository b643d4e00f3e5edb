"""Many rounds of a greedy step and some policy steps, without coming back to Python.

On a thousand states Python's part of a round costs twice what the kernels do. A sprint proves
nothing: it leaves an outlook, which the algorithm's own loop goes on from and certifies.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.expectation import Mixer, average, follow, scratch_for
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.vectors import extremes
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.calls import address_of, call_at
from mdpcli.engine.runtime.jit import inlined, kernel

_FEWEST_STEPS, _MOST_STEPS = 8, 200


class Sprint(NamedTuple):
    outlook: Array
    policy: Array  # the last that was followed
    rounds: Array  # (round, 3): the least and the most that it moved the outlook, max |Tv|
    policy_steps: int


class _Track(NamedTuple):
    outlook: Array  # the task's future, value and policy, flat
    value: Array
    policy: Array
    held: Array  # the policy before
    image: Array
    residual: Array
    buffers: Array
    exact: tuple[Mixer, Array]  # with its scratch
    rough: tuple[Mixer, Array]
    stacks: tuple[Array, Array]


def _search_arguments(payoff: Any, task: Any, track: _Track) -> Any:
    return payoff, task, 0, len(task.value), track.stacks[0], track.stacks[1]


def _average_arguments(track: _Track) -> Any:
    mixer, scratch = track.exact
    return 0, mixer.points, mixer, track.value, track.image, scratch


def _follow_arguments(track: _Track, beta: float, steps: int) -> Any:
    (mixer, scratch), b = track.rough, track.residual
    return 0, mixer.points, (0, steps), mixer, track.policy, beta, b, b, track.buffers, scratch


# The same functions give the arguments to `address_of` and to `call_at`, so the types agree.
_for_search, _for_average = inlined(_search_arguments), inlined(_average_arguments)
_for_follow = inlined(_follow_arguments)


@kernel
def _run(
    addresses: tuple[int, int, int],
    payoff: Any,
    task: Any,
    track: _Track,
    steps: int,
    enough: float,
    rounds: Array,
) -> tuple[int, int]:
    outlook, image, residual, buffers = track.outlook, track.image, track.residual, track.buffers
    value, policy, held = track.value, track.policy, track.held
    taken, last, expected = 0, 0.0, np.inf
    for number in range(len(rounds)):
        call_at(addresses[0], _for_search(payoff, task, track))
        call_at(addresses[1], _for_average(track))
        changes, (low, high, least, most) = 0, extremes(image, outlook)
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
            residual[i] = (image[i] - outlook[i] - middle) * (1 / width)
        call_at(addresses[2], _for_follow(track, task.beta, steps))
        taken, correction = taken + steps, buffers[(steps - 1) % 2]
        left = extremes(correction, buffers[steps % 2])
        expected, shift = width * (left[1] - left[0]), middle - min(max(0.0, least), most)
        for i in range(len(image)):
            outlook[i] += width * correction[i] + shift
    return len(rounds), taken


def compile_sprint(search: Callable[..., None]) -> Callable[..., Sprint]:
    """For the stacked search of one type of payoff."""
    addresses: list[tuple[int, int, int]] = []

    def sprint(
        payoff: Any, task: Any, shocks: Shocks, steps: int, enough: float, most: int
    ) -> Sprint:
        """From the task's future, until the policy rests and the band's width is `enough`."""
        size, policy, rounds = shocks.positions, task.policy.ravel(), np.empty((most, 3))
        track = _Track(
            task.future.ravel(),
            task.value.ravel(),
            policy.view(np.uint32),
            np.zeros(len(policy), np.uint32),
            np.empty(size),
            np.empty(size, np.float32),
            np.empty((2, size), np.float32),
            (shocks.mixer, scratch_for(shocks.mixer)),
            (shocks.rough_mixer, scratch_for(shocks.rough_mixer)),
            (np.empty((2, shocks.points + 1), np.int32), np.empty(shocks.points)),
        )
        if not addresses:
            addresses.append(
                (
                    address_of(search, *_search_arguments(payoff, task, track)),
                    address_of(average, *_average_arguments(track)),
                    address_of(follow, *_follow_arguments(track, task.beta, steps)),
                )
            )
        count, taken = _run(addresses[0], payoff, task, track, steps, enough, rounds)
        return Sprint(track.outlook, policy, rounds[:count], taken)

    return sprint
