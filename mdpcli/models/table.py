import codecs
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.errors import InputError, Mistake, quoted
from mdpcli.figures.charts import Chart, Line, Panel
from mdpcli.modelling.data import ArrayData, File
from mdpcli.modelling.fields import ANY_SPELLING, ONE_OR_MORE
from mdpcli.modelling.model import Model
from mdpcli.modelling.section import Section
from mdpcli.modelling.views import Findings, Primitives, SolutionView
from mdpcli.reading.arrays import ARCHIVES, has_sparse_matrices, unpacked
from mdpcli.reading.cells import clean_label
from mdpcli.reading.files import digest
from mdpcli.reading.tables.checks import UncheckedPairs, checked
from mdpcli.reading.tables.layouts import NAMES, from_arrays, read_archive
from mdpcli.reading.tables.transitions import TableFiles, Traits, from_sheets

_STATES_TOLD = 10
Label = Annotated[str, BeforeValidator(lambda label: clean_label(str(label)))]
_SIGNS = {"max": 1, "min": -1, None: None}
# By the files' content. A build leaves its own here, so that a fingerprint need not read again.
_traits: dict[str, Traits] = {}


def _heading(given: Any) -> str:
    if not isinstance(given, str | int | float) or not (text := clean_label(str(given))):
        raise ValueError("a name is needed here; give one, or delete the key")
    return text


Name = Annotated[str, BeforeValidator(_heading)]


def _content_key(files: TableFiles, digest: Callable[[Path], str]) -> str:
    digests = [digest(path) for path in (files.transitions, files.rewards) if path]
    return repr((digests, replace(files, transitions=Path(), rewards=None)))


class Columns(Section):
    ALTERNATIVES = (("reward", "cost"),)

    state: Name | None = None
    action: Name | None = None
    next_state: Name | None = None
    probability: Name | None = None
    reward: Name | None = None
    cost: Name | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.reward and self.cost:
            raise ValueError("give `reward` or `cost`, not both")
        headings = [text for text in vars(self).values() if text]
        for text in (text for text in headings if headings.count(text) > 1):
            raise ValueError(f"{quoted(text)} is given twice; each column needs its own heading")
        return self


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
    file: File | None = Field(
        None, description="in place of the arrays: an .npz, a .mat, a CSV or a workbook"
    )
    sheet: Name | None = Field(None, description="the workbook's sheet, if several could be meant")
    columns: Columns | None = Field(None, description="the file's headings, if they are not ours")
    rewards: File | None = Field(None, description="a second table, with state, action, reward")
    rewards_sheet: Name | None = Field(None, description="the sheet of `rewards`")
    absorbing: Annotated[list[Label], ONE_OR_MORE] | None = Field(
        None, description="CSV states without rows, which stay and pay 0"
    )
    encoding: str | None = Field(None, description="the code page of a CSV that is not Unicode")
    labels: Annotated[Literal["numbers", "integers"], ANY_SPELLING] | None = Field(
        None, description="which labels go by value: all numbers, or only plain integers"
    )
    objective: Annotated[Literal["max", "min"], ANY_SPELLING] | None = Field(
        None, description="min treats rewards as costs; max, unless there is a `cost` column"
    )

    @classmethod
    def completed(cls, given: dict[Any, Any]) -> dict[Any, Any]:
        """A `Q` with a square sparse matrix for each action, and not for each state, is `P`."""
        matrices = unpacked(given.get("Q"))
        if has_sparse_matrices(matrices) and all(given.get(k) is None for k in ("P", "s_indices")):
            shape = next(matrix.shape for matrix in matrices if hasattr(matrix, "tocsr"))
            if len(shape) == 2 and shape[0] == shape[1] != len(matrices):
                given = given | {"P": matrices, "Q": None}
        return super().completed(given)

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
        for key in ("sheet", "columns", "rewards", "absorbing", "encoding"):
            if getattr(self, key) and not self._files:
                raise InputError("applies to a CSV or workbook `file` only; delete it", key)
        if self.rewards_sheet and not self.rewards:
            raise InputError("needs `rewards`, which may be the same workbook", "rewards_sheet")
        return self

    @property
    def _files(self) -> TableFiles | None:
        """None if the table is given as arrays."""
        if not self.file or not self.file.path or self.file.path.suffix.lower() in ARCHIVES:
            return None
        return TableFiles(
            self.file.path,
            self.rewards.path if self.rewards else None,
            self.sheet,
            self.rewards_sheet,
            self.encoding,
            self.columns.model_dump(exclude_none=True) if self.columns else {},
            self.labels == "integers",
        )

    @property
    def ambiguity(self) -> str | None:
        """A warning, if `Q` is a list of sparse matrices that fits two layouts."""
        count = self.Q.matrices if self.Q and not self.s_indices else 0
        if not self.Q or count < 2 or self.Q.array.shape != (count**2, count):
            return None
        return (
            f"Q's {count} matrices of {count} by {count} were read as one for each state, "
            "Q[s][a, s']; if there is one for each action, as in the MDP toolbox, pass them as `P=`"
        )

    def _from_sheets(self, files: TableFiles) -> tuple[UncheckedPairs, Traits]:
        key = _content_key(files, digest)
        listed, _traits[key] = from_sheets(files, self.absorbing or (), _SIGNS[self.objective])
        return listed, _traits[key]

    def _objective(self, traits: Traits) -> str:
        return self.objective or ("min" if traits.has_costs else "max")

    def settled(self, digest: Callable[[Path], str], for_fingerprint: bool = False) -> Self:
        traits, labels = Traits(), None
        if files := self._files:
            with suppress(InputError):  # building will report it
                traits = _traits.get(_content_key(files, digest)) or self._from_sheets(files)[1]
            # Results that do not state `labels` had `integers`, and must keep their fingerprints.
            if traits.has_other_numbers or not for_fingerprint:
                labels = self.labels or "numbers"
        return self.model_copy(update={"objective": self._objective(traits), "labels": labels})

    def dimensions(self) -> None:
        return None

    def _from_arrays(self, sign: int) -> UncheckedPairs:
        if self.file and self.file.path:
            arrays, warnings = read_archive(self.file.path)
        else:
            arrays = {name: data.load(name) for name in NAMES if (data := getattr(self, name))}
            warnings = [self.ambiguity] if self.ambiguity else []
        listed = from_arrays(arrays, sign)
        listed.warnings += warnings
        return listed

    def build(self, full_search: bool) -> Primitives:
        sign = -1 if self.objective == "min" else 1
        try:
            if files := self._files:
                listed, traits = self._from_sheets(files)
                sign = -1 if self._objective(traits) == "min" else 1
            else:
                listed = self._from_arrays(sign)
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
            "value" if solution.primitives.sign > 0 else "cost",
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
