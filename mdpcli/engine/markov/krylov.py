"""Solve `x = c + M x` approximately, by one cycle of GMRES.

GMRES builds an orthogonal *basis* of the vectors c, M c, M^2 c, ..., one product with M at a time,
and picks the combination of them that has the smallest residual. The *Arnoldi matrix* H records
how M acts on that basis: its column j holds the coordinates of M times basis vector j.

By default, every vector has its mean taken out, so x is found only up to an added constant. That
suits both main uses. When x is a policy's value, M is several discounted steps of the policy. A
constant error is then the slowest to shrink, and the caller recovers the constant from its error
bounds. When x is a correction to a distribution, it sums to zero anyway.

Long vectors are cut into *blocks* of consecutive entries, which are shared among threads.

SciPy's GMRES costs more per iteration than a whole small solve here, and runs on BLAS threads.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, summing_kernel
from mdpcli.engine.runtime.threads import run_on_threads

# Sums are taken by blocks of this many entries, so that they do not depend on the thread count.
_BLOCK_SIZE = 2048
# A rule of thumb: if orthogonalising leaves a vector of norm one with a norm of at most this many
# machine epsilons, then what is left is only rounding error.
_ROUNDING_IN_EPSILONS = 30
_NANOSECONDS_PER_BYTE = 0.03  # roughly; it serves only to choose the number of threads


class Cycle(NamedTuple):
    """The outcome of one cycle of GMRES."""

    solution: Array  # (size,): the approximate x
    relative_residual: float  # the norm of its residual, divided by the norm of c
    products: int  # the number of products with M that were taken


class Gmres:
    """The memory for cycles of GMRES on vectors of shape (`size`,) and type `dtype`.

    A cycle takes at most `depth` products with M. If `centred`, the mean is taken out of every
    vector, so that x is found only up to a constant.
    """

    def __init__(self, size: int, depth: int, dtype: type, centred: bool = True) -> None:
        self._size = size
        self._depth = depth
        self._centred = centred
        self._block_count = (size + _BLOCK_SIZE - 1) // _BLOCK_SIZE
        self._rounding_error = _ROUNDING_IN_EPSILONS * float(np.finfo(dtype).eps)

        # To make a basis vector, a vector is scaled to norm one, and its projection on the earlier
        # basis vectors is subtracted. The result is not scaled again, which saves a pass over it.
        # Its norm, at most 1, is kept in `_norms`.
        self._basis: Array = np.empty((depth + 1, size), dtype)
        self._norms = np.empty(depth + 1)
        self._arnoldi = np.zeros((depth + 1, depth + 1))  # row j holds column j of H

        # Scratch space for the kernels.
        self._block_sums = np.empty((self._block_count, depth + 2))
        self._block_squares = np.empty(self._block_count)
        self._weights = np.empty(depth + 3)
        self._system = np.empty((depth + 1, depth + 1))

    def cycle(self, apply: Callable[[Array], Array], constant: Array, reduction: float) -> Cycle:
        """Solve `x = constant + apply(x)`, where `apply` is linear.

        `apply` multiplies by M. The cycle stops early once the norm of the residual is at most
        `reduction` times the norm of `constant`.
        """
        # The first basis vector is made from c. Its coordinate is no part of H, so it is written
        # to the last row of `_arnoldi`, which H does not use.
        spare_column = self._arnoldi[-1]
        constant_norm = self._extend_basis(count=0, vector=constant, column=spare_column)
        if self._is_rounding_error(0):
            return Cycle(np.zeros_like(constant), relative_residual=0.0, products=0)

        for count in range(1, self._depth + 1):
            column = self._arnoldi[count - 1]
            self._extend_basis(count, apply(self._basis[count - 1]), column)
            column /= self._norms[count - 1]  # as if `apply` had been given a vector of norm one
            residual = _least_squares(
                self._arnoldi, count, self._norms, self._system, self._weights
            )
            if residual <= reduction or self._is_rounding_error(count):
                break

        # `_least_squares` has left a weight for each of the count + 1 basis vectors. `_combine`
        # takes two more weights, for a constant term and for one more vector. Neither is wanted.
        weights = self._weights[: count + 3]
        weights[-2:] = 0
        weights *= constant_norm
        solution = np.empty_like(constant)
        self._combine(weights, constant, solution)
        return Cycle(solution, residual, count)

    def _is_rounding_error(self, index: int) -> bool:
        """Return whether a basis vector is only rounding error, or is not a number."""
        return not self._norms[index] > self._rounding_error

    def _extend_basis(self, count: int, vector: Array, column: Array) -> float:
        """Add the part of `vector` that is orthogonal to the first `count` basis vectors.

        Write the vector's `count + 1` coordinates in the enlarged basis to `column`. Return the
        last coordinate, which is the norm of the orthogonal part.
        """

        def project_blocks(start: int, stop: int) -> None:
            _project(start, stop, self._basis, count, vector, self._block_sums)

        run_on_threads(project_blocks, self._block_count, self._cost(count))
        weights = self._weights[: count + 2]
        vector_norm = _orthogonalising_weights(
            self._block_sums, count, self._size, self._norms, column, weights
        )
        if not self._centred:
            weights[count] = 0.0  # this is the weight that would take out the mean
        self._combine(weights, vector, self._basis[count])

        sum_of_squares = math.fsum(self._block_squares.tolist())  # of the new basis vector
        basis_norm = math.sqrt(sum_of_squares)
        self._norms[count] = basis_norm
        new_norm = vector_norm * basis_norm
        column[count] = new_norm
        return new_norm

    def _combine(self, weights: Array, vector: Array, out: Array) -> None:
        """Run `_linear_combination` on every block."""

        def combine_blocks(start: int, stop: int) -> None:
            _linear_combination(start, stop, self._basis, weights, vector, out, self._block_squares)

        run_on_threads(combine_blocks, self._block_count, self._cost(len(weights)))

    def _cost(self, vectors: int) -> float:
        """Return the rough time in nanoseconds to pass over this many vectors, and one more."""
        return _NANOSECONDS_PER_BYTE * self._basis.itemsize * self._size * (vectors + 1)


@summing_kernel
def _project(start: int, stop: int, basis: Array, count: int, vector: Array, sums: Array) -> None:
    """Fill the rows of `sums` for the blocks from start to stop.

    Each row has `count + 2` sums, all taken over one block's entries only:

    - `sums[block, k]`, for k < count, is the vector's inner product with basis vector k.
    - `sums[block, count]` is the sum of the vector's entries.
    - `sums[block, count + 1]` is the sum of their squares.
    """
    zero = vector.dtype.type(0)  # sums stay in the vector's precision, so that they vectorise
    for block in range(start, stop):
        part = vector[block * _BLOCK_SIZE : (block + 1) * _BLOCK_SIZE]
        for row in range(count):
            basis_part = basis[row, block * _BLOCK_SIZE :]
            product = zero
            for i in range(len(part)):
                product += basis_part[i] * part[i]
            sums[block, row] = product
        total = zero
        square = zero
        for i in range(len(part)):
            total += part[i]
            square += part[i] * part[i]
        sums[block, count] = total
        sums[block, count + 1] = square


@summing_kernel
def _linear_combination(
    start: int, stop: int, basis: Array, weights: Array, vector: Array, out: Array, squares: Array
) -> None:
    """Set `out = weights[:-2] @ basis + weights[-2] + weights[-1] * vector`, block by block.

    The blocks are those from start to stop. `squares[block]` gets the sum of the squares of `out`
    in that block.
    """
    precision = out.dtype.type
    for block in range(start, stop):
        part = out[block * _BLOCK_SIZE : (block + 1) * _BLOCK_SIZE]
        vector_part = vector[block * _BLOCK_SIZE :]
        constant = precision(weights[-2])
        vector_weight = precision(weights[-1])
        for i in range(len(part)):
            part[i] = constant + vector_weight * vector_part[i]
        for row in range(len(weights) - 2):
            basis_part = basis[row, block * _BLOCK_SIZE :]
            weight = precision(weights[row])
            for i in range(len(part)):
                part[i] += weight * basis_part[i]
        square = precision(0)
        for i in range(len(part)):
            square += part[i] * part[i]
        squares[block] = square


@kernel
def _orthogonalising_weights(
    sums: Array, count: int, size: int, norms: Array, column: Array, weights: Array
) -> float:
    """From the `sums` that `_project` took of a vector, return that vector's norm.

    Fill `column` with the vector's coordinates on the first `count` basis vectors, each taken as
    scaled to norm one. `norms` holds their real norms. Fill `weights` so that
    `_linear_combination` takes out those components and the mean, and divides by the norm.
    """
    totals = weights  # the totals over blocks are turned into the weights in place
    for row in range(count + 2):
        totals[row] = 0.0
        for block in range(len(sums)):
            totals[row] += sums[block, row]
    sum_of_entries = totals[count]
    norm = math.sqrt(totals[count + 1])

    scale = 1.0 / norm if norm > 0 else 0.0
    for row in range(count):
        column[row] = totals[row] / norms[row]
        weights[row] = -scale * column[row] / norms[row]
    weights[count] = -scale * sum_of_entries / size
    weights[count + 1] = scale
    return norm


@kernel
def _least_squares(
    arnoldi: Array, count: int, norms: Array, system: Array, weights: Array
) -> float:
    """Find the coordinates y that minimise `|e0 - (I - H) y|`, and return that minimum.

    H has shape (count + 1, count), and e0 is the first unit vector. `system` is scratch space.

    Let x be the vector with coordinates y, for a c of norm one. Then `c + M x` is one more step of
    the fixed-point iteration, and H gives it without another product with M. So `weights` is filled
    with the weights of `c + M x` on the basis vectors, and not with those of x.
    """
    # Set up the matrix I - H, with e0 as a last column.
    for i in range(count + 1):
        for j in range(count):
            identity = 1.0 if i == j else 0.0
            system[i, j] = identity - arnoldi[j, i]
        system[i, count] = 1.0 if i == 0 else 0.0

    # Make it triangular, by a Givens rotation for each entry below the diagonal.
    for j in range(count):
        radius = math.hypot(system[j, j], system[j + 1, j])
        if radius > 0:
            cos = system[j, j] / radius
            sin = system[j + 1, j] / radius
            for k in range(j, count + 1):
                upper = system[j, k]
                lower = system[j + 1, k]
                system[j, k] = cos * upper + sin * lower
                system[j + 1, k] = cos * lower - sin * upper

    # Substitute backwards. The last column becomes y, followed by the residual.
    y = system[:, count]
    for j in range(count - 1, -1, -1):
        for k in range(j + 1, count):
            y[j] -= system[j, k] * y[k]
        y[j] = y[j] / system[j, j] if system[j, j] != 0 else 0.0

    # The coordinates of c + M x are e0 + H y.
    for i in range(count + 1):
        coordinate = 1.0 if i == 0 else 0.0
        for j in range(count):
            coordinate += arnoldi[j, i] * y[j]
        weights[i] = coordinate / norms[i] if norms[i] > 0 else 0.0
    return float(abs(system[count, count]))
