"""The sections of a config other than the model."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema

from mdpcli.config.figure_settings import FigureSettings, FileName, Text, Variable, checked_names
from mdpcli.engine.algorithms.job import Job
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import Array
from mdpcli.errors import quoted
from mdpcli.modelling.data import ValueFunction
from mdpcli.modelling.fields import ANY_SPELLING, Count, Positive, Seed, Truth, Whole, fold
from mdpcli.modelling.section import Section
from mdpcli.reading.numbers import expand_list, to_whole
from mdpcli.reading.typed_paths import refuse_escapes

MOST_POLICY_STEPS = 10**9


def to_steps(given: Any) -> int | list[int]:
    """A number of policy steps, or a list of them."""
    if isinstance(given, str) and ("," in given or ".." in given):
        given = expand_list(given)
    is_list = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0
    steps = [to_whole(item) for item in (given if is_list else [given])]
    if not steps or min(steps) < 1 or max(steps) > MOST_POLICY_STEPS:
        raise ValueError(
            f"must be a whole number from 1 to {MOST_POLICY_STEPS:,}, or a list of them"
        )
    return steps if is_list else steps[0]


def _to_start(given: Any) -> Any:
    if isinstance(given, str) and fold(given) == "stationary":
        return "stationary"
    if not isinstance(given, Mapping):
        raise ValueError(
            f"give axes' values like {{wealth: 1}}, or `stationary`, not {quoted(given)}"
        )
    return {str(name): plain(value) for name, value in given.items()}


def plain(value: Any) -> Any:
    """The same value in Python's own types, as YAML and JSON can hold it."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if value is None or isinstance(value, int | float) else str(value)


def _to_folder(given: Any) -> str:
    if not (isinstance(given, str) or hasattr(given, "__fspath__")) or not str(given).strip():
        raise ValueError("the path of a folder is needed here; give one, or delete the key")
    refuse_escapes(str(given))
    return str(given).strip()


def _to_format(given: Any) -> Any:
    return (
        "none" if given is False or fold(str(given)) in ("no", "false", "off") else fold(str(given))
    )


class AlgorithmSettings(Section):
    name: Annotated[Literal[*ALGORITHMS], ANY_SPELLING] = Field(  # type: ignore[valid-type]
        "auto", description=" or ".join(", ".join(ALGORITHMS).rsplit(", ", 1))
    )
    m: Annotated[
        int | list[int], PlainValidator(to_steps), WithJsonSchema({"type": ["integer", "array"]})
    ] = Field(100, description="opi: policy steps for each greedy step; a list is a schedule")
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
        m = [self.m] if isinstance(self.m, int) else self.m
        settings = self.tol, self.max_iter, m, self.stop, self.form, self.keep_iterates
        return Job(operator, *settings, start)


class SimulateSettings(Section):
    periods: Count = Field(2000, description="the length of each path")
    paths: Count = Field(1, description="how many paths")
    seed: Seed = Field(0, description="the same seed gives the same paths")
    burn_in: Whole = Field(0, description="periods simulated first, and dropped")
    initial: Annotated[
        dict[str, Any] | Literal["stationary"],
        PlainValidator(_to_start),
        WithJsonSchema({"anyOf": [{"type": "object"}, {"const": "stationary"}]}),
    ] = Field({}, description="for each axis a value, stationary or {probs}; or just stationary")


class OutputSettings(Section):
    dir: Annotated[str, BeforeValidator(_to_folder)] | None = Field(
        None, description="the result folder; by default outputs/<the config's name>"
    )
    plots: Annotated[Literal["png", "pdf", "svg", "none"], BeforeValidator(_to_format)] = Field(
        "png", description="png, pdf, svg or none"
    )
    average_iid: Truth = Field(
        False, description="store values averaged over the IID shocks, and no policy"
    )
    labels: dict[Variable, Text] = Field({}, description="names to print, as in {wealth: Assets}")
    figures: Annotated[dict[FileName, FigureSettings], AfterValidator(checked_names)] = Field(
        {}, description="your own, as in {mine: {series: value, title: Lifetime utility}}"
    )
