"""The sections `algorithm`, `simulate` and `output` of a config.

The description of each field is shown to users by `mdp init` and `mdp schema`. The classes have
comments in place of docstrings, because `mdp schema` would publish those too.

`opi` is optimistic policy iteration, which takes `m` policy steps for each greedy step.
`ANY_SPELLING` converts a field's value to its standard spelling.
"""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema

from mdpcli.config.figure_settings import (
    FigureSettings,
    FileName,
    Text,
    Variable,
    check_figure_names,
)
from mdpcli.engine.algorithms.job import Job
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import Array
from mdpcli.errors import quoted
from mdpcli.modelling.data import ValueFunction
from mdpcli.modelling.fields import (
    ANY_SPELLING,
    Count,
    Number,
    Positive,
    Seed,
    Truth,
    Whole,
    standard_spelling,
)
from mdpcli.modelling.section import Section
from mdpcli.reading.numbers import expand_list, to_whole
from mdpcli.reading.typed_paths import refuse_escapes

# A generous rule of thumb: more policy steps than this can only be a typing mistake.
_MAX_POLICY_STEPS = 10**9


def to_policy_steps(value: Any) -> int | list[int]:
    """Read opi's `m`: one number of policy steps, or a list such as `1,5,20` or `1..200`."""
    if isinstance(value, str) and ("," in value or ".." in value):
        value = expand_list(value)
    is_array = getattr(value, "ndim", 0) > 0
    is_list = is_array or isinstance(value, list | tuple | range)
    items = value if is_list else [value]
    steps = [to_whole(item) for item in items]
    if not steps or min(steps) < 1 or max(steps) > _MAX_POLICY_STEPS:
        raise ValueError(
            f"must be a whole number from 1 to {_MAX_POLICY_STEPS:,}, or a list of them"
        )
    return steps if is_list else steps[0]


def to_builtin_types(value: Any) -> Any:
    """Return the same value in Python's own types, so that YAML and JSON can hold it."""
    if isinstance(value, Mapping):
        return {str(key): to_builtin_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_builtin_types(item) for item in value]
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers
        return value.tolist()
    if value is None or isinstance(value, int | float):
        return value
    return str(value)


def _to_initial_state(value: Any) -> Any:
    """Read `simulate.initial`. Its axes are checked later, against the built model."""
    if isinstance(value, str) and standard_spelling(value) == "stationary":
        return "stationary"
    if not isinstance(value, Mapping):
        raise ValueError(
            f"give axes' values like {{wealth: 1}}, or `stationary`, not {quoted(value)}"
        )
    return to_builtin_types(value)


def _to_folder(value: Any) -> str:
    """Read `output.dir`, which need not exist yet."""
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise ValueError("the path of a folder is needed here; give one, or delete the key")
    refuse_escapes(str(value))
    return str(value).strip()


def _to_figure_format(value: Any) -> str:
    """Read `output.plots`, where any way of saying no means `none`."""
    word = standard_spelling(str(value))
    return "none" if word in ("no", "false", "off") else word


def _algorithm_names_in_words() -> str:
    *others, last = ALGORITHMS
    return f"{', '.join(others)} or {last}"


_PolicySteps = Annotated[
    int | list[int], PlainValidator(to_policy_steps), WithJsonSchema({"type": ["integer", "array"]})
]
_InitialState = Annotated[
    dict[str, Any] | Literal["stationary"],
    PlainValidator(_to_initial_state),
    WithJsonSchema({"anyOf": [{"type": "object"}, {"const": "stationary"}]}),
]
_FigureFormat = Annotated[Literal["png", "pdf", "svg", "none"], BeforeValidator(_to_figure_format)]
_Figures = Annotated[dict[FileName, FigureSettings], AfterValidator(check_figure_names)]


# How the model is solved. Every key here is part of a solution's fingerprint, the hash that
# decides whether a stored solution can be reused.
class AlgorithmSettings(Section):
    name: Annotated[Literal[*ALGORITHMS], ANY_SPELLING] = Field(  # type: ignore[valid-type]
        "auto", description=_algorithm_names_in_words()
    )
    m: _PolicySteps = Field(
        100, description="opi: policy steps for each greedy step; a list is a schedule"
    )
    tol: Positive = Field(1e-5, description="the largest error allowed in the value function")
    stop: Annotated[Literal["bound", "change"], ANY_SPELLING] = Field(
        "bound", description="vfi and opi: stop on the error bound, or on the change in v"
    )
    max_iter: Count = Field(1_000_000, description="the most greedy steps")
    form: Annotated[Literal["value", "expected_value", "q_factor"], ANY_SPELLING] = Field(
        "value", description="iterate on and store the value, expected_value or q_factor"
    )
    search: Annotated[Literal["auto", "full"], ANY_SPELLING] = Field(
        "auto", description="full tries every action at every state"
    )
    initial: ValueFunction = Field(
        0.0, description="a number, an array file, a result folder, or {formula: ...}"
    )
    keep_iterates: Whole = Field(0, description="store and plot this many first value functions")

    def job(self, operator: Operator, start: Array | None) -> Job:
        """Return these settings as a `Job`, which is the argument that an algorithm takes.

        `start` is the value function to start from, shaped (states,), or None.
        """
        schedule = [self.m] if isinstance(self.m, int) else self.m
        return Job(
            operator,
            tol=self.tol,
            max_iter=self.max_iter,
            m=schedule,
            stop=self.stop,
            form=self.form,
            keep_iterates=self.keep_iterates,
            start=start,
        )


# How paths are simulated. `initial` is also the start of the exact distribution over states.
class SimulateSettings(Section):
    OMITTED_AT_DEFAULT = frozenset({"population_growth", "moments"})

    periods: Count = Field(2000, description="the length of each path")
    paths: Count = Field(1, description="how many paths")
    seed: Seed = Field(0, description="the same seed gives the same paths")
    burn_in: Whole = Field(0, description="periods simulated first, and dropped")
    initial: _InitialState = Field(
        {}, description="for each axis a value, stationary or {probs}; or just stationary"
    )
    population_growth: Number = Field(
        0.0, gt=-1, description="under a horizon, how much larger each cohort is than the last"
    )
    moments: dict[Text, Text] = Field(
        {}, description='more to report, as in {borrowers_rate: "mean(rate, choice == repay)"}'
    )

    @property
    def recorded(self) -> dict[str, Any]:
        """The settings as results and fingerprints hold them, without newer keys at a default."""
        declared = type(self).__pydantic_fields__
        return {
            name: value
            for name, value in vars(self).items()
            if name not in self.OMITTED_AT_DEFAULT or value != declared[name].default
        }


# Where results go, and what is stored and drawn.
class OutputSettings(Section):
    OMITTED_AT_DEFAULT = frozenset({"first_date"})

    dir: Annotated[str, BeforeValidator(_to_folder)] | None = Field(
        None, description="the result folder; by default outputs/<the config's name>"
    )
    plots: _FigureFormat = Field("png", description="png, pdf, svg or none")
    average_iid: Truth = Field(
        False, description="store values averaged over the IID shocks, and no policy"
    )
    first_date: Whole = Field(0, description="what figures and printed tables call the first date")
    labels: dict[Variable, Text] = Field({}, description="names to print, as in {wealth: Assets}")
    figures: _Figures = Field(
        {}, description="your own, as in {mine: {series: value, title: Lifetime utility}}"
    )
