"""Numbers as people type them. Errors are `ValueError`s whose text is meant for the user."""

import math
import re
from decimal import Decimal
from numbers import Integral, Real

from mdpcli.errors import quoted

LONGEST_RANGE = 100_000
_LONGEST_NUMBER = 400
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_INFINITY = re.compile(r"[+-]?\.?(inf|infinity|∞)", re.IGNORECASE)
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}((,\d{3})+\.\d+|(,\d{3}){2,})"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}((\.\d{3})+,\d+|(\.\d{3}){2,})"),
}
# 1,234 and 1.234 are each a decimal in one country and a thousand in another.
TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
_TRUTHS = {"yes": True, "true": True, "on": True, "no": False, "false": False, "off": False}


def tidy(text: str) -> str:
    return text.translate(_SIGNS).strip()


def ungrouped(text: str) -> str:
    """Without separators between thousands, where they can be nothing else."""
    if _SPACED.fullmatch(text):
        return re.sub(r"[ '’]", "", text)
    separator = next((mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(text)), "")
    return text.replace(separator, "")


def _decimal(text: str, decimal_comma: bool) -> Decimal | None:
    text = re.sub(r"(?<=\d)_(?=\d)", "", text.strip())
    if "," in text and TWO_WAYS.fullmatch(text) and not decimal_comma:
        options = f"{text.replace(',', '')} or {text.replace(',', '.')}"
        raise ValueError(f"`{text}` could mean {options}; write the one you mean")
    text = ungrouped(text).replace(",", ".")
    return Decimal(text) if _PLAIN.fullmatch(text) else None


def _from_text(given: str, decimal_comma: bool) -> Decimal:
    text = tidy(given)
    if not text:
        raise ValueError("the value is empty; give a number")
    if text.lower() in _TRUTHS:
        raise ValueError(f"`{text}` is a yes or no, but a number is needed here")
    if _INFINITY.fullmatch(text):
        return Decimal("-inf" if text[0] == "-" else "inf")
    if text.lower().lstrip("+-.") == "nan":
        return Decimal("nan")
    if len(text) <= _LONGEST_NUMBER:
        above, slash, below = text.removesuffix("%").partition("/")
        top, bottom = (
            _decimal(above, decimal_comma),
            _decimal(below if slash else "1", decimal_comma),
        )
        if top is not None and bottom:
            return top / (100 * bottom if text.endswith("%") else bottom)
    raise ValueError(f"{quoted(given)} is not a number; write it like 0.5, 1e-5, 1/3 or 4%")


def to_float(given: object, decimal_comma: bool = False) -> float:
    """May be infinite or NaN. `decimal_comma` settles what `1,234` means."""
    if isinstance(given, str):
        return float(given if _PLAIN.fullmatch(given) else _from_text(given, decimal_comma))
    if isinstance(given, bool):
        raise ValueError(f"`{given}` is a yes or no, but a number is needed here")
    if isinstance(given, Real | Decimal):
        try:
            return float(given)
        except OverflowError:
            raise ValueError("the number is too large") from None
    if given is None:
        raise ValueError("the value is empty; give a number, or delete the key")
    raise ValueError(f"one number is needed here, not {quoted(given)}")


def to_finite(given: object) -> float:
    number = given if type(given) is float else to_float(given)
    if not math.isfinite(number):
        raise ValueError(f"must be a finite number, not {quoted(given)}")
    return number


def to_whole(given: object) -> int:
    if type(given) is int or (isinstance(given, Integral) and not isinstance(given, bool)):
        return int(given)
    number = to_finite(given)
    if not number.is_integer():
        raise ValueError(f"must be a whole number, not {quoted(given)}")
    if not isinstance(given, str):
        return int(number)
    if TWO_WAYS.fullmatch(text := tidy(given)):
        raise ValueError(f"`{text}` could mean {text.replace('.', '')} or {number:g}; write that")
    return int(_from_text(given, False))


def to_truth(given: object) -> bool:
    truth = _TRUTHS.get(str(given).strip().lower())
    if truth is None:
        raise ValueError(f"must be true or false, not {quoted(given)}")
    return truth


def _range(text: str) -> list[str]:
    first, _, rest = text.partition("..")
    last, colon, stride = rest.partition(":")
    start, stop, step = (
        _from_text(part, False) for part in (first, last, stride if colon else "1")
    )
    if not all(number.is_finite() for number in (start, stop, step)) or step <= 0 or stop < start:
        raise ValueError(f"{quoted(text)} is not a range; write it like 1..200 or 0.9..0.99:0.01")
    steps = (stop - start) / step + Decimal("1e-20")  # thirds do not divide exactly
    if not colon and stop - start != (stop - start).to_integral_value():
        raise ValueError(f"{quoted(text)} needs a step to reach its end, as in 0.9..0.99:0.01")
    if steps >= LONGEST_RANGE:
        raise ValueError(
            f"{quoted(text)} has more than {LONGEST_RANGE:,} values; use a larger step"
        )
    return [f"{(start + k * step).normalize():f}" for k in range(int(steps) + 1)]


def expand_list(text: str) -> list[str]:
    """The values of `1..200`, `1..600:10` or `1,5,20`, ends included, as text."""
    values: list[str] = []
    for item in (
        part.strip() for part in text.strip().removeprefix("[").removesuffix("]").split(",")
    ):
        if not item:
            raise ValueError(f"{quoted(text)} has an empty value; write it like 1,5,20 or 1..200")
        if re.fullmatch(r"[-+.\d]+(:[-+.\d]+)+", item) and ".." not in item:
            raise ValueError(f"{quoted(item)} is not a range; write it like 0.9..0.99:0.01")
        values += _range(item) if re.match(r"[-+−]?\.?\d.*\.\.", item) else [item]
        if len(values) > LONGEST_RANGE:
            raise ValueError(f"{quoted(text)} has more than {LONGEST_RANGE:,} values")
    return values
