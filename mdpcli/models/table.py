import codecs
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.errors import InputError, Mistake, quoted
from mdpcli.modelling.data import ArrayData, File
from mdpcli.modelling.fields import ANY_SPELLING
from mdpcli.modelling.primitives import Primitives
from mdpcli.modelling.section import Section
from mdpcli.modelling.views import Findings, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reading.arrays import ARCHIVES, has_sparse_matrices, unpacked
from mdpcli.reading.cells import clean_label
from mdpcli.reading.files import digest
from mdpcli.reading.numbers import to_finite
from mdpcli.reading.tables.checks import UncheckedPairs, checked
from mdpcli.reading.tables.endings import absorbing_states
from mdpcli.reading.tables.layouts import NAMES, from_arrays, read_archive
from mdpcli.reading.tables.transitions import TableFiles, Traits, from_sheets
from mdpcli.reporting import table_model
from mdpcli.reporting.charts import Chart

_SIGNS = {"max": 1, "min": -1, None: None}
# By the files' content. A build leaves its own here, so that a fingerprint need not read again.
_traits: dict[str, Traits] = {}


def _heading(given: Any) -> str:
    if not isinstance(given, str | int | float) or not (text := clean_label(str(given))):
        raise ValueError("a name is needed here; give one, or delete the key")
    return text


def _absorbing(given: Any) -> list[str] | dict[str, float | None]:
    if not isinstance(given, Mapping):
        labels = given if isinstance(given, list | tuple) else [given]
        if any(isinstance(label, Mapping) for label in labels):
            raise ValueError("give a list like [goal, pit], or a value for each: {goal: 5, pit: 0}")
        return [clean_label(str(label)) for label in labels]
    values = {}
    for label, value in given.items():
        try:
            values[clean_label(str(label))] = None if value is None else to_finite(value)
        except ValueError as error:
            raise ValueError(f"at {quoted(label)}: {error}") from None
    if len(values) < len(given):
        raise ValueError("a state is named twice; keep one")
    return values


Name = Annotated[str, BeforeValidator(_heading)]
Absorbing = Annotated[
    list[str] | dict[str, float | None],
    PlainValidator(_absorbing),
    WithJsonSchema({"type": ["array", "object", "string", "number"]}),
]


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
    done: Name | None = None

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

    CAN_END = True
    NAME_LISTS = frozenset({"absorbing"})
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
    absorbing: Absorbing | None = Field(
        None, description="states that stay and pay 0; or with their values, as in {goal: 5}"
    )
    endings: Annotated[Literal["read", "ignore"], ANY_SPELLING] | None = Field(
        None, description="whether a column done, terminated or terminal ends the process"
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
        for key in ("sheet", "columns", "rewards", "encoding"):
            if getattr(self, key) and not self._files:
                raise InputError("applies to a CSV or workbook `file` only; delete it", key)
        if self.rewards_sheet and not self.rewards:
            raise InputError("needs `rewards`, which may be the same workbook", "rewards_sheet")
        if self.endings == "ignore" and self.columns and self.columns.done:
            raise InputError(
                "`columns` names a column of endings; delete one of the two", "endings"
            )
        return self

    @property
    def _absorbing(self) -> Mapping[str, float | None]:
        given = self.absorbing or []
        return given if isinstance(given, dict) else dict.fromkeys(given)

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
            self.endings != "ignore",
            self._absorbing,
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
        listed, _traits[key] = from_sheets(files, _SIGNS[self.objective], self.dead_ends == "avoid")
        return listed, _traits[key]

    def _objective(self, traits: Traits) -> str:
        return self.objective or ("min" if traits.has_costs else "max")

    def settled(self, digest: Callable[[Path], str], for_fingerprint: bool = False) -> Self:
        traits, labels, endings = Traits(), None, None
        if files := self._files:
            # A file that is refused must not match a result that passed over its endings.
            traits = Traits(has_endings=files.reads_endings)
            with suppress(InputError):  # building will report it
                traits = _traits.get(_content_key(files, digest)) or self._from_sheets(files)[1]
            # Results that do not state `labels` had `integers`, and must keep their fingerprints.
            if traits.has_other_numbers or not for_fingerprint:
                labels = self.labels or "numbers"
            # Likewise, those that do not state `endings` ignored them.
            if traits.has_endings or not for_fingerprint:
                endings = self.endings or "read"
        found = {"objective": self._objective(traits), "labels": labels, "endings": endings}
        return self.model_copy(update=found)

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
        listed.absorbing = absorbing_states(self._absorbing, listed.state_labels, "", "the arrays")
        return listed

    def _absorbed(self, listed: UncheckedPairs, worth: Mapping[int, float]) -> UncheckedPairs:
        if self.is_episodic:
            return listed.staying(worth, ends=True)
        if self.discount == 1 and not self.horizon and any(worth.values()):
            raise InputError("a value counts for nothing in a long-run average", "absorbing")
        # Staying for (1 - beta) v a period is worth v, if it is so at any horizon too.
        return listed.staying({state: (1 - self.discount) * v for state, v in worth.items()})

    def build(self, full_search: bool) -> Primitives:
        sign = -1 if self.objective == "min" else 1
        try:
            if files := self._files:
                listed, traits = self._from_sheets(files)
                sign = -1 if self._objective(traits) == "min" else 1
            else:
                listed = self._from_arrays(sign)
            worth = {s: sign * v for s, v in listed.absorbing.items() if v is not None}
            listed = self._absorbed(listed, {s: worth.get(s, 0.0) for s in listed.absorbing})
            table, least_ending, warnings = checked(listed, sign, self.dead_ends == "avoid")
        except InputError as error:
            raise InputError(self._placed(mistake) for mistake in error.mistakes) from None
        space, actions = (
            Space(Axis("state", listed.state_labels)),
            Axis("action", listed.action_labels),
        )
        operator = Pairs(
            self.discount,
            space.shocks,
            len(actions.values),
            table,
            full_search,
            least_ending < math.inf,
        )
        return Primitives(
            space,
            operator,
            actions,
            warnings=tuple(warnings),
            sign=sign,
            fixed_values=worth,
            least_ending=lambda: least_ending,
            codes=table_model.codes_in(actions),
        )

    def _placed(self, mistake: Mistake) -> Mistake:
        if mistake.file:
            return mistake
        if self.file and mistake.key not in ("absorbing", "rewards"):
            return Mistake(mistake.message, mistake.key, str(self.file.path))
        return Mistake(mistake.message, f"model.{mistake.key}" if mistake.key else "model")

    def findings(self, solution: SolutionView) -> Findings:
        return table_model.findings(solution)

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        return table_model.solution_charts(solution)
