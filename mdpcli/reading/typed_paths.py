"""Paths as they are typed. Windows' shells, and Python, leave `~` and `*` to us."""

import glob
import os
import re
from pathlib import Path

from mdpcli.errors import InputError

BACKSLASHES = (
    "inside double quotes a backslash starts an escape, as in \\n; "
    "write the path with forward slashes, or in single quotes"
)
_ESCAPED = re.compile(r"[\x00-\x1f\x85\u2028\u2029]")


def refuse_escapes(text: str) -> None:
    """YAML reads the `\\n` of "data\\new.csv" as a line break, without complaint."""
    if _ESCAPED.search(text.rstrip()):
        raise ValueError(f"this path holds a control character: {BACKSLASHES}")


def from_home(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path's raises on a name like ~draft


def matching_paths(typed: str) -> list[str]:
    """What a shell would make of it: the text itself if it exists, or if nothing matches."""
    text = os.path.expanduser(typed)  # noqa: PTH111
    if os.path.lexists(text) or not re.search(r"[*?]", text) or "\0" in text:
        return [text]
    return sorted(glob.glob(text.replace("[", "[[]"), recursive=True)) or [text]  # noqa: PTH207


def one_path(typed: str | os.PathLike[str]) -> Path:
    first, *others = found = matching_paths(os.fspath(typed))
    if others:
        listed = ", ".join(found[:3]) + ", ..." * (len(found) > 3)
        message = f"this matches {len(found):,} paths ({listed}); name one"
        raise InputError(message, file=os.fspath(typed))
    return Path(first)
