"""One cycle of GMRES for x = c + M x, ignoring constant vectors.

For a policy, M is some discounted steps and the constant is its slowest mode, which the error
band recovers for free. For a distribution, corrections sum to zero anyway. SciPy's GMRES costs
more per iteration than a whole small solve here, and runs on BLAS threads.
"""

import math
from collections.abc import Callable

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel, summing_kernel
from mdpcli.engine.runtime.threads import spread

_BLOCK = 2048  # sums are taken by block, so that they do not depend on the thread count


@summing_kernel
def _project(start: int, stop: int, basis: Array, count: int, vector: Array, sums: Array) -> None:
    """By block: the vector's product with each of `count` basis vectors, its sum, its square."""
    for block in range(start, stop):
        part = vector[block * _BLOCK : (block + 1) * _BLOCK]
        for row in range(count):
            other, product = basis[row, block * _BLOCK :], part.dtype.type(0)
            for i in range(len(part)):
                product += other[i] * part[i]
            sums[block, row] = product
        total = square = part.dtype.type(0)
        for i in range(len(part)):
            total += part[i]
            square += part[i] * part[i]
        sums[block, count], sums[block, count + 1] = total, square


@summing_kernel
def _combine(
    start: int, stop: int, basis: Array, weights: Array, vector: Array, out: Array, squares: Array
) -> None:
    """`out = weights[:-2] @ basis + weights[-2] + weights[-1] * vector`, and its squares."""
    kind = out.dtype.type
    for block in range(start, stop):
        part, given = out[block * _BLOCK : (block + 1) * _BLOCK], vector[block * _BLOCK :]
        constant, scale = kind(weights[-2]), kind(weights[-1])
        for i in range(len(part)):
            part[i] = constant + scale * given[i]
        for row in range(len(weights) - 2):
            other, weight = basis[row, block * _BLOCK :], kind(weights[row])
            for i in range(len(part)):
                part[i] += weight * other[i]
        square = kind(0)
        for i in range(len(part)):
            square += part[i] * part[i]
        squares[block] = square


@kernel
def _orthogonalising_weights(
    sums: Array, count: int, size: int, norms: Array, column: Array, weights: Array
) -> float:
    """From `_project`'s sums: the Arnoldi column, and weights that remove it. Returns |vector|."""
    for row in range(count + 2):
        weights[row] = 0.0
        for block in range(len(sums)):
            weights[row] += sums[block, row]
    length = math.sqrt(weights[count + 1])
    scale = 1.0 / length if length > 0 else 0.0
    for row in range(count):
        column[row] = weights[row] / norms[row]
        weights[row] = -scale * column[row] / norms[row]
    weights[count], weights[count + 1] = -scale * weights[count] / size, scale
    return length


@kernel
def _least_squares(arnoldi: Array, count: int, norms: Array, work: Array, weights: Array) -> float:
    """Minimise |e0 - (I - H) y| by rotations, where row j of `arnoldi` is column j of H.

    Sets the weights of c + M x on the basis, and returns the residual.
    """
    for i in range(count + 1):
        for j in range(count):
            work[i, j] = (i == j) - arnoldi[j, i]
        work[i, count] = i == 0
    for j in range(count):
        length = math.hypot(work[j, j], work[j + 1, j])
        if length > 0:
            cos, sin = work[j, j] / length, work[j + 1, j] / length
            for k in range(j, count + 1):
                upper, lower = work[j, k], work[j + 1, k]
                work[j, k], work[j + 1, k] = cos * upper + sin * lower, cos * lower - sin * upper
    for j in range(count - 1, -1, -1):
        for k in range(j + 1, count):
            work[j, count] -= work[j, k] * work[k, count]
        work[j, count] = work[j, count] / work[j, j] if work[j, j] != 0 else 0.0
    for i in range(count + 1):
        weight = 0.0 if i else 1.0
        for j in range(count):
            weight += arnoldi[j, i] * work[j, count]
        weights[i] = weight / norms[i] if norms[i] > 0 else 0.0
    return float(abs(work[count, count]))


class Gmres:
    """For cycles of at most `depth` products with M. Unless `centred`, constants count."""

    def __init__(self, size: int, depth: int, dtype: type, centred: bool = True) -> None:
        self._size, self._depth, self._centred = size, depth, centred
        self._blocks = -(-size // _BLOCK)
        self._basis: Array = np.empty((depth + 1, size), dtype)
        self._norms = np.empty(depth + 1)  # basis vectors are not normalised, to save a pass
        self._arnoldi = np.zeros((depth + 1, depth + 1))
        self._sums = np.empty((self._blocks, depth + 2))
        self._squares = np.empty(self._blocks)
        self._weights = np.empty(depth + 3)
        self._work = np.empty((depth + 1, depth + 1))
        # What is left after orthogonalising is noise, once it is this small a share.
        self._noise = 30 * float(np.finfo(dtype).eps)

    def cycle(
        self, apply: Callable[[Array], Array], constant: Array, reduction: float
    ) -> tuple[Array, float, int]:
        """An approximate x, its residual as a share of that of x = 0, and the products taken."""
        length = self._extend(0, constant, self._arnoldi[-1])
        if not self._norms[0] > self._noise:
            return np.zeros_like(constant), 0.0, 0
        for count in range(1, self._depth + 1):
            column = self._arnoldi[count - 1]
            self._extend(count, apply(self._basis[count - 1]), column)
            column /= self._norms[count - 1]
            residual = _least_squares(self._arnoldi, count, self._norms, self._work, self._weights)
            if residual <= reduction or not self._norms[count] > self._noise:
                break
        weights = self._weights[: count + 3]
        weights[-2:] = 0
        weights *= length
        solution = np.empty_like(constant)
        self._combine(weights, constant, solution)
        return solution, residual, count

    def _extend(self, count: int, vector: Array, column: Array) -> float:
        """Add the new part of a vector to the basis, and return that part's length."""
        basis, sums, weights = self._basis, self._sums, self._weights[: count + 2]
        spread(
            lambda a, b: _project(a, b, basis, count, vector, sums),
            self._blocks,
            self._cost(count),
        )
        length = _orthogonalising_weights(sums, count, self._size, self._norms, column, weights)
        weights[count] *= self._centred
        self._combine(weights, vector, basis[count])
        self._norms[count] = norm = math.sqrt(math.fsum(self._squares.tolist()))
        column[count] = length * norm
        return length * norm

    def _combine(self, weights: Array, vector: Array, out: Array) -> None:
        spread(
            lambda a, b: _combine(a, b, self._basis, weights, vector, out, self._squares),
            self._blocks,
            self._cost(len(weights)),
        )

    def _cost(self, vectors: int) -> float:
        return 0.03 * self._basis.itemsize * self._size * (vectors + 1)
