"""Check the rows of probabilities that users give, and rescale those that nearly sum to one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array

# A sum may differ from one by 0.005, as happens when probabilities are rounded for print. The 1e-12
# keeps floating point from pushing a sum such as 1.005 over the limit.
_MAX_ERROR = 0.005 + 1e-12
# A sum within 1e-6 of one is rescaled without a warning. This limit too has a margin for rounding.
_MAX_SILENT_ERROR = 1e-6 * (1 + 1e-9)


class RescaledRows(NamedTuple):
    """Probabilities whose rows sum to one, and a warning if that changed them noticeably."""

    probabilities: Array
    warning: str | None


def check_sums(sums: Array, describe: Callable[[int], str]) -> str | None:
    """Check the sums of some rows, and return a warning if rescaling will change them noticeably.

    `sums` has shape (rows,), and `describe(row)` names a row for a message. A `ValueError` is
    raised if a sum is too far from one to be rescaled, or is not a number.
    """
    errors = np.abs(sums - 1)
    is_acceptable = errors <= _MAX_ERROR  # this is False for NaN
    if not is_acceptable.all():
        first_wrong = int(is_acceptable.argmin())
        raise ValueError(
            f"the probabilities of {describe(first_wrong)} sum to {sums[first_wrong]:.6g}; "
            "make them sum to 1"
        )

    count = np.count_nonzero(errors > _MAX_SILENT_ERROR)
    if count == 0:
        return None
    worst = int(errors.argmax())
    rows = "1 row of probabilities was" if count == 1 else f"{count:,} rows of probabilities were"
    return f"{rows} rescaled to sum to 1; that of {describe(worst)} summed to {sums[worst]:.7g}"


def rescale_rows(rows: Array) -> RescaledRows:
    """Check a matrix (rows, outcomes) or a single row (outcomes,), and make each row sum to one.

    A `ValueError` is raised if a probability is negative, or a sum is too far from one.
    """
    if rows.min() < 0:
        raise ValueError(f"a probability cannot be negative, but {rows.min():g} is")

    def describe(row: int) -> str:
        return f"row {row}" if rows.ndim == 2 else "the list"

    sums = rows.sum(axis=-1, keepdims=True)
    warning = check_sums(sums.ravel(), describe)
    return RescaledRows(rows / sums, warning)
