"""Try methods for a stationary distribution in order, until one gives an answer that it trusts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

Chain = TypeVar("Chain")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Method(Generic[Chain, Result]):
    """A way to find a stationary distribution, with the condition under which it is tried."""

    name: str
    applies: Callable[[Chain], bool]
    solve: Callable[[Chain], Result | None]  # returns None if it cannot vouch for an answer


def try_in_order(methods: Sequence[Method[Chain, Result]], chain: Chain) -> Result | None:
    """Return the result of the first method that applies and succeeds, or None if none does."""
    for method in methods:
        if method.applies(chain):
            result = method.solve(chain)
            if result is not None:
                return result
    return None
