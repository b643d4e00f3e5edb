"""Finds installed fonts for the characters that matplotlib's default font lacks.

The default font has Latin, Greek and Cyrillic letters, but draws Japanese, say, as boxes. Given a
list of font families, matplotlib takes each character from the first family that has it. This
module makes that list. The families that it adds to the user's own are called fallbacks.

A *collection* is one file, usually a .ttc, that holds several fonts, which are called its *faces*.
A font stores the shapes of its characters as *outlines*, in the TrueType or the PostScript format.
"""

import struct
import unicodedata
from collections.abc import Set
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

# FreeType raises RuntimeError for a damaged font. matplotlib raises a subclass of it for a font
# of bitmaps, and ValueError for a family that it cannot find.
_UNUSABLE_FONT_ERRORS = (OSError, RuntimeError, ValueError)
# The weight of ordinary text, on the scale where bold is 700.
_REGULAR_WEIGHT = 400
# The first four bytes of a collection.
_COLLECTION_TAG = b"ttcf"
# The first four bytes of a font with PostScript outlines.
_POSTSCRIPT_TAG = b"OTTO"
# Enough to recognise the script and the words, while the warning stays short.
_MAX_CHARACTERS_NAMED = 12


class FontChoice(NamedTuple):
    """The fonts in which to draw some text."""

    fallbacks: tuple[str, ...] = ()  # the families to try after the user's own, in order
    missing: frozenset[str] = frozenset()  # the characters that no installed font has
    has_postscript_outlines: bool = False  # whether any of the fallbacks has such outlines


class _InstalledFont(NamedTuple):
    family: str
    file: str  # from matplotlib 3.11, a subclass of `str` that also names a face of a collection


def choose_fonts(text: str) -> FontChoice:
    """Return the fallbacks that `text` needs. Fonts are searched only if it needs any."""
    missing = {character for character in text if not character.isascii()}
    if not missing:
        return FontChoice()
    for family in matplotlib.rcParams["font.family"]:
        missing -= _drawn_by_family(family, missing)
    if not missing:
        return FontChoice()
    _register_new_fonts()
    return _find_fallbacks(frozenset(missing), _installed_fonts())


def describe_missing(characters: Set[str]) -> str:
    """Return the warning for characters that no installed font has."""
    names = [_name_character(character) for character in sorted(characters)]
    listing = ", ".join(names[:_MAX_CHARACTERS_NAMED])
    if len(names) > _MAX_CHARACTERS_NAMED:
        listing += f" and {len(names) - _MAX_CHARACTERS_NAMED:,} more characters"
    return (
        f"no installed font can draw {listing}, so the figures show boxes instead; install a "
        "font for that script, such as one from https://fonts.google.com/noto, and run this "
        "again, or give those names other words in `output.labels`"
    )


def _name_character(character: str) -> str:
    """Return a character with its code point, since the terminal may lack the font too."""
    code_point = f"U+{ord(character):04X}"
    return f"{character} ({code_point})" if character.isprintable() else code_point


def _register_new_fonts() -> None:
    """Tell matplotlib of the fonts that were installed after it cached its list of them."""
    manager = font_manager.fontManager
    known_files = {entry.fname for entry in manager.ttflist}
    for file in sorted(set(font_manager.findSystemFonts()) - known_files):
        with suppress(*_UNUSABLE_FONT_ERRORS):
            manager.addfont(file)


def _installed_fonts() -> tuple[_InstalledFont, ...]:
    """List the fonts that matplotlib knows, with those that best match the default font first."""
    fonts = []
    for entry in sorted(font_manager.fontManager.ttflist, key=_unlikeness_to_default):
        # A "Last Resort" font claims every character, and draws a box for each.
        if "lastresort" in entry.name.lower().replace(" ", ""):
            continue
        file = entry.fname
        # Before 3.11, matplotlib reads only the first face of a collection (a .ttc file).
        if hasattr(font_manager, "FontPath"):
            file = font_manager.FontPath(file, entry.index)
        fonts.append(_InstalledFont(entry.name, file))
    return tuple(fonts)


def _unlikeness_to_default(entry: font_manager.FontEntry) -> tuple[bool, int, bool, int, str]:
    """Return a sort key that puts upright, regular, sans-serif fonts first.

    Among the faces of a collection it prefers the first, which every matplotlib can read.
    """
    is_slanted = entry.style != "normal"
    # A weight is either a word, such as "bold", or a number.
    weight = font_manager.weight_dict.get(str(entry.weight)) or int(entry.weight)
    words = entry.name.lower()
    is_sans_serif = ("sans" in words or "gothic" in words) and "mono" not in words
    face = getattr(entry, "index", 0)  # older versions of matplotlib do not number the faces
    return is_slanted, abs(weight - _REGULAR_WEIGHT), not is_sans_serif, face, entry.name


@lru_cache(maxsize=64)  # a search may open every font, and a command's figures share their words
def _find_fallbacks(characters: frozenset[str], fonts: tuple[_InstalledFont, ...]) -> FontChoice:
    """Choose few families that have the characters, so that a word is seldom in mixed fonts."""
    drawn_by: dict[str, set[str]] = {}  # for each useful family, the characters that it can draw
    for font in fonts:
        if font.family in drawn_by or not _drawn_by_file(font.file, characters):
            continue
        # matplotlib is given the family, and may resolve it to another of the family's files.
        drawn_by[font.family] = _drawn_by_family(font.family, characters)
        if drawn_by[font.family] == characters:
            break

    fallbacks = []
    missing = characters
    most_characters_first = sorted(drawn_by, key=lambda family: -len(drawn_by[family]))
    for family in most_characters_first:
        if drawn_by[family] & missing:
            fallbacks.append(family)
            missing -= drawn_by[family]
    is_postscript = any(_has_postscript_outlines(_file_of(family)) for family in fallbacks)
    return FontChoice(tuple(fallbacks), missing, is_postscript)


def _file_of(family: str) -> str:
    """Return the file that matplotlib uses for a family."""
    properties = font_manager.FontProperties(family=[family])
    return font_manager.findfont(properties, fallback_to_default=False)


def _drawn_by_family(family: str, characters: Set[str]) -> set[str]:
    """Return those of the characters that a family can draw."""
    try:
        return _drawn_by_file(_file_of(family), characters)
    except _UNUSABLE_FONT_ERRORS:
        return set()


def _drawn_by_file(file: str, characters: Set[str]) -> set[str]:
    """Return those of the characters that a font file can draw."""
    try:
        font = font_manager.get_font(file)
        return {character for character in characters if _can_draw(font, character)}
    except _UNUSABLE_FONT_ERRORS:  # matplotlib's list may also hold fonts since removed
        return set()


def _can_draw(font: FT2Font, character: str) -> bool:
    """Return whether a font has a character, and an outline for it unless it is invisible."""
    if not font.get_char_index(ord(character)):
        return False
    is_visible = unicodedata.category(character)[0] in "LNPS"  # letter, number, punctuation, symbol
    if not is_visible:
        return True
    # A font of coloured emoji may have pictures but no outlines, and matplotlib would leave a gap.
    font.load_char(ord(character))
    vertices, _ = font.get_path()
    return len(vertices) > 0


def _has_postscript_outlines(file: str) -> bool:
    """Return whether a font, or the first of a collection, has the tag of PostScript outlines."""
    with Path(file).open("rb") as stream:
        tag = stream.read(4)
        if tag == _COLLECTION_TAG:
            # At byte 12, the header gives the first font's offset as a big-endian 32-bit integer.
            stream.seek(12)
            (offset,) = struct.unpack(">I", stream.read(4))
            stream.seek(offset)
            tag = stream.read(4)
    return tag == _POSTSCRIPT_TAG
