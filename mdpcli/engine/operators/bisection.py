"""The order in which to solve the points of a line, if the best choice rises with the point.

The points are taken with a *stride* that halves in each pass. Each point then lies midway between
two that are solved, one stride away on either side, and their choices bound its own. Trying every
choice within those bounds takes about n log2 n scores in all (Gordon and Qiu, 2018).
"""

from collections.abc import Callable
from typing import Any

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import expanded, unsigned


def compile_bisection(choose: Callable[..., int]) -> Callable[..., None]:
    """Return the bisection of one line, for a kernel to call.

    `choose(line, i, stride, low, high)` returns the best choice at point i, given that it lies from
    low to high. `line` holds whatever that function needs.
    """

    @expanded
    def bisect(line: Any, choice_count: int, chosen: Array) -> None:
        """Fill `chosen`, which is shaped (points,), with the best choice at each point."""
        point_count = len(chosen)
        stride = 1
        while 2 * stride <= point_count:
            stride *= 2
        while stride > 0:
            for i in range(stride - 1, point_count, 2 * stride):
                low = chosen[unsigned(i - stride)] if i >= stride else 0
                has_right = i + stride < point_count
                high = chosen[unsigned(i + stride)] if has_right else choice_count - 1
                chosen[unsigned(i)] = choose(line, i, stride, low, high)
            stride //= 2

    return bisect
