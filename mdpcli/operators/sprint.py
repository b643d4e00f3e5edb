"""Many rounds of a greedy step and some policy steps, without coming back to Python.

On a thousand states Python's part of a round costs twice what the kernels do. A sprint proves
nothing: it leaves an outlook, which the algorithm's own loop goes on from and certifies.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdpcli.markov.mixing import Mixer, average, follow, scratch_for
from mdpcli.markov.shocks import Shocks
from mdpcli.operators.vectors import extremes
from mdpcli.runtime import Array
from mdpcli.runtime.jit import variant

_FEWEST_STEPS, _MOST_STEPS = 8, 200


class Sprint(NamedTuple):
    outlook: Array
    policy: Array  # the last that was followed
    rounds: Array  # (round, 3): the least and the most that it moved the outlook, and max |Tv|
    policy_steps: int


class _Track(NamedTuple):
    mixers: tuple[Mixer, Mixer]  # exact and rough
    scratches: tuple[Array, Array]
    flat: tuple[Array, Array, Array]  # the task's future, value and policy
    image: Array
    held: Array
    corrections: Array  # the residual, and two buffers


def compile_sprint(name: str, search: Callable[..., None]) -> Callable[..., Sprint]:
    """`search` is a kernel that takes a payoff, a task, a range of rows and two stacks."""

    @variant(name)
    def run(
        payoff: Any,
        task: Any,
        stacks: tuple[Array, Array],
        track: _Track,
        steps: int,
        enough: float,
        rounds: Array,
    ) -> tuple[int, int]:
        (outlook, value, policy), image, residual = track.flat, track.image, track.corrections[0]
        (exact, rough), points, taken, last = track.mixers, task.value.shape[1], 0, 0.0
        held, expected = track.held, 0.0
        first: Any = np.int64(0)  # a literal would have each kernel compiled again for it
        for number in range(len(rounds)):
            search(payoff, task, first, len(task.value), stacks[0], stacks[1])
            average(first, points, exact, value, image, track.scratches[0])
            low, high, least, most = extremes(image, outlook)
            changes, level, sizes = 0, min(max(0.0, least), most), extremes(value, value)
            for i in range(len(policy)):
                changes += policy[i] != held[i]
                held[i] = policy[i]
            size = max(-sizes[2], sizes[3])
            width = high - low
            if not 0 < width < np.inf or (not changes and width <= min(enough, last / 5)):
                return number, taken
            rounds[number, 0], rounds[number, 1], rounds[number, 2], last = low, high, size, width
            for i in range(len(image)):
                residual[i] = (image[i] - outlook[i] - (low + high) / 2) * (1 / width)
            # Take fewer steps while the policy is what holds progress back, and more if it is not.
            if number and width > 8 * expected:
                steps = max(_FEWEST_STEPS, 2 * steps // 3)
            elif width < 1.5 * expected:
                steps = min(_MOST_STEPS, 3 * steps // 2)
            buffers, scratch = track.corrections[1:], track.scratches[1]
            follow(
                first,
                points,
                (first, steps),
                rough,
                policy,
                task.beta,
                residual,
                residual,
                buffers,
                scratch,
            )
            taken, correction = taken + steps, buffers[(steps - 1) % 2]
            left = extremes(correction, buffers[steps % 2])
            expected = width * (left[1] - left[0])
            for i in range(len(image)):
                outlook[i] += width * correction[i] + ((low + high) / 2 - level)
        return len(rounds), taken

    def sprint(
        payoff: Any, task: Any, shocks: Shocks, steps: int, enough: float, most: int
    ) -> Sprint:
        """From the task's future, until the policy rests and the band's width is `enough`."""
        outlook, policy, mixers = (
            task.future.ravel(),
            task.policy.ravel(),
            (shocks.mixer, shocks.rough_mixer),
        )
        track = _Track(
            mixers,
            (scratch_for(mixers[0]), scratch_for(mixers[1])),
            (outlook, task.value.ravel(), policy.view(np.uint32)),
            np.empty(len(outlook)),
            np.zeros(len(policy), np.uint32),
            np.empty((3, len(outlook)), np.float32),
        )
        stacks, rounds = (
            (np.empty((2, shocks.points + 1), np.int32), np.empty(shocks.points)),
            np.empty((most, 3)),
        )
        count, taken = run(payoff, task, stacks, track, steps, enough, rounds)
        return Sprint(outlook, policy, rounds[:count], taken)

    return sprint
