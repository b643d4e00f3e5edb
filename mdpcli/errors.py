"""The errors that mdpcli raises on purpose."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches

DEAD_END_REMEDY = "or give such states the value -inf with `dead_ends: avoid`"


class MDPError(Exception):
    """The base of every error of ours. Raised as it is for failures outside the input."""


@dataclass(frozen=True)
class Mistake:
    """One thing wrong with the input: what it is and how to mend it, and where it stands."""

    message: str
    key: str | None = None
    file: str | None = None
    line: int | None = None

    def __str__(self) -> str:
        line = f"line {self.line}" if self.line else None
        place = ", ".join(part for part in (self.file, line) if part)
        return ": ".join(part for part in (place, self.key, self.message) if part)


class InputError(MDPError, ValueError):
    """Input that cannot be used. `mistakes` lists everything found wrong with it."""

    def __init__(
        self,
        problem: str | Iterable[Mistake],
        key: str | None = None,
        file: str | None = None,
        line: int | None = None,
    ) -> None:
        found = [Mistake(problem, key, file, line)] if isinstance(problem, str) else problem
        self.mistakes = tuple(found)
        super().__init__(self.mistakes)

    def __str__(self) -> str:
        return "\n".join(str(mistake) for mistake in self.mistakes)


class StateError(InputError):
    """About some states, which the engine knows only by number. Each `@` stands for one."""

    def __init__(self, message: str, key: str, states: Iterable[int]) -> None:
        super().__init__(message, key)
        self.states = tuple(states)

    def described(self, describe: Callable[[int], str]) -> InputError:
        ((message, key),) = ((mistake.message, mistake.key) for mistake in self.mistakes)
        first, *parts = message.split("@")
        named = (describe(state) + part for state, part in zip(self.states, parts, strict=True))
        return InputError(first + "".join(named), key)


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else the choices."""
    names = list(known)
    by_lower = {name.lower(): name for name in names}
    nearest = get_close_matches(word.lower(), by_lower, n=1)
    if nearest:
        return f"did you mean `{by_lower[nearest[0]]}`?"
    return "use one of " + ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")


def quoted(value: object) -> str:
    """A user's value, short enough to stand in a message."""
    text = str(value)
    return f"`{text if len(text) <= 60 else text[:57] + '...'}`"
