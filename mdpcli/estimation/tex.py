"""Write any text in plain ASCII that pdflatex can set, with no package loaded."""

import unicodedata

_SPECIAL_CHARACTERS = {
    **{character: "\\" + character for character in "_&%$#{}"},
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    # At the start of a row, these would be read as options of the `\\` that ends the row above.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # In LaTeX's default text font these print as other signs, so they are set as mathematics.
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
}
# The name of the LaTeX command for each letter: "ss" stands for \ss.
_LATIN_LETTERS = {
    "ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE",
    "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "ı": "i",
}  # fmt: skip
# LaTeX has no command for a Greek letter that looks like a Latin one, so the Latin one is used.
_MATH_SYMBOLS = {
    "α": r"\alpha", "β": r"\beta", "γ": r"\gamma", "δ": r"\delta", "ε": r"\varepsilon",
    "ζ": r"\zeta", "η": r"\eta", "θ": r"\theta", "ι": r"\iota", "κ": r"\kappa", "λ": r"\lambda",
    "μ": r"\mu", "ν": r"\nu", "ξ": r"\xi", "ο": "o", "π": r"\pi", "ρ": r"\rho", "σ": r"\sigma",
    "ς": r"\varsigma", "τ": r"\tau", "υ": r"\upsilon", "φ": r"\varphi", "χ": r"\chi",
    "ψ": r"\psi", "ω": r"\omega",
    "ϵ": r"\epsilon", "ϑ": r"\vartheta", "ϕ": r"\phi", "ϖ": r"\varpi", "ϱ": r"\varrho",
    "Γ": r"\Gamma", "Δ": r"\Delta", "Θ": r"\Theta", "Λ": r"\Lambda", "Ξ": r"\Xi", "Π": r"\Pi",
    "Σ": r"\Sigma", "Υ": r"\Upsilon", "Φ": r"\Phi", "Ψ": r"\Psi", "Ω": r"\Omega",
    "Α": r"\mathrm{A}", "Β": r"\mathrm{B}", "Ε": r"\mathrm{E}", "Ζ": r"\mathrm{Z}",
    "Η": r"\mathrm{H}", "Ι": r"\mathrm{I}", "Κ": r"\mathrm{K}", "Μ": r"\mathrm{M}",
    "Ν": r"\mathrm{N}", "Ο": r"\mathrm{O}", "Ρ": r"\mathrm{P}", "Τ": r"\mathrm{T}",
    "Χ": r"\mathrm{X}", "ℓ": r"\ell",
}  # fmt: skip
# For each of Unicode's combining accents, the name of its LaTeX command in text.
_TEXT_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d",
    "\u0327": "c",
}  # fmt: skip
# For each combining accent, the name of its LaTeX command in mathematics.
_MATH_ACCENTS = {
    "\u0300": "grave", "\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0304": "bar",
    "\u0306": "breve", "\u0307": "dot", "\u0308": "ddot", "\u030c": "check",
}  # fmt: skip


def to_tex(text: str) -> str:
    """Return LaTeX that prints the text.

    A character that LaTeX's own fonts lack, as in Cyrillic or Japanese, is printed as its code
    point, such as <U+65E5>. The table then still compiles, and different names stay different.
    """
    composed = unicodedata.normalize("NFC", text)  # joins each letter and its accent, if it can
    return "".join(map(_character_to_tex, composed))


def _character_to_tex(character: str) -> str:
    if character in _SPECIAL_CHARACTERS:
        return _SPECIAL_CHARACTERS[character]
    if character.isascii() and character.isprintable():
        return character
    if character.isspace():
        return " "
    if character in _LATIN_LETTERS:
        return rf"\{_LATIN_LETTERS[character]}{{}}"  # such as \ss{}
    if character in _MATH_SYMBOLS:
        return f"${_MATH_SYMBOLS[character]}$"

    # NFD splits an accented letter into its base letter and its accents.
    base, *marks = list(unicodedata.normalize("NFD", character))
    if len(marks) == 1:
        (mark,) = marks
        if base in _MATH_SYMBOLS and mark in _MATH_ACCENTS:
            return rf"$\{_MATH_ACCENTS[mark]}{{{_MATH_SYMBOLS[base]}}}$"  # $\hat{\beta}$
        if base.isascii() and base.isalpha() and mark in _TEXT_ACCENTS:
            return rf"\{_TEXT_ACCENTS[mark]}{{{base}}}"  # such as \'{e}

    # A variant, such as the micro sign, a ligature or a subscript, has a plain form: its NFKC.
    plain = unicodedata.normalize("NFKC", character)
    if plain == character:
        return f"$<$U+{ord(character):04X}$>$"
    if unicodedata.decomposition(character).startswith("<sub>"):
        return rf"\textsubscript{{{to_tex(plain)}}}"
    if unicodedata.decomposition(character).startswith("<super>"):
        return rf"\textsuperscript{{{to_tex(plain)}}}"
    return to_tex(plain)
