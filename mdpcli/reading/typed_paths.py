"""Paths as users type them, and as we show them in commands for users to type.

A POSIX shell replaces `~` with the home folder, and a pattern such as `*.yaml` with the paths that
match it. Windows' shells do neither, and nor does Python, so this module does both.
"""

import glob
import os
import re
import shlex
import sys
from pathlib import Path

from mdpcli.errors import InputError

# The advice for a Windows path that was put in double quotes in a YAML file.
BACKSLASHES = (
    "inside double quotes a backslash starts an escape, as in \\n; "
    "write the path with forward slashes, or in single quotes"
)

# What YAML makes of escapes such as \n and \t. No real path holds these characters.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x85\u2028\u2029]")
_WILDCARD = re.compile(r"[*?]")
# Text that both cmd and PowerShell pass on unchanged without quotes.
_PLAIN_ON_WINDOWS = re.compile(r"[\w.:=+/\\-]+")
# A few matches are enough to show why a pattern is ambiguous.
_MAX_MATCHES_SHOWN = 3


def refuse_escapes(text: str) -> None:
    """Raise ValueError if a path from a YAML file holds a control character.

    YAML reads the `\\n` of "data\\new.csv" as a line break, without complaint.
    """
    if _CONTROL_CHARACTER.search(text.rstrip()):
        raise ValueError(f"this path holds a control character: {BACKSLASHES}")


def from_home(path: str | os.PathLike[str]) -> Path:
    """Return the path with a leading `~` or `~user` replaced by that home folder."""
    return Path(_expand_home(os.fspath(path)))


def matching_paths(typed: str) -> list[str]:
    """Return the paths that a shell would make of the text, in alphabetical order.

    As in a shell, the result is the text itself if it is no pattern, or if nothing matches it.
    """
    text = _with_native_slashes(_expand_home(typed))
    if not _is_pattern(text):
        return [text]
    # Only * and ? are wildcards. A bracket is common in a folder's name, so it stands for itself.
    pattern = text.replace("[", "[[]")  # `[[]` is glob's way to write a literal `[`
    matches = glob.glob(pattern, recursive=True)  # noqa: PTH207 - Path.glob refuses a full path
    return sorted(matches) or [text]


def one_path(typed: str | os.PathLike[str]) -> Path:
    """Return the one path that the text names, which need not exist unless it is a pattern."""
    text = os.fspath(typed)
    matches = matching_paths(text)
    if len(matches) > 1:
        examples = ", ".join(matches[:_MAX_MATCHES_SHOWN])
        if len(matches) > _MAX_MATCHES_SHOWN:
            examples += ", ..."
        raise InputError(f"this matches {len(matches):,} paths ({examples}); name one", file=text)
    (path,) = matches
    # `matching_paths` gives a pattern back unchanged if nothing matches it.
    if _is_pattern(path):
        message = "there is no such file or folder: nothing matches this pattern; check the path"
        raise InputError(message, file=text)
    return Path(path)


def quote_argument(argument: str | os.PathLike[str]) -> str:
    """Return a path, or other argument, as it must be typed in a command on this system."""
    text = os.fspath(argument)
    if sys.platform != "win32":
        return shlex.quote(text)
    if _PLAIN_ON_WINDOWS.fullmatch(text):
        return text
    # Double quotes are the only kind that both cmd and PowerShell know. Backslashes just before
    # the closing quote would escape it, unless they are doubled.
    without_final_backslashes = text.rstrip("\\")
    final_backslashes = text.removeprefix(without_final_backslashes)
    return f'"{without_final_backslashes}{2 * final_backslashes}"'


def _expand_home(text: str) -> str:
    """Replace a leading `~`, or a leading `~user` if that user has a home folder.

    Python on Windows takes any name after `~` for a user's, even that of the file `~draft.yaml`.
    """
    if not text.startswith("~") or "\0" in text:
        return text
    # Path.expanduser would raise an error where there is no such user, or no home folder.
    expand_user = os.path.expanduser
    first_part = Path(text).parts[0]
    if first_part == "~" or os.path.isdir(expand_user(first_part)):  # noqa: PTH112
        return expand_user(text)
    return text


def _with_native_slashes(text: str) -> str:
    """Use backslashes throughout on Windows, so that no printed path mixes the two kinds."""
    if os.altsep is None:
        return text
    return text.replace(os.altsep, os.sep)


def _is_pattern(text: str) -> bool:
    """Return whether the text has a wildcard that is not part of a real file's or folder's name."""
    if "\0" in text:  # no system accepts this, and opening the path will say so
        return False
    path = Path(text)
    # Only the deepest name with a wildcard matters: if that exists, so do the folders above it.
    for ancestor in (path, *path.parents):
        if _WILDCARD.search(ancestor.name):
            return not os.path.lexists(ancestor)
    return False
