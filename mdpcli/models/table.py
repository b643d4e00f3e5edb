import codecs
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.errors import InputError, Mistake, quoted
from mdpcli.figures.charts import Chart, Line, Panel
from mdpcli.modelling.data import ArrayData, File
from mdpcli.modelling.fields import ANY_SPELLING, ONE_OR_MORE
from mdpcli.modelling.model import Model
from mdpcli.modelling.views import Findings, Primitives, SolutionView
from mdpcli.reading.sheets import clean_label
from mdpcli.reading.tables.checks import UncheckedPairs, checked
from mdpcli.reading.tables.layouts import NAMES, from_arrays, read_archive
from mdpcli.reading.tables.transitions import from_sheets

_STATES_TOLD = 10
Label = Annotated[str, BeforeValidator(lambda label: clean_label(str(label)))]


class Table(Model):
    """Any finite MDP, from arrays or CSV.

    v(s) = max over a of R[s, a] + beta * sum over s' of Q[s, a, s'] v(s')
    """

    STARTER: ClassVar[dict[str, Any]] = {
        "beta": 0.95,
        "R": [[5, 10], [-1, "-inf"]],
        "Q": [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]],
    }

    R: ArrayData | None = Field(None, description="rewards R[s, a], -inf where infeasible")
    Q: ArrayData | None = Field(None, description="probabilities Q[s, a, s']; a list or a file")
    P: ArrayData | None = Field(None, description="in place of Q: P[a, s, s']")
    s_indices: ArrayData | None = Field(
        None, description="each pair's state, if R and Q list pairs"
    )
    a_indices: ArrayData | None = Field(None, description="each pair's action")
    file: File | None = Field(None, description="in place of the arrays: an .npz or a CSV")
    rewards: File | None = Field(None, description="a second CSV, with state, action, reward")
    absorbing: Annotated[list[Label], ONE_OR_MORE] | None = Field(
        None, description="CSV states without rows, which stay and pay 0"
    )
    encoding: str | None = Field(None, description="the code page of a CSV that is not Unicode")
    objective: Annotated[Literal["max", "min"], ANY_SPELLING] = Field(
        "max", description="min treats the rewards as costs"
    )

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            return name and (b"ab".decode(name, "ignore"), codecs.lookup(name).name)[1]
        except (LookupError, ValueError):
            raise ValueError(f"{quoted(name)} is not an encoding; try cp1252 or cp1251") from None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        has_arrays = any(getattr(self, name) for name in NAMES)
        if has_arrays == bool(self.file):
            raise ValueError("give either arrays (`R`, with `Q` or `P`) or a `file`")
        for key in ("rewards", "absorbing", "encoding"):
            if getattr(self, key) and not self._is_csv:
                raise InputError("applies to a CSV `file` only; delete it", key)
        return self

    @property
    def _is_csv(self) -> bool:
        return bool(self.file and self.file.path and self.file.path.suffix.lower() != ".npz")

    def dimensions(self) -> None:
        return None

    def _unchecked_pairs(self, sign: int) -> UncheckedPairs:
        if self.file is None or self.file.path is None:
            given = {name: getattr(self, name) for name in NAMES}
            return from_arrays(
                {name: data.load(name) for name, data in given.items() if data}, sign
            )
        if self._is_csv:
            rewards = self.rewards.path if self.rewards else None
            return from_sheets(self.file.path, rewards, self.absorbing or (), sign, self.encoding)
        arrays, warnings = read_archive(self.file.path)
        listed = from_arrays(arrays, sign)
        listed.warnings += warnings
        return listed

    def build(self, full_search: bool) -> Primitives:
        sign = 1 if self.objective == "max" else -1
        try:
            listed = self._unchecked_pairs(sign)
            table, warnings = checked(listed, sign)
        except InputError as error:
            raise InputError(self._placed(mistake) for mistake in error.mistakes) from None
        space, actions = (
            Space(Axis("state", listed.state_labels)),
            Axis("action", listed.action_labels),
        )
        operator = Pairs(self.discount, space.shocks, len(actions.values), table, full_search)
        return Primitives(space, operator, actions, warnings=tuple(warnings), sign=sign)

    def _placed(self, mistake: Mistake) -> Mistake:
        if mistake.file:
            return mistake
        if self.file and mistake.key not in ("absorbing", "rewards"):
            return Mistake(mistake.message, mistake.key, str(self.file.path))
        return Mistake(mistake.message, f"model.{mistake.key}" if mistake.key else "model")

    def findings(self, solution: SolutionView) -> Findings:
        states, noun = (
            solution.space["state"].values,
            "value" if self.objective == "max" else "cost",
        )
        action, value = solution.action, solution.value
        sentences = [
            f"At state {states[s]}, take action {action[s]}: {noun} {value[s]:.7g}."
            for s in range(len(states) if len(states) <= _STATES_TOLD else 3)
        ]
        low, high = float(value.min()), float(value.max())
        if len(states) > _STATES_TOLD:
            sentences.append(
                f"Over all {len(states):,} states, the {noun} runs from {low:.7g} to {high:.7g}."
            )
        return Findings({"lowest_value": low, "highest_value": high}, sentences)

    def policy_chart(self, solution: SolutionView) -> Chart:
        line = Line(solution.space["state"].values, solution.action, style="points")
        return Chart("policy", "The optimal policy", [Panel("state", "action", [line])])
