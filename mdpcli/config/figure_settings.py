"""`output.figures` and `output.labels`, as far as they can be checked without a built model."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, WithJsonSchema, model_validator

from mdpcli.engine.formulas.parser import canonical_name
from mdpcli.errors import InputError, quoted
from mdpcli.modelling.fields import ANY_SPELLING, LONGEST_NAME, ONE_OR_MORE
from mdpcli.modelling.section import Section

_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d")
# A figure belongs to one command, which replaces it.
_OF_SOLUTIONS = re.compile(r"(value|policy|defined|dates|iterates|consumption|hazard|saving)(_\d)?")
_OF_SIMULATIONS = re.compile(r"(path|distribution|lorenz|profiles)(_\d)?")
_OF_OTHERS = re.compile(r"evaluation|timings|sweep_.*|equilibrium|fit|euler|transition(_\d)?")


def _text(given: Any) -> str:
    if isinstance(given, Mapping | list | tuple):
        raise ValueError("text is needed here; put it in quotes if it has brackets or a colon")
    if given is None or not (text := str(given).strip()):
        raise ValueError("the value is empty; give one, or delete the key")
    return "".join(text)  # a plain `str`, whatever it was typed as


def _file_name(given: Any) -> str:
    name = _text(given)
    if not re.fullmatch(rf"\w[\w-]{{0,{LONGEST_NAME}}}", name) or name != name.lower():
        raise ValueError("this names a file: use small letters, digits, hyphens and underscores")
    if _WINDOWS_DEVICES.fullmatch(name) or _OF_OTHERS.fullmatch(name):
        raise ValueError(f"a figure of yours cannot be called {quoted(name)}; choose another name")
    return name


Text = Annotated[str, BeforeValidator(_text), WithJsonSchema({"type": ["string", "number"]})]
Variable = Annotated[str, BeforeValidator(lambda given: canonical_name(_text(given)))]
FileName = Annotated[str, BeforeValidator(_file_name)]
_ANY = WithJsonSchema({"type": ["array", "string", "number"]})


class FigureSettings(Section):
    series: Annotated[list[Variable], ONE_OR_MORE, _ANY] = Field(
        min_length=1, max_length=12, description="what to draw, a panel for each"
    )
    of: Annotated[Literal["solution", "path", "profile"], ANY_SPELLING] = Field(
        "solution", description="the solution, a simulated path, or the distribution by date"
    )
    x: Variable | None = Field(None, description="the axis across; under a horizon, `date` is one")
    y: Variable | None = Field(None, description="the axis up, for a map")
    by: Variable | None = Field(None, description="an axis with a line for some of its values")
    at: dict[Variable, Annotated[list[Text], ONE_OR_MORE, Field(min_length=1), _ANY]] = Field(
        {}, description="where to hold other axes; a list gives a line for each value"
    )
    title: Text | None = None

    @classmethod
    def spelt_out(cls, given: Any) -> Any:
        return {"series": given} if given and isinstance(given, str | list | tuple) else given

    @property
    def lines_by(self) -> str | None:
        return self.by or next((name for name, held in self.at.items() if len(held) > 1), None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("x", "y", "by", "at") if self.of != "solution" else ():
            if getattr(self, key):
                raise InputError(
                    f"a {self.of} runs over time, so this has no place; delete it", key
                )
        if self.y and self.lines_by:
            raise InputError("a map has no lines; keep `y`, or else `by` or a list in `at`", "y")
        if self.x and self.x in (self.y, self.lines_by):
            raise InputError(f"{quoted(self.x)} is given twice; an axis has one place", "x")
        for name, held in self.at.items():
            if name in (self.x, self.y):
                raise InputError("the figure runs along this, so it cannot be held", f"at.{name}")
            if len(held) > 1 and name != self.lines_by:
                message = f"the lines are by {quoted(self.lines_by)}, so give one value here"
                raise InputError(message, f"at.{name}")
        return self


def checked_names(figures: dict[str, FigureSettings]) -> dict[str, FigureSettings]:
    for name, figure in figures.items():
        if (_OF_SIMULATIONS if figure.of == "solution" else _OF_SOLUTIONS).fullmatch(name):
            owner = "simulate" if figure.of == "solution" else "solve"
            raise InputError(f"`mdp {owner}` draws a figure of this name; choose another", name)
    return figures
