"""The table of estimates is ASCII that pdflatex can set, whatever the unknowns are called."""

import shutil
from pathlib import Path

import pytest
from support import INPUTS, finish, write

from mdpcli.estimation.tex import to_tex


def test_a_greek_name(mdp):
    assert mdp("estimate", INPUTS / "greek_in_tex.yaml", "--out", "out", "--no-plots").status == 0
    assert r"$\theta$ & $0.2231$ \\" in Path("out/estimates.tex").read_text("ascii")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("σ_ε", r"$\sigma$\_$\varepsilon$"),
        ("µ₀", r"$\mu$\textsubscript{0}"),
        ("größe", r"gr\"{o}\ss{}e"),
        ("ά", r"$\acute{\alpha}$"),
        ("日", "$<$U+65E5$>$"),
        ("probs[0]", "probs{[}0{]}"),
    ],
)
def test_names(name, expected):
    assert to_tex(name) == expected


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_sets_a_row_that_starts_with_any_character():
    codes = [*range(0x500), *range(0x1E00, 0x2200), 0x65E5, 0xFB01, 0x1D6FD]
    rows = "".join(rf"{to_tex(chr(code))}x & 1 \\" + "\n" for code in codes)
    table = r"\begin{tabular}{lc}" + rows + r"\end{tabular}"
    document = r"\documentclass{article}\begin{document}" + table + r"\end{document}"
    ran = finish("pdflatex", "-halt-on-error", "-draftmode", write("t.tex", document, "ascii"))
    assert ran.returncode == 0, ran.stdout
