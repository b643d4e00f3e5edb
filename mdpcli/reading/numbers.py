"""Read numbers as people type them: `1e-5`, `1/3`, `4%`, `0,98`, `10 000`, and ranges like `1..9`.

Every error here is a `ValueError` whose text is meant for the user.

A *mark* is a point or a comma in a number. *Grouping* is the use of separators between thousands.
"""

import math
import re
from decimal import Decimal
from numbers import Integral, Real

from mdpcli.errors import quoted

# A longer list is surely a slip in its step, and would take long to write out.
MAX_LIST_LENGTH = 100_000

# Room for any float written out in full. Exact arithmetic on far longer text would be slow.
_MAX_NUMBER_LENGTH = 400

# Added to the number of steps in a range before it is rounded down. A step such as 1/3 is not exact
# as a decimal, and without this the range could stop one value short of its end.
_STEP_SLACK = Decimal("1e-20")

# `1,234` and `1.234` are each a decimal in one country and a thousand in another.
AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_INFINITY = re.compile(r"[+-]?\.?(inf|infinity|∞)", re.IGNORECASE)
_UNDERSCORE_BETWEEN_DIGITS = re.compile(r"(?<=\d)_(?=\d)")
_GROUPED_BY_SPACES = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
# A mark surely separates thousands if it is repeated, or if the other mark follows it.
_GROUPED_BY_COMMAS = re.compile(r"[+-]?[1-9]\d{0,2}((,\d{3})+\.\d+|(,\d{3}){2,})")
_GROUPED_BY_POINTS = re.compile(r"[+-]?[1-9]\d{0,2}((\.\d{3})+,\d+|(\.\d{3}){2,})")
# Text that starts like a number and has `..` in it. A path such as `../a.csv` does not match.
_RANGE = re.compile(r"[-+−]?\.?\d.*\.\.")
_RANGE_WITH_COLONS = re.compile(r"[-+.\d]+(:[-+.\d]+)+")  # As MATLAB writes it: 1:2:9.

_TYPOGRAPHIC_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
_TRUTHS = {"yes": True, "true": True, "on": True, "no": False, "false": False, "off": False}


def normalise_signs(text: str) -> str:
    """Return the text stripped, and with plain hyphens and spaces for typographic ones."""
    return text.translate(_TYPOGRAPHIC_SIGNS).strip()


def remove_grouping(text: str) -> str:
    """Return a number without its separators between thousands, if they can be nothing else."""
    if _GROUPED_BY_SPACES.fullmatch(text):
        return re.sub(r"[ '’]", "", text)
    if _GROUPED_BY_COMMAS.fullmatch(text):
        return text.replace(",", "")
    if _GROUPED_BY_POINTS.fullmatch(text):
        return text.replace(".", "")
    return text


def _parse_decimal(text: str, decimal_comma: bool) -> Decimal | None:
    """Return the value of digits with an optional mark and exponent, or None for other text."""
    text = _UNDERSCORE_BETWEEN_DIGITS.sub("", text.strip())
    if "," in text and AMBIGUOUS_NUMBER.fullmatch(text) and not decimal_comma:
        readings = f"{text.replace(',', '')} or {text.replace(',', '.')}"
        raise ValueError(f"`{text}` could mean {readings}; write the one you mean")
    plain = remove_grouping(text).replace(",", ".")
    return Decimal(plain) if _PLAIN.fullmatch(plain) else None


def _parse_ratio(text: str, decimal_comma: bool) -> Decimal | None:
    """Return the value of a decimal, a fraction or a percentage, or None for other text."""
    numerator_text, slash, denominator_text = text.removesuffix("%").partition("/")
    numerator = _parse_decimal(numerator_text, decimal_comma)
    denominator = _parse_decimal(denominator_text, decimal_comma) if slash else Decimal(1)
    if numerator is None or denominator is None or denominator == 0:
        return None
    if text.endswith("%"):
        denominator *= 100
    return numerator / denominator


def _parse_number(typed: str, decimal_comma: bool = False) -> Decimal:
    """Return the value of a number in any of the forms that we accept."""
    text = normalise_signs(typed)
    if not text:
        raise ValueError("the value is empty; give a number")
    if text.lower() in _TRUTHS:
        raise ValueError(f"`{text}` is a yes or no, but a number is needed here")
    if _INFINITY.fullmatch(text):
        return Decimal("-inf" if text.startswith("-") else "inf")
    if text.lower().lstrip("+-.") == "nan":
        return Decimal("nan")
    if len(text) <= _MAX_NUMBER_LENGTH:
        number = _parse_ratio(text, decimal_comma)
        if number is not None:
            return number
    raise ValueError(f"{quoted(typed)} is not a number; write it like 0.5, 1e-5, 1/3 or 4%")


def to_float(value: object, decimal_comma: bool = False) -> float:
    """Return a number or its text as a float, which may be infinite or NaN.

    With `decimal_comma`, `1,234` is a decimal. Without, it is refused as ambiguous.
    """
    if isinstance(value, str):
        if _PLAIN.fullmatch(value):
            return float(value)
        return float(_parse_number(value, decimal_comma))
    if isinstance(value, bool):
        raise ValueError(f"`{value}` is a yes or no, but a number is needed here")
    if isinstance(value, Real | Decimal):
        try:
            return float(value)
        except OverflowError:
            raise ValueError("the number is too large") from None
    if value is None:
        raise ValueError("the value is empty; give a number, or delete the key")
    raise ValueError(f"one number is needed here, not {quoted(value)}")


def to_finite(value: object) -> float:
    """Return a number or its text as a float, and refuse infinity and NaN."""
    number = value if type(value) is float else to_float(value)
    if not math.isfinite(number):
        raise ValueError(f"must be a finite number, not {quoted(value)}")
    return number


def to_whole(value: object) -> int:
    """Return a whole number or its text, such as `1e4` or `10 000`, as an integer."""
    if type(value) is int:
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    number = to_finite(value)
    if not number.is_integer():
        raise ValueError(f"must be a whole number, not {quoted(value)}")
    if not isinstance(value, str):
        return int(number)
    text = normalise_signs(value)
    if AMBIGUOUS_NUMBER.fullmatch(text):
        as_thousands = text.replace(".", "")
        raise ValueError(
            f"`{text}` could mean {as_thousands} or {number:g}; write the one you mean"
        )
    # Parse the text exactly, because the float `number` has rounded any very long integer.
    return int(_parse_number(value))


def to_truth(value: object) -> bool:
    """Return the meaning of true, yes or on, or of false, no or off."""
    truth = _TRUTHS.get(str(value).strip().lower())
    if truth is None:
        raise ValueError(f"must be true or false, not {quoted(value)}")
    return truth


def _expand_range(text: str) -> list[str]:
    """Return the values of `start..stop` or `start..stop:step`, as text."""
    start_text, _, rest = text.partition("..")
    stop_text, colon, step_text = rest.partition(":")
    start = _parse_number(start_text)
    stop = _parse_number(stop_text)
    step = _parse_number(step_text) if colon else Decimal(1)
    is_finite = start.is_finite() and stop.is_finite() and step.is_finite()
    if not is_finite or step <= 0 or stop < start:
        raise ValueError(f"{quoted(text)} is not a range; write it like 1..200 or 0.9..0.99:0.01")

    length = stop - start
    if not colon and length != length.to_integral_value():
        raise ValueError(f"{quoted(text)} needs a step to reach its end, as in 0.9..0.99:0.01")
    steps = length / step + _STEP_SLACK
    if steps >= MAX_LIST_LENGTH:
        raise ValueError(
            f"{quoted(text)} has more than {MAX_LIST_LENGTH:,} values; use a larger step"
        )
    values = [start + index * step for index in range(int(steps) + 1)]
    return [f"{value.normalize():f}" for value in values]


def expand_list(text: str) -> list[str]:
    """Return the values of a list such as `1..200`, `1..600:10` or `1,5,20`, as text.

    A range includes both of its ends.
    """
    without_brackets = text.strip().removeprefix("[").removesuffix("]")
    values: list[str] = []
    for item in map(str.strip, without_brackets.split(",")):
        if not item:
            raise ValueError(f"{quoted(text)} has an empty value; write it like 1,5,20 or 1..200")
        if _RANGE_WITH_COLONS.fullmatch(item) and ".." not in item:
            raise ValueError(f"{quoted(item)} is not a range; write it like 0.9..0.99:0.01")
        if _RANGE.match(item):
            values += _expand_range(item)
        else:
            values.append(item)
        if len(values) > MAX_LIST_LENGTH:
            raise ValueError(f"{quoted(text)} has more than {MAX_LIST_LENGTH:,} values")
    return values
