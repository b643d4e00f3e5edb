"""Ways to find the best choice j at every grid point i of a row, which is one value of the shocks.

Each search is compiled for one kind of payoff, which is given as two inlined functions.
`line_of(payoff, row)` picks out what one row needs, its *line*. `score(line, i, j, beta, future)`
is the reward of choice j at point i, plus the discounted future.

All the searches take the lowest of equal choices, and none assumes that the future is concave.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.operators.compiled_opi import OpiRounds, compile_opi
from mdpcli.engine.operators.envelope import Stack, compile_envelope
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import unsigned, variant


class SearchArrays(NamedTuple):
    """The input and the outputs of a search."""

    beta: float
    future: Array  # (Markov states, choices)
    draws: int  # the number of rows for each Markov state
    value: Array  # (rows, grid points), to be filled
    policy: Array  # (rows, grid points), to be filled

    @classmethod
    def over(cls, beta: float, shocks: Shocks, future: Array) -> "SearchArrays":
        """Make the arrays for a search at every state."""
        shape = (shocks.rows, shocks.points)
        return cls(
            beta=beta,
            future=np.ascontiguousarray(future),
            draws=len(shocks.draw_probabilities),
            value=np.empty(shape),
            policy=np.empty(shape, np.int32),
        )


class Searches(NamedTuple):
    """The kernels for one kind of payoff. A search takes (payoff, `SearchArrays`, start, stop).

    For `full`, start and stop count states. For `envelope`, they count rows.
    """

    full: Callable[..., None]
    envelope: Callable[..., None]
    rewards: Callable[..., None]
    compiled_opi: Callable[..., OpiRounds | None]


def compile_searches(name: str, line_of: Callable[..., Any], score: Callable[..., Any]) -> Searches:
    """Return the kernels for one kind of payoff. Each is compiled when it is first called."""
    envelope_of_line = compile_envelope(name, score)

    @variant(name)
    def full(payoff: Any, arrays: SearchArrays, start: int, stop: int) -> None:
        """Try every choice, at the states from start to stop."""
        points = arrays.value.shape[1]
        for row in range(start // points, (stop - 1) // points + 1):
            line = line_of(payoff, row)
            future = arrays.future[row // arrays.draws]
            for i in range(max(0, start - row * points), min(points, stop - row * points)):
                best = -np.inf
                chosen = 0
                for j in range(len(future)):
                    candidate = score(line, unsigned(i), unsigned(j), arrays.beta, future)
                    if candidate > best:
                        best = candidate
                        chosen = j
                arrays.value[row, i] = best
                arrays.policy[row, i] = chosen

    @variant(name)
    def envelope_of_rows(
        payoff: Any, arrays: SearchArrays, start: int, stop: int, stack: Stack
    ) -> None:
        for row in range(start, stop):
            line = line_of(payoff, row)
            future = arrays.future[row // arrays.draws]
            envelope_of_line(
                line, arrays.beta, future, arrays.value[row], arrays.policy[row], stack
            )

    def envelope(payoff: Any, arrays: SearchArrays, start: int, stop: int) -> None:
        """Run the envelope search on the rows from start to stop."""
        envelope_of_rows(payoff, arrays, start, stop, Stack.for_choices(arrays.future.shape[1]))

    @variant(name)
    def rewards(
        start: int,
        stop: int,
        payoff: Any,
        points: int,
        pairs: tuple[Array, Array],
        no_future: Array,
        out: Array,
    ) -> None:
        """Fill in the rewards of some pairs of a state and a choice. `no_future` is all zeros."""
        states, choices = pairs
        row = 0
        line = line_of(payoff, row)
        for k in range(start, stop):
            if not 0 <= states[k] - row * points < points:
                row = states[k] // points
                line = line_of(payoff, row)
            i = unsigned(states[k] - row * points)
            out[k] = score(line, i, unsigned(choices[k]), 0.0, no_future)

    return Searches(full, envelope, rewards, compile_opi(envelope_of_rows))
