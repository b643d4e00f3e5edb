"""The keys `output.figures` and `output.labels`, with the checks that need no built model.

Whether a figure's series and axes exist is checked later, in `figures/requested.py`.

An *axis* is one dimension of the solution's arrays, such as wealth. A *series* is a quantity to
draw, such as the value. A *map* is a figure that has an axis `y` as well as an axis `x`.
"""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, WithJsonSchema, model_validator

from mdpcli.engine.formulas.parser import canonical_name
from mdpcli.errors import InputError, quoted
from mdpcli.modelling.fields import ANY_SPELLING, MAX_NAME_LENGTH, ONE_OR_MORE
from mdpcli.modelling.section import Section

_MAX_PANELS = 12  # a rule of thumb for what one figure can show

_FILE_NAME = re.compile(r"\w[\w-]*")
# Windows allows no file of these names, whatever its suffix.
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d")

# A user's figure that has the name of a standard figure replaces it. That is allowed only if the
# same command draws both, since two commands would otherwise write to one file.

# The standard figures of `mdp solve`, which also draws a user's figures of the solution.
_SOLVE_FIGURES = re.compile(
    r"(value|policy|defined|dates|iterates|consumption|hazard|saving)(_\d)?"
)
# Those of `mdp simulate`, which also draws a user's figures of a path or a profile.
_SIMULATE_FIGURES = re.compile(r"(path|distribution|lorenz|profiles)(_\d)?")
# Those of all other commands. They draw no user's figures, so these names are never allowed.
_OTHER_FIGURES = re.compile(r"evaluation|timings|sweep_.*|equilibrium|fit|euler|transition(_\d)?")


def _to_text(value: Any) -> str:
    """Return a word or a number as text, which must not be empty."""
    if isinstance(value, Mapping | list | tuple):
        raise ValueError("text is needed here; put it in quotes if it has brackets or a colon")
    text = "" if value is None else str(value).strip()
    if not text:
        raise ValueError("the value is empty; give one, or delete the key")
    return text


def _to_variable(value: Any) -> str:
    """Return the name of an axis or a series, spelt as formulas spell it."""
    return canonical_name(_to_text(value))


def _to_file_name(value: Any) -> str:
    """Return a figure's name, which must be usable as a file's name on any system."""
    name = _to_text(value)
    if not _FILE_NAME.fullmatch(name) or name != name.lower():
        raise ValueError("this names a file: use small letters, digits, hyphens and underscores")
    if len(name) > MAX_NAME_LENGTH:
        raise ValueError(f"this names a file: use at most {MAX_NAME_LENGTH} characters")
    if _WINDOWS_DEVICES.fullmatch(name) or _OTHER_FIGURES.fullmatch(name):
        raise ValueError(f"a figure of yours cannot be called {quoted(name)}; choose another name")
    return name


Text = Annotated[str, BeforeValidator(_to_text), WithJsonSchema({"type": ["string", "number"]})]
Variable = Annotated[str, BeforeValidator(_to_variable)]
FileName = Annotated[str, BeforeValidator(_to_file_name)]

_LIST_OR_ITEM_SCHEMA = WithJsonSchema({"type": ["array", "string", "number"]})
_AxisValues = Annotated[list[Text], ONE_OR_MORE, Field(min_length=1), _LIST_OR_ITEM_SCHEMA]


# The settings of one of the user's own figures.
# (This is a comment because `mdp schema` would show a docstring to users.)
class FigureSettings(Section):
    series: Annotated[list[Variable], ONE_OR_MORE, _LIST_OR_ITEM_SCHEMA] = Field(
        min_length=1, max_length=_MAX_PANELS, description="what to draw, a panel for each"
    )
    of: Annotated[Literal["solution", "path", "profile"], ANY_SPELLING] = Field(
        "solution", description="the solution, a simulated path, or the distribution by date"
    )
    x: Variable | None = Field(
        None, description="the horizontal axis; it may be `date` if the model has a horizon"
    )
    y: Variable | None = Field(None, description="the vertical axis, which makes the figure a map")
    by: Variable | None = Field(None, description="an axis; a few of its values each get a line")
    at: dict[Variable, _AxisValues] = Field(
        {}, description="where to hold other axes; a list gives a line for each value"
    )
    title: Text | None = None

    @classmethod
    def expand_short_form(cls, given: Any) -> Any:
        """Expand the short form `mine: value` to `mine: {series: value}`."""
        if isinstance(given, str | list | tuple) and given:
            return {"series": given}
        return given

    @property
    def lines_by(self) -> str | None:
        """The axis whose values each get a line.

        That is `by` if it is given, and otherwise the first axis with several values in `at`.
        """
        if self.by:
            return self.by
        for axis, values in self.at.items():
            if len(values) > 1:
                return axis
        return None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.of == "solution":
            self._require_one_role_for_each_axis()
        else:
            self._require_no_axes()
        return self

    def _require_no_axes(self) -> None:
        for key in ("x", "y", "by", "at"):
            if getattr(self, key):
                message = f"a {self.of} runs over time, so this has no place; delete it"
                raise InputError(message, key)

    def _require_one_role_for_each_axis(self) -> None:
        """Check that no axis has two roles. The roles are `x`, `y`, lines, and a fixed value."""
        if self.y and self.lines_by:
            raise InputError("a map has no lines; keep `y`, or else `by` or a list in `at`", "y")
        if self.x and self.x in (self.y, self.lines_by):
            raise InputError(f"{quoted(self.x)} is given twice; an axis has one place", "x")
        for axis, values in self.at.items():
            if axis in (self.x, self.y):
                raise InputError("the figure runs along this, so it cannot be held", f"at.{axis}")
            if len(values) > 1 and axis != self.lines_by:
                message = f"the lines are by {quoted(self.lines_by)}, so give one value here"
                raise InputError(message, f"at.{axis}")


def check_figure_names(figures: dict[str, FigureSettings]) -> dict[str, FigureSettings]:
    """Return the figures, having checked that none has the name of another command's figure."""
    for name, figure in figures.items():
        if figure.of == "solution" and _SIMULATE_FIGURES.fullmatch(name):
            raise InputError("`mdp simulate` draws a figure of this name; choose another", name)
        if figure.of != "solution" and _SOLVE_FIGURES.fullmatch(name):
            raise InputError("`mdp solve` draws a figure of this name; choose another", name)
    return figures
