"""The errors that mdpcli raises on purpose, and helpers for writing their messages."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches

# The end of every message about a state in which no action is feasible.
DEAD_END_REMEDY = "or give such states the value -inf with `dead_ends: avoid`"

MISSING_RUNTIME = (
    "mdp needs Microsoft's C++ runtime (MSVCP140.dll), which is not on this computer; install the "
    "Microsoft Visual C++ Redistributable from https://aka.ms/vs/17/release/vc_redist.x64.exe, "
    "and try again"
)

# The most names that a message lists. A rule of thumb, which keeps the message to a few lines.
_MAX_NAMES_SUGGESTED = 30
# The most characters of a user's value that a message repeats. This too is a rule of thumb.
_MAX_QUOTED_LENGTH = 60


class MDPError(Exception):
    """The base of all of mdpcli's errors. A plain `MDPError` means the input is not to blame."""


@dataclass(frozen=True)
class Mistake:
    """One thing that is wrong with the input, and where it stands, as far as that is known."""

    message: str  # what is wrong, and how to mend it
    key: str | None = None  # a config's key, such as model.beta, or a flag
    file: str | None = None
    line: int | None = None

    def __str__(self) -> str:
        """Return text such as "mine.yaml, line 3: model.beta: must be below 1"."""
        line = f"line {self.line}" if self.line else None
        place = ", ".join(part for part in (self.file, line) if part)
        return ": ".join(part for part in (place, self.key, self.message) if part)


class InputError(MDPError, ValueError):
    """The input cannot be used. `mistakes` lists everything that was found wrong with it.

    `problem` is either one message, which `key`, `file` and `line` locate, or several mistakes.
    """

    def __init__(
        self,
        problem: str | Iterable[Mistake],
        key: str | None = None,
        file: str | None = None,
        line: int | None = None,
    ) -> None:
        self.mistakes: tuple[Mistake, ...]
        if isinstance(problem, str):
            self.mistakes = (Mistake(problem, key, file, line),)
        else:
            self.mistakes = tuple(problem)
        super().__init__(self.mistakes)

    def __str__(self) -> str:
        return "\n".join(str(mistake) for mistake in self.mistakes)


class SizeError(InputError):
    """The model is too large, for the memory or for a method."""


class StateError(InputError):
    """The input is wrong at some states, which the engine knows only by their indices.

    The message is a template, as in "from @ it never ends". Each `@` is a placeholder for the name
    of a state, and `states` has the index of the state for each `@`, in order.
    """

    def __init__(self, message: str, key: str, states: Iterable[int]) -> None:
        super().__init__(message, key)
        self.states = tuple(states)

    def with_state_names(self, describe: Callable[[int], str]) -> InputError:
        """Return the same error with each `@` replaced by `describe(state)`, such as "stock 3"."""
        (mistake,) = self.mistakes
        message, *texts_after_states = mistake.message.split("@")
        for state, text_after in zip(self.states, texts_after_states, strict=True):
            message += describe(state) + text_after
        return InputError(message, mistake.key)


class MissingRuntimeError(MDPError, ImportError):
    """numba cannot be imported, because Windows lacks Microsoft's C++ runtime."""


def is_runtime_missing(error: BaseException) -> bool:
    """Return whether an import raised this error for want of Microsoft's C++ runtime.

    Windows does not say which library it could not find, so we try to load the runtime ourselves.
    """
    symptoms = (
        "DLL load failed",  # Python's words, for an extension module
        "load shared object file",  # the words of llvmlite, which numba imports
    )
    if not any(symptom in str(error) for symptom in symptoms):
        return False
    if sys.platform == "win32":
        import ctypes

        try:
            ctypes.CDLL("msvcp140.dll")
        except OSError:
            return True
    return False


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the remedy for an unknown name: the nearest known name, or else a list of them."""
    names = list(known)
    names_by_lowercase = {name.lower(): name for name in names}
    nearest = get_close_matches(word.lower(), names_by_lowercase, n=1)
    if nearest:
        return f"did you mean `{names_by_lowercase[nearest[0]]}`?"
    choices = ", ".join(names[:_MAX_NAMES_SUGGESTED])
    if len(names) > _MAX_NAMES_SUGGESTED:
        choices += ", ..."
    return f"use one of {choices}"


def quoted(value: object) -> str:
    """Return a user's value in backquotes, cut short if it is too long for a message."""
    text = str(value)
    if len(text) > _MAX_QUOTED_LENGTH:
        text = text[: _MAX_QUOTED_LENGTH - len("...")] + "..."
    return f"`{text}`"
