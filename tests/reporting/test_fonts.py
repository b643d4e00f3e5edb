"""Figures draw words in any script that an installed font has, and otherwise warn."""

from pathlib import Path

import matplotlib
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.t2CharStringPen import T2CharStringPen
from fontTools.pens.ttGlyphPen import TTGlyphPen
from fontTools.ttLib import TTCollection
from matplotlib import font_manager
from support import DATA

import mdpcli
from mdpcli.reporting import drawing, fonts
from mdpcli.reporting.charts import Chart, Line, Panel

CONFIG = DATA / "inputs" / "japanese_labels.yaml"
JAPANESE = "健康病気待つ治療"


@pytest.fixture(autouse=True)
def font_folder(tmp_path, monkeypatch):
    """Hide the system's fonts, and return a folder whose fonts count as newly installed."""
    folder = tmp_path / "fonts"
    folder.mkdir()
    manager = font_manager.fontManager
    data = matplotlib.get_data_path()
    bundled = [entry for entry in manager.ttflist if entry.fname.startswith(data)]
    monkeypatch.setattr(manager, "ttflist", bundled)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: map(str, folder.iterdir()))
    yield folder
    manager._findfont_cached.cache_clear()


def make_font(family, characters, *, postscript=False, blank=False):
    """Return a font that draws each of the characters as a triangle, or as nothing if `blank`."""
    cmap = {ord(character): f"uni{ord(character):04X}" for character in characters}
    names = [".notdef", *cmap.values()]
    pen = T2CharStringPen(1000, None) if postscript else TTGlyphPen(None)
    if not blank:
        pen.moveTo((0, 0))
        pen.lineTo((500, 800))
        pen.lineTo((1000, 0))
        pen.closePath()
    builder = FontBuilder(1000, isTTF=not postscript)
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap(cmap)
    if postscript:
        outlines = dict.fromkeys(names, pen.getCharString())
        builder.setupCFF(family, {"FamilyName": family}, outlines, {})
    else:
        builder.setupGlyf(dict.fromkeys(names, pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": family, "styleName": "Regular", "psName": family})
    builder.setupOS2()
    builder.setupPost()
    return builder.font


def chart_titled(title):
    return Chart("chart", title, [Panel("x", "y", [Line(np.arange(2), np.arange(2))])])


@pytest.mark.laid_out
def test_a_warning_names_the_characters_until_a_font_is_installed(mdp, font_folder):
    command = "solve", CONFIG, "--out", "o", "--set", "output.plots=svg", "--json"
    ran = mdp(*command)
    (warning,) = ran.json["warnings"]
    assert ran.status == 0 and "install a font" in ran.err
    assert all(character in warning for character in JAPANESE) and "U+5065" in warning

    make_font("Triangles", JAPANESE).save(font_folder / "triangles.ttf")
    assert mdp(*command).json["warnings"] == []
    svg = Path("o/policy.svg").read_text("utf-8")
    assert svg.count('<path id="Triangles-') == len(JAPANESE)


def test_notebooks_and_the_report_warn_too(mdp):
    solution = mdpcli.solve(CONFIG)
    with pytest.warns(UserWarning, match="no installed font can draw"):
        solution.plot("policy")
    assert "no installed font can draw" in solution._repr_html_()
    solution.save("o")
    assert "no installed font can draw" in mdp("report", "o").err
    assert "no installed font can draw" in mdpcli.report("o").read_text("utf-8")


@pytest.mark.parametrize("postscript", [False, True])
def test_a_pdf_embeds_a_font_from_a_collection(font_folder, postscript):
    family = "Curves" if postscript else "Lines"
    collection = TTCollection()
    collection.fonts = [make_font(family, JAPANESE, postscript=postscript)]
    collection.save(font_folder / "collection.ttc")
    pdf = drawing.render(chart_titled(JAPANESE), "pdf")
    assert family.encode() in pdf
    assert (b"/CIDFontType2" in pdf) == (not postscript)  # which holds only TrueType outlines


def test_the_font_with_most_characters_comes_first_and_useless_ones_are_skipped(font_folder):
    make_font("Blank", "健康待한", blank=True).save(font_folder / "blank.ttf")
    make_font("Few", "健").save(font_folder / "few.ttf")
    make_font("Korean", "한").save(font_folder / "korean.ttf")
    make_font("Most", "健康").save(font_folder / "most.ttf")
    make_font("Removed", "健康待한").save(font_folder / "removed.ttf")
    font_manager.fontManager.addfont(font_folder / "removed.ttf")
    (font_folder / "removed.ttf").unlink()
    (font_folder / "damaged.ttf").write_bytes(b"not a font")
    choice = fonts.choose_fonts("β 健康待 한")
    assert (choice.fallbacks, choice.missing) == (("Most", "Korean"), {"待"})


def test_ordinary_words_start_no_search(monkeypatch):
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: pytest.fail("searched"))
    assert drawing.font_warnings([chart_titled("45° line, β, Богатство\n")]) == []
