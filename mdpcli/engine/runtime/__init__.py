"""What the machine provides: compiled code, threads and memory."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    Array = np.ndarray[Any, np.dtype[Any]]
else:
    Array = np.ndarray

EPSILON = float(np.finfo(np.float64).eps)
