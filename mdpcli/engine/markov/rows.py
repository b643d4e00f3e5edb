"""What counts as a row of probabilities."""

from collections.abc import Callable

import numpy as np

from mdpcli.engine.runtime import Array

_MOST_OFF = 0.005 + 1e-12
_OFF_UNNOTICED = 1e-6


def check_sums(sums: Array, describe: Callable[[int], str]) -> str | None:
    """Rows near one get rescaled: returns the warning for that, if due. Others raise."""
    off = np.abs(sums - 1)
    if (wrong := ~(off <= _MOST_OFF)).any():
        row = int(wrong.argmax())
        raise ValueError(
            f"the probabilities of {describe(row)} sum to {sums[row]:.6g}; make them sum to 1"
        )
    if not (count := np.count_nonzero(off > _OFF_UNNOTICED * (1 + 1e-9))):
        return None
    row = int(off.argmax())
    rows = "1 row of probabilities was" if count == 1 else f"{count:,} rows of probabilities were"
    return f"{rows} rescaled to sum to 1; that of {describe(row)} summed to {sums[row]:.7g}"


def rescaled(rows: Array) -> tuple[Array, str | None]:
    """A dense matrix or a single row, checked and rescaled, and any warning."""
    if rows.min() < 0:
        raise ValueError(f"a probability cannot be negative, but {rows.min():g} is")
    sums = rows.sum(axis=-1, keepdims=True)
    name = (lambda row: f"row {row}") if rows.ndim == 2 else (lambda _: "the list")
    warning = check_sums(sums.ravel(), name)
    return rows / sums, warning
