"""The exogenous part of a model.

Kernels see a state as (z, e, x): the Markov shocks z, the IID shocks e and the grid point x that
decisions move, flattened in that order. A decision leads to a post-decision state (z, x'), whose
continuation value is h(z, x') = E[v(z', e', x') | z].
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from mdpcli.engine.markov.expectation import ShockMatrices, average, pack_matrices, scratch_for
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import spread

_NEGLIGIBLE_IN_SINGLE_PRECISION = 1e-7


class Shocks:
    def __init__(
        self, points: int, matrices: Sequence[Array] = (), draws: Sequence[Array] = ()
    ) -> None:
        self.points = points
        self.matrices = [matrix for matrix in matrices if len(matrix) > 1]
        self.draws: Array = reduce(np.multiply.outer, draws, np.ones(1)).ravel()
        self.chain_states = math.prod(len(matrix) for matrix in self.matrices)
        self.rows = self.chain_states * len(self.draws)
        self.states = self.rows * points
        self.post_states = self.chain_states * points
        products = sum(len(matrix) for matrix in self.matrices)
        self.terms = products + len(self.draws)
        self.cost = 0.6 * self.states + 0.04 * products * self.post_states

    def on_grid_of(self, points: int) -> "Shocks":
        return Shocks(points, self.matrices, [self.draws])

    @cached_property
    def packed(self) -> ShockMatrices:
        return pack_matrices(self.matrices, self.draws, self.points, np.float64)

    @cached_property
    def packed_single(self) -> ShockMatrices:
        """Single precision and no far tails: for corrections that are checked afterwards."""
        kept = [matrix * (matrix > _NEGLIGIBLE_IN_SINGLE_PRECISION) for matrix in self.matrices]
        rescaled = [matrix / matrix.sum(axis=1, keepdims=True) for matrix in kept]
        return pack_matrices(rescaled, self.draws, self.points, np.float32)

    @cached_property
    def _packed_transposes(self) -> ShockMatrices:
        transposed = [matrix.T for matrix in self.matrices]
        return pack_matrices(transposed, np.ones(1), self.points, np.float64)

    def expect(self, value: Array) -> Array:
        """The continuation value of a value function; without shocks, the very same array."""
        return value if self.rows == 1 else self._average(self.packed, value)

    def push(self, mass: Array) -> Array:
        """The transpose of the Markov part of `expect`: mass on (z, x') moves to (z', x')."""
        return self._average(self._packed_transposes, mass) if self.matrices else mass

    def over_draws(self, mass: Array) -> Array:
        """Spread mass on (z, x) over the IID shocks, giving mass on states."""
        if len(self.draws) == 1:
            return mass
        return np.ravel(mass.reshape(-1, 1, self.points) * self.draws[:, None])

    def states_with_mass(self, mass: Array) -> tuple[Array, Array]:
        """`over_draws`, as the states that have any, and their mass."""
        (held,), (draws,) = mass.nonzero(), self.draws.nonzero()
        chains, points = np.divmod(held, self.points)
        states = chains * len(self.draws) * self.points + points + draws[:, None] * self.points
        return states.ravel(), (mass[held] * self.draws[draws, None]).ravel()

    def mean_over_draws(self, values: Array) -> Array:
        """From states to (z, x). A draw that never happens is left out, even if it is infinite."""
        possible, values = self.draws > 0, values.reshape(-1, len(self.draws), self.points)
        values = values if possible.all() else values[:, possible]
        return np.ravel(np.einsum("zex,e->zx", values, self.draws[possible]))

    @cached_property
    def without_draws(self) -> "Shocks":
        return Shocks(self.points, self.matrices)

    def within_rows(self, states: Array, lottery: Lottery) -> Lottery:
        """From some states' lotteries over grid points, theirs over post-decision states."""
        if self.chain_states == 1:
            return lottery
        targets = lottery.targets + self.row_start(states).repeat(lottery.lengths)
        return Lottery.of(lottery.starts, targets, lottery.weights)

    def row_start(self, states: Array) -> Array:
        """The post-decision state (z, 0) of each state."""
        return np.asarray(states // (len(self.draws) * self.points) * self.points)

    def post_state_of(self, states: Array) -> Array:
        return np.asarray(self.row_start(states) + states % self.points)

    def chances(self, post_states: Array, states: Array) -> Array:
        """That the shocks lead from each of the one to its fellow among the other."""
        (chain, point), (row, there) = (np.divmod(x, self.points) for x in (post_states, states))
        later, draw = np.divmod(row, len(self.draws))
        found = self.draws[draw] * (point == there)
        for matrix in reversed(self.matrices):
            (chain, i), (later, j) = np.divmod(chain, len(matrix)), np.divmod(later, len(matrix))
            found *= matrix[i, j]
        return np.asarray(found)

    def joint_matrix(self) -> Any:
        """The Markov shocks as one sparse matrix. Only explicit transition matrices need it."""
        from scipy import sparse

        joint = sparse.csr_array(np.ones((1, 1)))
        for matrix in self.matrices:
            joint = sparse.kron(joint, sparse.csr_array(matrix), format="csr")
        return joint

    def matrix(self) -> Any:
        """`expect` as a sparse matrix, post-decision states by states."""
        from scipy import sparse

        shocks = sparse.kron(self.joint_matrix(), sparse.csr_array(self.draws[None, :]), "csr")
        return sparse.kron(shocks, sparse.eye_array(self.points), format="csr")

    def _average(self, packed: ShockMatrices, values: Array) -> Array:
        out = np.empty(self.post_states)
        spread(
            lambda a, b: average(a, b, packed, values, out, scratch_for(packed)),
            self.points,
            self.cost,
        )
        return out
