"""CRRA utility for any gamma, several times faster than `pow` and within a few units of rounding.

Write `c = 2^e m (1 + d)`. The exponent e gives the *octave* of c. Each octave is cut into 1024
*cells*, and m is the centre in [1, 2) of the cell that holds c, so that `|d| < 2^-11`. Then
`c^p = 2^(e p) m^p (1 + d)^p`, which takes two table entries and a short series in d. For the
logarithm, the three parts are added instead.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, unsigned

# The layout of a double.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ONE = _EXPONENT_BIAS << _MANTISSA_BITS

# The leading bits of the mantissa number the cell, and the others give the position within it.
_CELL_BITS = 10
_CELLS = 2**_CELL_BITS
_POSITION_BITS = _MANTISSA_BITS - _CELL_BITS
_POSITION_MASK = 2**_POSITION_BITS - 1
_CENTRES = 1 + (np.arange(_CELLS) + 0.5) / _CELLS
_FIRST_CENTRE = 1 + 0.5 / _CELLS
_INVERSE_CENTRES = 1 / _CENTRES

# The tables cover at most this many octaves on each side of 1.
_MAX_OCTAVES = 256
# They cover fewer if a power would pass 2 to this, which is safely short of overflow.
_MAX_EXPONENT_OF_A_POWER = 900
# This many terms of the series are accurate to rounding, for powers up to this size.
_TERMS = 6
_MAX_POWER = 25


class Utility(NamedTuple):
    """The tables for `scale * c^power`, or for `log c` if the power is 0."""

    power: float
    scale: float
    series: tuple[float, ...]  # the coefficients of d, d^2, and so on
    lowest_exponent: int  # that of the first octave, as a double stores it
    by_octave: Array  # `scale * 2^(e p)`
    by_cell: Array  # `m^p`
    inverse_centres: Array  # `1 / m`


@lru_cache(maxsize=16)
def crra_utility(gamma: float, factor: float = 1.0) -> Utility:
    """Return the tables for `factor * c^(1 - gamma) / (1 - gamma)`, or `log c` if gamma is 1."""
    power = 1.0 - gamma
    if abs(power) <= _MAX_POWER:
        octaves = min(_MAX_OCTAVES, int(_MAX_EXPONENT_OF_A_POWER / max(abs(power), 1)))
    else:
        octaves = 0  # the tables are never used
    octave_starts = np.ldexp(1.0, np.arange(-octaves, octaves))

    if power == 0:
        scale = 1.0
        by_octave = np.log(octave_starts)
        by_cell = np.log(_CENTRES)
        series = [(-1.0) ** k / (k + 1) for k in range(_TERMS)]
    else:
        scale = factor / power
        by_octave = scale * octave_starts**power
        by_cell = _CENTRES**power if octaves else np.ones(_CELLS)  # a huge power would overflow
        series = [power]  # the binomial coefficients
        for k in range(1, _TERMS):
            series.append(series[-1] * (power - k) / (k + 1))
    return Utility(
        power=power,
        scale=scale,
        series=tuple(series),
        lowest_exponent=_EXPONENT_BIAS - octaves,
        by_octave=by_octave,
        by_cell=by_cell,
        inverse_centres=_INVERSE_CENTRES,
    )


@partial(inlined, fused=True)
def utility(consumption: float, u: Utility) -> float:
    """Return the utility of some consumption, or -inf if that is infeasible."""
    if u.power == -1 and consumption > 0:  # the commonest gamma, 2, needs only a division
        return u.scale / consumption
    bits = np.float64(consumption).view(np.int64)
    # Being unsigned, this is also beyond the table if consumption is tiny, zero or negative.
    octave = unsigned((bits >> _MANTISSA_BITS) - u.lowest_exponent)
    if octave >= unsigned(len(u.by_octave)):
        return _utility_without_tables(consumption, u.power, u.scale)
    cell = (bits >> _POSITION_BITS) & (_CELLS - 1)
    # The same position in the first cell of [1, 2) is just as far from its centre.
    in_first_cell = np.int64((bits & _POSITION_MASK) | _BITS_OF_ONE).view(np.float64)
    d = (in_first_cell - _FIRST_CENTRE) * u.inverse_centres[cell]

    # The terms are grouped in twos, which the processor can work on at the same time.
    s = u.series
    square = d * d
    series = d * (s[0] + d * s[1] + square * (s[2] + d * s[3] + square * (s[4] + d * s[5])))
    if u.power == 0:
        return float(u.by_octave[octave] + u.by_cell[cell] + series)
    at_centre = u.by_octave[octave] * u.by_cell[cell]
    return float(at_centre + at_centre * series)


@inlined
def _utility_without_tables(consumption: float, power: float, scale: float) -> float:
    if consumption > 0:
        if power == 0:
            return math.log(consumption)
        return float(scale * consumption**power)
    if consumption == 0 and power > 0:
        return 0.0
    if consumption <= 0:
        return -np.inf
    return np.nan
