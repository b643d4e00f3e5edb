"""What grids, Markov shocks and IID shocks have in common: ranges, labels and several forms.

Each of those is a *part*: a small mapping in a model's config that declares one variable, such as
`{min: 0, max: 10, size: 50}`. A *range*, such as `0..40`, is every whole number between its ends.
A *label* is a value that is a word, such as `employed`. A *form* is one of the alternative sets of
keys with which a part can be written. Each subclass lists its forms in `FORMS`.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import (
    BeforeValidator,
    PrivateAttr,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from mdpcli.engine.formulas.parser import NAME
from mdpcli.errors import quoted
from mdpcli.modelling.data import Data, Vector
from mdpcli.modelling.fields import to_name
from mdpcli.modelling.section import Section
from mdpcli.reading.arrays import ARRAY_FILES
from mdpcli.reading.numbers import to_whole

# The formula for a labelled state's next value makes one comparison for each label, so there
# cannot be very many.
MAX_LABELS = 1000
# Formulas compute in floats, which hold every whole number up to this one exactly.
_MAX_END_OF_A_RANGE = 2**52


def is_range(written: Any) -> bool:
    """Return whether this is written as a range, such as `0..40`."""
    return isinstance(written, str) and ".." in written


@lru_cache(maxsize=256)
def ends_of(text: str) -> tuple[int, int]:
    """Return the first and the last number of a range such as `0..40`."""
    first, _, last = text.partition("..")
    return to_whole(first), to_whole(last)


def _to_range(written: Any) -> str:
    """Return a range in its standard spelling. Raise `ValueError` if it is not a valid one."""
    try:
        first, last = ends_of(str(written))
    except ValueError:
        remedy = "write it like 0..40, or give {min, max, size} for other steps"
        raise ValueError(f"{quoted(written)} is not a range of whole numbers; {remedy}") from None
    if first > last:
        raise ValueError(f"{first}..{last} is empty; mend its ends")
    if max(abs(first), abs(last)) >= _MAX_END_OF_A_RANGE:
        raise ValueError(f"{first}..{last} is too wide; mend its ends")
    return f"{first}..{last}"


def is_word(written: Any) -> bool:
    """Return whether a value is one word, such as `low_2`, that does not start with a digit."""
    if not isinstance(written, str):
        return False
    text = written.strip()
    return bool(NAME.match(text)) and all(c == "_" or c.isalnum() for c in text)


def _to_points(written: Any, as_numbers: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    """Read a list of numbers, or a list of labels if the validation context allows labels.

    Only a `custom` model allows them. `as_numbers` is pydantic's own validator for a `Vector`.
    """
    items = written.array if isinstance(written, Data) else written
    if isinstance(items, np.ndarray) and items.dtype.kind == "U":  # an array of text
        items = items.tolist()
    allows_labels = (info.context or {}).get("labels")
    has_words = isinstance(items, list | tuple) and any(is_word(item) for item in items)
    if not (allows_labels and has_words):
        return as_numbers(written)
    labels = [to_name(item) for item in items]
    if len(set(labels)) < len(labels) or len(labels) > MAX_LABELS:
        raise ValueError(f"give at most {MAX_LABELS:,} labels, and each only once")
    return Data(array=np.array(labels))


Range = Annotated[str, BeforeValidator(_to_range)]
Points = Annotated[Vector, WrapValidator(_to_points)]


class Part(Section):
    # What `formulas` returns. It is set by `declarations._read_part`, in a `custom` model.
    _formulas: dict[str, Any] | None = PrivateAttr(None)
    # What `varying` returns. It is set in the same place.
    _varying: tuple[str, ...] = PrivateAttr(())

    @classmethod
    def expand_short_form(cls, written: Any) -> Any:
        """Read `0..40` as `{range: 0..40}`, and a bare list as `{values: ...}`."""
        if isinstance(written, range) and written.step == 1 and len(written):
            written = f"{written[0]}..{written[-1]}"
        if "range" not in cls.model_fields:  # a part such as a Markov shock has no short form
            return written
        if is_range(written):
            return {"range": written}
        if isinstance(written, list | tuple | range | np.ndarray):
            return {"values": written}
        if isinstance(written, Mapping) and _is_range_and_no_path(written.get("values")):
            # Read `{values: 0..40}` as `{range: 0..40}`, and keep the other keys.
            return {"range" if key == "values" else key: item for key, item in written.items()}
        return written

    @property
    def formulas(self) -> dict[str, Any]:
        """The text that the user wrote, for each key that was given as a formula."""
        return self._formulas or {}

    @property
    def varying(self) -> tuple[str, ...]:
        """The keys whose formulas have no single value, for example because they use a state.

        The fields for these keys hold only placeholder numbers. The real content is in `formulas`.
        """
        return self._varying

    @property
    def labels(self) -> list[str]:
        """The labels that are its values, or an empty list if its values are numbers."""
        values = getattr(self, "values", None)
        if values is None or values.array.dtype.kind != "U":
            return []
        return list(values.array.tolist())

    @property
    def keys_given(self) -> set[str]:
        return {key for key, value in vars(self).items() if value is not None}

    def _require_one_form(self, *required: tuple[str, ...]) -> None:
        """Raise `ValueError` unless the keys belong to one of `FORMS`, and none is missing.

        `required` lists the keys that the first form needs, then those of the second, and so on.
        It may be shorter than `FORMS`, and the later forms are then not considered.
        """
        keys = self.keys_given
        # The required keys of each form that allows all the keys that were given.
        candidates = [
            needed for allowed, needed in zip(self.FORMS, required, strict=False) if keys <= allowed
        ]
        if any(keys.issuperset(needed) for needed in candidates):
            return
        forms = " or ".join("{" + ", ".join(needed) + "}" for needed in required)
        if len(candidates) == 1:
            missing = ", ".join(f"`{key}`" for key in candidates[0] if key not in keys)
            raise ValueError(f"{missing} must be given too; the forms are {forms}")
        raise ValueError(f"give one of the forms {forms}, without mixing them")


def _is_range_and_no_path(written: Any) -> bool:
    """Return whether a value is a range, and not a path with two dots, such as `../grid.npy`."""
    return is_range(written) and not str(written).lower().endswith(ARRAY_FILES)


def warnings_about(name: str, *warnings: str | None) -> tuple[str, ...]:
    """Return those of the warnings that are not None, each headed by the name of its part."""
    return tuple(f"{name}: {warning}" for warning in warnings if warning)
