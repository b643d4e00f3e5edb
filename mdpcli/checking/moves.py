"""How far a result moves from one solve to another, relative to its size.

*Results* are the named numbers in a row of a sweep, such as `wealth_mean`, `wealth_gini` and
`job_share_office`, which is the share of agents whose `job` has the label `office`. A few results
are words or lists. A result's *size* is its larger absolute value in the two solves.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Results = Mapping[str, Any]

# A result near zero would seem to swing wildly, so each has a least size. All are rules of thumb.
# The least size of a label's share, and of a Gini coefficient.
_MIN_SIZE_OF_SHARE = 0.1
# The least size of a mean, a median or an sd is `max(sd, _MIN_SIZE_AS_SHARE_OF_MEAN * abs(mean))`.
_MIN_SIZE_AS_SHARE_OF_MEAN = 0.1
# The least size of any result.
_MIN_SIZE = 1e-9


def result_or_default(name: str, results: Results) -> Any:
    """Return a result. One that is missing is zero if it is a label's share, and otherwise None."""
    return results.get(name, 0.0 if "_share_" in name else None)


def relative_move(name: str, old: Results, new: Results) -> float:
    """Return the change in a result, relative to its size.

    This is infinite if the change cannot be measured: if the result appears or disappears, is a
    word that changes, is a list whose length changes, or is not finite.
    """
    before = result_or_default(name, old)
    after = result_or_default(name, new)
    if before == after:
        return 0.0
    if before is None or after is None:
        # A Gini coefficient is missing as soon as any value is negative, which is no real change.
        return 0.0 if name.endswith("_gini") else math.inf
    if isinstance(before, str) or np.shape(before) != np.shape(after):
        return math.inf
    largest_value = np.abs([before, after]).max()
    size = max(largest_value, _min_size(name, old), _min_size(name, new), _MIN_SIZE)
    if not math.isfinite(size):
        return math.inf
    largest_change = np.abs(np.subtract(before, after)).max()
    return float(largest_change / size)


def _min_size(name: str, results: Results) -> float:
    """Return the least size against which a move in this result is measured."""
    series, _, statistic = name.rpartition("_")
    if statistic == "gini" or "_share_" in name:
        return _MIN_SIZE_OF_SHARE
    if statistic in ("mean", "median", "sd") and f"{series}_sd" in results:
        share_of_mean = _MIN_SIZE_AS_SHARE_OF_MEAN * abs(results[f"{series}_mean"])
        return float(max(results[f"{series}_sd"], share_of_mean))
    return 0.0
