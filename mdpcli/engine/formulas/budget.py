"""How large the tables that are made from formulas may be, and the checks on their memory."""

from contextvars import ContextVar
from typing import Self

from mdpcli.engine.runtime.memory import available_memory, format_bytes
from mdpcli.errors import InputError, SizeError

# The most entries in any table that is kept, which then takes up to 160 MB.
ENTRIES = 2e7
# The most entries in a table that NumPy computes. It makes several arrays for each operation.
MAX_INTERPRETED_ENTRIES = 4e6
# The most outcomes of noise that are handled at once, where work is done in pieces.
AT_ONCE = 2**21
# A monotone search looks at few rewards. Tabulating them all, which spares it from being compiled,
# pays only if there are at most this many.
INTERPRETED_FOR_MONOTONE_SEARCH = 2e5
# The scratch memory for one piece of a noise's outcomes. It is small beside any laptop's memory,
# and large enough that NumPy, and not Python, takes the time.
BYTES_FOR_A_PIECE = 3e7


class PeakMemory:
    """Within a `with` block, records the most `bytes` that any `Allowance` has counted."""

    def __init__(self) -> None:
        self.bytes = 0.0

    def __enter__(self) -> Self:
        self._token = _recording.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _recording.reset(self._token)


_recording: ContextVar[PeakMemory | None] = ContextVar("peak memory", default=None)


class Allowance:
    """Adds up the arrays that one step of building makes, and refuses before memory runs out.

    How large they get depends on the values of the formulas, so it cannot be known beforehand.
    """

    def __init__(self, purpose: str, remedy: str, key: str) -> None:
        self._purpose = purpose
        self._remedy = remedy
        self._key = key
        self._taken = 0.0
        self._room: float | None = None

    def take(self, size: float) -> None:
        """Count this many more bytes, and raise `SizeError` if the total does not fit."""
        self._taken += size
        if self._taken <= BYTES_FOR_A_PIECE:
            return
        peak = _recording.get()
        if peak is not None:
            peak.bytes = max(peak.bytes, self._taken)
        # Measured once, since later figures would already leave out what has been taken.
        if self._room is None:
            self._room = available_memory()
        if self._taken > self._room:
            raise SizeError(
                f"{self._purpose} needs more than the {format_bytes(self._room)} of memory that is "
                f"available (MDP_MEMORY_GB sets that figure); {self._remedy}",
                self._key,
            )


class TooLarge(InputError):
    """A table would be over its budget. Users see this only where there is no other way."""

    def __init__(self) -> None:
        super().__init__("its outcomes are too many to list; use fewer points", "model.noise")
