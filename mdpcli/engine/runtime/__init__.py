"""What the machine provides: compiled code, threads and memory.

A *kernel* is a function that numba compiles to machine code.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

# The type checker wants parameters, while code that reads annotations wants the class itself.
if TYPE_CHECKING:
    Array = np.ndarray[Any, np.dtype[Any]]
else:
    Array = np.ndarray

# The gap between 1 and the next double, in which all allowances for rounding are measured.
EPSILON = float(np.finfo(np.float64).eps)
