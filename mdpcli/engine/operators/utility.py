"""CRRA utility for any gamma, several times faster than `pow` and within a few units of rounding.

Write c = 2^e * m * (1 + d), where m is one of 1024 points in [1, 2) and |d| < 2^-11. Then
c^p = 2^(e p) * m^p * (1 + d)^p: two table entries and a short series. Logarithms add instead.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, unsigned

_BITS = 10
_REACH = 256  # the tables cover 2^-256 <= c < 2^256, or less where the result would overflow
_LARGEST_POWER = 25  # beyond it the series would need more terms
_CENTRES = 1 + (np.arange(2**_BITS) + 0.5) / 2**_BITS
_INVERSES = 1 / _CENTRES
_LOW_BITS = 2 ** (52 - _BITS) - 1
_ONE = 1023 << 52


class Utility(NamedTuple):
    """`scale * c^power`, or `log c` where the power is 0."""

    power: float
    scale: float
    series: tuple[float, float, float, float, float, float]
    lowest_exponent: int
    by_exponent: Array
    by_mantissa: Array
    inverses: Array


@lru_cache(maxsize=16)
def crra_utility(gamma: float, factor: float = 1.0) -> Utility:
    """`factor * c^(1 - gamma) / (1 - gamma)`, and `log c` at 1."""
    power = 1.0 - gamma
    reach = min(_REACH, int(900 / max(abs(power), 1))) if abs(power) <= _LARGEST_POWER else 0
    octaves = np.ldexp(1.0, np.arange(-reach, reach))
    if power == 0:
        scale, tables = 1.0, (np.log(octaves), np.log(_CENTRES))
        series = [(-1.0) ** k / (k + 1) for k in range(6)]
    else:
        scale, series = factor / power, [power]
        tables = scale * octaves**power, _CENTRES ** (power if reach else 0)
        for k in range(1, 6):
            series.append(series[-1] * (power - k) / (k + 1))
    a, b, c, d, e, f = series
    return Utility(power, scale, (a, b, c, d, e, f), 1023 - reach, *tables, _INVERSES)


@inlined
def plain_utility(consumption: float, power: float, scale: float) -> float:
    if consumption > 0:
        return float(scale * consumption**power) if power else math.log(consumption)
    if consumption == 0 and power > 0:
        return 0.0
    return -np.inf if consumption <= 0 else np.nan


@partial(inlined, fused=True)
def utility(consumption: float, u: Utility) -> float:
    """`-inf` where consumption is infeasible."""
    if u.power == -1 and consumption > 0:  # the commonest gamma, 2, needs only a division
        return u.scale / consumption
    bits = np.float64(consumption).view(np.int64)
    octave = unsigned((bits >> 52) - u.lowest_exponent)
    if octave >= unsigned(len(u.by_exponent)):
        return plain_utility(consumption, u.power, u.scale)
    cell = (bits >> (52 - _BITS)) & (2**_BITS - 1)
    offset = np.int64(bits & _LOW_BITS | _ONE).view(np.float64) - (1 + 0.5 / 2**_BITS)
    d = offset * u.inverses[cell]
    s, square = u.series, d * d
    rest = d * (s[0] + d * s[1] + square * (s[2] + d * s[3] + square * (s[4] + d * s[5])))
    if u.power == 0:
        return float(u.by_exponent[octave] + u.by_mantissa[cell] + rest)
    leading = u.by_exponent[octave] * u.by_mantissa[cell]
    return float(leading + leading * rest)
