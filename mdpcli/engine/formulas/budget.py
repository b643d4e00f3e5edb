"""How large the tables made from formulas may be. Beyond these, compiled code takes over."""

from mdpcli.errors import InputError

ENTRIES = 2e7  # of any table that is kept
INTERPRETED = 4e6  # of those that NumPy works out, which makes several arrays for each operation
AT_ONCE = 2**21  # outcomes, where work is done in pieces
# Monotone search looks at few rewards, so it pays to work out all only while there are very few.
INTERPRETED_FOR_MONOTONE_SEARCH = 2e5


class TooLarge(InputError):
    """A table would be over its budget. Users see this only where there is no other way."""

    def __init__(self) -> None:
        super().__init__("its outcomes are too many to list; use fewer points", "model.noise")
