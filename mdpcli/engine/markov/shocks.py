"""The exogenous part of a model: its shocks, and expectations over them.

Kernels see a *state* as (z, e, x), flattened in that order. Here z is the joint value of the Markov
shocks, e is the joint value of the IID shocks, called the *draw*, and x is the grid point, which
decisions move. A decision leads to a *post-decision state* (z, x'). Its *continuation value* is

    h(z, x') = E[v(z', e', x') | z],

where v is the value function. Every array over states or post-decision states is *flat*, which
means that it has one dimension. State (z, e, x) has the index `(z * len(draws) + e) * points + x`,
and post-decision state (z, x') has the index `z * points + x'`.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from mdpcli.engine.markov.expectation import ShockMatrices, average, pack_matrices, scratch_for
from mdpcli.engine.markov.lottery import Lottery, SparseMatrix
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import run_on_threads

# A smaller probability than this is about the rounding error of a sum in single precision.
_NEGLIGIBLE_IN_SINGLE_PRECISION = 1e-7
# The rough time that an expectation takes for each state. Such times serve only to choose among
# ways that give the same answer.
_NANOSECONDS_PER_STATE = 0.6
# The rough time to multiply one value by one entry of a transition matrix.
_NANOSECONDS_PER_PRODUCT = 0.04


class Shocks:
    """Independent Markov shocks and IID shocks, beside a grid of `points` points.

    It is made from a square transition matrix for each Markov shock, and a vector of probabilities
    for each IID shock.

    Attributes:
        points: The number of grid points x.
        matrices: The transition matrix of each Markov shock that has more than one value.
        draw_probabilities: The probability of each draw e. Without IID shocks it is [1].
        markov_states: The number of values of z.
        rows: The number of pairs (z, e). An array over states is a table of rows by points.
        states: The number of states (z, e, x).
        post_states: The number of post-decision states (z, x').
        terms: The number of terms that are added for one expectation. Callers use it to bound
            the rounding error.
        cost: The rough time that `expect` takes, in nanoseconds.
    """

    def __init__(
        self, points: int, matrices: Sequence[Array] = (), iid_probabilities: Sequence[Array] = ()
    ) -> None:
        self.points = points
        self.matrices = [matrix for matrix in matrices if len(matrix) > 1]
        # The IID shocks are independent, so their joint probabilities are an outer product.
        self.draw_probabilities: Array = reduce(
            np.multiply.outer, iid_probabilities, np.ones(1)
        ).ravel()
        self.markov_states = math.prod(len(matrix) for matrix in self.matrices)
        self.rows = self.markov_states * len(self.draw_probabilities)
        self.states = self.rows * points
        self.post_states = self.markov_states * points

        # The matrices are applied one after another, so their sizes add and do not multiply.
        products_per_state = sum(len(matrix) for matrix in self.matrices)
        self.terms = products_per_state + len(self.draw_probabilities)
        markov_cost = _NANOSECONDS_PER_PRODUCT * products_per_state * self.post_states
        self.cost = _NANOSECONDS_PER_STATE * self.states + markov_cost

    def on_grid_of(self, points: int) -> "Shocks":
        """Return the same shocks beside a grid with this many points."""
        return Shocks(points, self.matrices, [self.draw_probabilities])

    @cached_property
    def without_iid_shocks(self) -> "Shocks":
        """The Markov shocks alone, beside the same grid."""
        return Shocks(self.points, self.matrices)

    # Expectations, and their transposes, which move mass forward.

    def expect(self, value: Array) -> Array:
        """Compute the continuation value h (post_states,) from a value function v (states,).

        If there are no shocks, the result is the very same array, and not a copy.
        """
        if self.rows == 1:
            return value
        return self._average(self.packed, value)

    def push(self, mass: Array) -> Array:
        """Move mass from (z, x') to (z', x') by the Markov shocks. Both are (post_states,).

        If there are no Markov shocks, the result is the very same array, and not a copy.
        """
        if not self.matrices:
            return mass
        return self._average(self._packed_transposes, mass)

    def spread_over_draws(self, mass: Array) -> Array:
        """Spread mass on (z, x) over the IID draws, which gives mass of shape (states,)."""
        if len(self.draw_probabilities) == 1:
            return mass
        by_point = mass.reshape(-1, 1, self.points)  # (z, 1, x)
        return np.ravel(by_point * self.draw_probabilities[:, None])

    def states_with_mass(self, mass: Array) -> tuple[Array, Array]:
        """Spread mass on (z, x) over the IID draws. Return (states that get mass, their mass)."""
        occupied = np.flatnonzero(mass)
        possible_draws = np.flatnonzero(self.draw_probabilities)
        z, x = np.divmod(occupied, self.points)
        states_at_first_draw = z * len(self.draw_probabilities) * self.points + x
        # `states` and `state_mass` have shape (possible draws, occupied).
        states = states_at_first_draw + possible_draws[:, None] * self.points
        state_mass = mass[occupied] * self.draw_probabilities[possible_draws, None]
        return states.ravel(), state_mass.ravel()

    def mean_over_draws(self, values: Array) -> Array:
        """Average values of shape (states,) over the IID draws, which gives values on (z, x).

        A draw that never happens is left out, so it does no harm if its value is infinite.
        """
        by_draw = values.reshape(-1, len(self.draw_probabilities), self.points)
        is_possible = self.draw_probabilities > 0
        if not is_possible.all():
            by_draw = by_draw[:, is_possible]
        return np.ravel(np.einsum("zex,e->zx", by_draw, self.draw_probabilities[is_possible]))

    def _average(self, packed: ShockMatrices, values: Array) -> Array:
        """Run the kernel `average` over the whole grid, on several threads if that pays."""
        out = np.empty(self.post_states)

        def average_points(start: int, stop: int) -> None:
            average(start, stop, packed, values, out, scratch_for(packed))

        run_on_threads(average_points, self.points, self.cost)
        return out

    # From states to post-decision states.

    def row_start(self, states: Array) -> Array:
        """Return the post-decision state (z, 0) for each of these states (z, e, x)."""
        z = states // (len(self.draw_probabilities) * self.points)
        return np.asarray(z * self.points)

    def post_state_of(self, states: Array) -> Array:
        """Return the post-decision state (z, x) for each of these states (z, e, x)."""
        return np.asarray(self.row_start(states) + states % self.points)

    def to_post_states(self, states: Array, lottery: Lottery) -> Lottery:
        """Turn a lottery over grid points x' into one over post-decision states (z, x').

        A lottery is a sparse matrix of probabilities, whose columns are called targets. Its row i
        belongs to `states[i]`, which supplies the z for that row.
        """
        if self.markov_states == 1:
            return lottery
        targets = lottery.targets + self.row_start(states).repeat(lottery.lengths)
        return Lottery.of(lottery.starts, targets, lottery.weights)

    # The transition probabilities themselves.

    def transition_probabilities(self, post_states: Array, states: Array) -> Array:
        """Return the probability that the shocks lead from `post_states[i]` to `states[i]`."""
        z, x = np.divmod(post_states, self.points)
        next_row, next_x = np.divmod(states, self.points)
        next_z, draw = np.divmod(next_row, len(self.draw_probabilities))
        probabilities = np.where(x == next_x, self.draw_probabilities[draw], 0.0)
        # z is a number with one digit for each Markov shock, in the base of that shock's size.
        # Take the digits off one by one, from the last.
        for matrix in reversed(self.matrices):
            z, index = np.divmod(z, len(matrix))
            next_z, next_index = np.divmod(next_z, len(matrix))
            probabilities *= matrix[index, next_index]
        return probabilities

    def joint_matrix(self) -> SparseMatrix:
        """Return the transition matrix of z as one CSR matrix. Expectations do not need it."""
        from scipy import sparse

        joint = sparse.csr_array(np.ones((1, 1)))
        for matrix in self.matrices:
            joint = sparse.kron(joint, sparse.csr_array(matrix), format="csr")
        return joint

    def matrix(self) -> SparseMatrix:
        """Return `expect` as a CSR matrix, of shape (post_states, states)."""
        from scipy import sparse

        draws = sparse.csr_array(self.draw_probabilities[None, :])
        all_shocks = sparse.kron(self.joint_matrix(), draws, format="csr")
        return sparse.kron(all_shocks, sparse.eye_array(self.points), format="csr")

    # The forms in which kernels take the shocks.

    @cached_property
    def packed(self) -> ShockMatrices:
        """The shocks in double precision."""
        return pack_matrices(self.matrices, self.draw_probabilities, self.points, np.float64)

    @cached_property
    def packed_single(self) -> ShockMatrices:
        """The shocks in single precision, with negligible probabilities set to zero.

        They are only approximate, so any result from them must be checked in double precision.
        """
        matrices = []
        for matrix in self.matrices:
            without_tails = np.where(matrix > _NEGLIGIBLE_IN_SINGLE_PRECISION, matrix, 0.0)
            matrices.append(without_tails / without_tails.sum(axis=1, keepdims=True))
        return pack_matrices(matrices, self.draw_probabilities, self.points, np.float32)

    @cached_property
    def _packed_transposes(self) -> ShockMatrices:
        """The Markov shocks alone, transposed, so that an expectation moves mass forward."""
        transposes = [matrix.T for matrix in self.matrices]
        one_certain_draw = np.ones(1)
        return pack_matrices(transposes, one_certain_draw, self.points, np.float64)
