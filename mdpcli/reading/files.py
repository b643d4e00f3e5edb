"""Opening input files, which may have travelled from another machine, and decoding their text."""

import codecs
import hashlib
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from mdpcli.errors import InputError

FALLBACK_ENCODING = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_carried: ContextVar[Mapping[str, bytes] | None] = ContextVar("carried", default=None)
_digests: ContextVar[dict[Path, str] | None] = ContextVar("digests", default=None)


@contextmanager
def carrying(contents: Mapping[str, bytes] | None) -> Iterator[None]:
    """Within the block, read files from these contents and never from this machine's disk."""
    token = _carried.set(contents)
    try:
        yield
    finally:
        _carried.reset(token)


def open_bytes(path: Path) -> BinaryIO:
    carried = _carried.get()
    try:
        if carried is not None:
            return io.BytesIO(carried[str(path)])
        if path.is_dir():
            raise InputError("this is a folder; name a file", file=str(path))
        return path.open("rb")
    except (FileNotFoundError, KeyError):
        raise InputError("there is no such file; check the path", file=str(path)) from None
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read: {reason}", file=str(path)) from None


def read_bytes(path: Path) -> bytes:
    with open_bytes(path) as stream:
        return stream.read()


@contextmanager
def digesting_once() -> Iterator[None]:
    """Within the block, a file is taken not to change."""
    token = _digests.set({})
    try:
        yield
    finally:
        _digests.reset(token)


def digest(path: Path) -> str:
    if (known := _digests.get()) is None:
        known = {}
    if path not in known:
        total = hashlib.sha256()
        with open_bytes(path) as stream:
            while block := stream.read(2**20):
                total.update(block)
        known[path] = total.hexdigest()
    return known[path]


def detect_encoding(stream: BinaryIO, code_page: str | None = None) -> str:
    """Unicode where the bytes show it, and otherwise a Windows code page."""
    head = stream.read(4096)
    stream.seek(0)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) * 4 > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    decoder, sound, broken = codecs.getincrementaldecoder("utf-8")("replace"), 0, 0
    while block := stream.read(2**20):
        if block.isascii() and not decoder.getstate()[0]:
            continue
        if not (text := decoder.decode(block)).isascii():
            broken += (faults := text.count("\ufffd"))
            sound += len(text) - len(text.encode("ascii", "ignore")) - faults
    broken += len(decoder.decode(b"", final=True))
    stream.seek(0)
    # A stray byte among good UTF-8 is damage; taking it for a code page would garble the rest.
    return (
        "utf-8"
        if not broken or (broken < sound and not code_page)
        else code_page or FALLBACK_ENCODING
    )
