"""Labels and numbers from cells packed as bytes, with no Python for each cell."""

import struct

import numpy as np
from pydantic_core import from_json

from mdpcli.engine.runtime import Array
from mdpcli.reading.cells import Labels, Numbers
from mdpcli.reading.clean_text import unpacked

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)
_SLOTS_FOR_A_LABEL = 8
_SPACE, _COMMA, _POINT = np.frombuffer(b" ,.", np.uint8)
_INFINITIES = {int.from_bytes(text, "little"): float(text) for text in b"-inf -Inf inf Inf".split()}
_AS_PATTERN = bytes.maketrans(b"23456789", b"11111111")


def _hashes(words: Array) -> Array:
    hashes = np.zeros(len(words), np.uint64)
    for word in words.T:
        hashes ^= word
        hashes *= _SCRAMBLE
        hashes ^= hashes >> 32
    return hashes * _SCRAMBLE


def _slots(hashes: Array, count: int) -> Array:
    """Among a power of two."""
    return (hashes >> (65 - count.bit_length())).view(np.int64)


def _differ(these: Array, those: Array) -> Array:
    differ = np.zeros(len(these), bool)
    for this, that in zip(these.T, those.T, strict=True):
        differ |= this != that
    return differ


def _originals(words: Array, hashes: Array) -> tuple[Array, Array]:
    """The cells that repeat no earlier one, and each cell's place among those.

    Where slots collide, a repeat may pass for an original, which only costs time.
    """
    own, first = np.arange(len(words)), np.full(4 << len(words).bit_length(), len(words))
    group = _slots(hashes, len(first))
    np.minimum.at(first, group, own)
    first = np.where(_differ(words, words.take(first[group], axis=0)), own, first[group])
    return np.flatnonzero(first == own), (np.cumsum(first == own) - 1)[first]


class LabelCache:
    """Remembers codes by hash. A hit is checked byte for byte, and a miss asks `Labels`."""

    def __init__(self, labels: Labels) -> None:
        self._labels = labels
        self._codes = np.empty(0, np.int32)  # by slot, or -1
        self._words = np.zeros((1, 1), "<u8")  # by code

    def _make_room(self, count: int, width: int) -> None:
        rows, columns = self._words.shape
        if count > rows or width > columns:
            more = max(rows, count) if count > rows else 0
            self._words = np.pad(self._words, ((0, more), (0, width - columns)))
        if (needed := _SLOTS_FOR_A_LABEL * count + 256) > len(self._codes):
            self._codes = np.full(1 << needed.bit_length(), -1, np.int32)

    def codes(self, words: Array) -> Array:
        width = max(words.shape[1], self._words.shape[1])
        self._make_room(len(self._labels), width)
        if words.shape[1] < width:
            words = np.pad(words, ((0, 0), (0, width - words.shape[1])))
        hashes = _hashes(words)
        codes = self._codes.take(_slots(hashes, len(self._codes)))
        missed = np.flatnonzero((codes < 0) | _differ(words, self._words.take(codes, axis=0)))
        if len(missed):
            originals, places = _originals(words.take(missed, axis=0), hashes[missed])
            words, hashes = words.take(missed[originals], axis=0), hashes[missed[originals]]
            found = self._labels.codes(unpacked(words))
            codes[missed] = found[places]
            self._make_room(len(self._labels), width)
            self._codes[_slots(hashes, len(self._codes))], self._words[found] = found, words
        return codes


def _plain_numbers(words: Array) -> Array | None:
    """None unless all are numbers to JSON, but for decimal commas and infinities.

    Pydantic's parser rounds correctly, as `float` does, and is several times as fast on 17 digits.
    Each cell needs a spare byte.
    """
    words, first = words.copy(), words[:, 0].copy()
    infinite = [(np.flatnonzero(first == word), value) for word, value in _INFINITIES.items()]
    for rows, _ in infinite:
        words[rows, 0] = ord("1")
    chars = words.view(np.uint8)
    # Without spaces, controls, brackets and words, JSON has only numbers.
    if (chars - 1 < _SPACE).any() or ((chars > ord("9")) & (chars | 32 != ord("e"))).any():
        return None
    if _COMMA in chars:
        chars += (chars == _COMMA) * (_POINT - _COMMA)
    chars += (chars == 0) * _SPACE
    chars[:-1, -1] = _COMMA
    try:
        parsed = from_json(b"".join((b"[", chars.data, b"]")))
        numbers = np.frombuffer(bytearray(struct.pack(f"{len(words)}d", *parsed)))
    except (ValueError, struct.error):
        return None
    numbers[(numbers == 0) & (chars[:, 0] == ord("-"))] = -0.0  # -0 is an integer to JSON
    for rows, value in infinite:
        numbers[rows] = value
    return numbers


def _each_number(numbers: Numbers, name: str, words: Array, lines: Array) -> Array:
    if (values := _plain_numbers(words)) is None:
        return numbers.read(name, unpacked(words), lines)
    content = words.tobytes()
    if any(mark.encode() in content for mark in numbers.open_marks):
        # What a cell shows of the decimal mark is the same for any digits but 0.
        patterns = np.frombuffer(content.translate(_AS_PATTERN), words.dtype)
        patterns = patterns.reshape(words.shape)
        rows, _ = _originals(patterns, _hashes(patterns))
        numbers.note_marks(name, unpacked(words[rows]), lines[rows])
    return values


def packed_numbers(numbers: Numbers, name: str, words: Array, lines: Array) -> Array:
    """What `numbers.read` gives, and with the same effect on it."""
    is_new = np.append(True, _differ(words[1:], words[:-1]))
    if 4 * np.count_nonzero(is_new) > 3 * len(words):
        return _each_number(numbers, name, words, lines)
    rows = np.flatnonzero(is_new)  # a reward is often repeated down all the rows of its pair
    values = _each_number(numbers, name, words.take(rows, axis=0), lines[rows])
    return values.repeat(np.diff(rows, append=len(words)))
