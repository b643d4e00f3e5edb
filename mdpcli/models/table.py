"""The `table` model: a user's own finite MDP, given as arrays or as a CSV or a workbook.

This module defines the model's keys and builds its operator. The package `reading.tables` turns
the arrays or files into a checked list of state-action pairs. Inside, rewards are always
maximised: the *sign* is 1 if the user gave rewards, and -1 if they gave costs.

The other terms used here:

- An *absorbing* state is never left, and has a fixed value, which is 0 unless the user gives one.
- An *ending* is a transition that stops the process, as marked by a column such as `done`.
- A file's *traits* are the facts about its content that decide the defaults of some keys: whether
  it has costs, whether it has endings, and whether it has numeric labels that are not integers.
- A *digest* is the hash of a file. A *fingerprint* is the hash of a config, which tells whether a
  stored result belongs to that config.
"""

import codecs
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, PlainValidator, WithJsonSchema, field_validator, model_validator

from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.errors import InputError, Mistake, quoted
from mdpcli.modelling.data import ArrayData, Data, File, Heading
from mdpcli.modelling.fields import ANY_SPELLING
from mdpcli.modelling.primitives import Primitives
from mdpcli.modelling.section import Section
from mdpcli.modelling.views import Findings, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reading.arrays import ARCHIVES, has_sparse_matrices, is_sparse, unpack_container
from mdpcli.reading.cells import clean_label
from mdpcli.reading.files import digest
from mdpcli.reading.numbers import to_finite
from mdpcli.reading.tables.checks import UncheckedPairs, check_pairs
from mdpcli.reading.tables.columns import TableFiles
from mdpcli.reading.tables.endings import find_absorbing_states
from mdpcli.reading.tables.layouts import ARRAY_NAMES, pairs_from_arrays, read_archive
from mdpcli.reading.tables.transitions import Traits, pairs_from_files
from mdpcli.reporting import table_model
from mdpcli.reporting.charts import Chart

_SIGNS = {"max": 1, "min": -1}

# The traits of the files that have been read, by `_content_key`. A config's fingerprint depends on
# the traits, and with this cache it can be computed without reading the files a second time.
_known_traits: dict[str, Traits] = {}


def _content_key(files: TableFiles, digest: Callable[[Path], str]) -> str:
    """Return text that is equal for equal contents and settings, wherever the files are kept."""
    digests = [digest(path) for path in (files.transitions, files.rewards) if path]
    settings = replace(files, transitions=Path(), rewards=None)  # without the two paths
    return repr((digests, settings))


def _to_absorbing(value: Any) -> list[str] | dict[str, float | None]:
    """Validate one label, a list of labels, or a mapping from labels to their values."""
    if not isinstance(value, Mapping):
        labels = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(label, Mapping) for label in labels):
            raise ValueError("give a list like [goal, pit], or a value for each: {goal: 5, pit: 0}")
        return [clean_label(str(label)) for label in labels]

    state_values = {}
    for label, number in value.items():
        try:
            state_values[clean_label(str(label))] = None if number is None else to_finite(number)
        except ValueError as error:
            raise ValueError(f"at {quoted(label)}: {error}") from None
    if len(state_values) < len(value):
        raise ValueError("a state is named twice; keep one")
    return state_values


Absorbing = Annotated[
    list[str] | dict[str, float | None],
    PlainValidator(_to_absorbing),
    WithJsonSchema({"type": ["array", "object", "string", "number"]}),
]


class Columns(Section):
    """The file's own headings, where they are not the usual ones."""

    ALTERNATIVES = (("reward", "cost"),)

    state: Heading | None = None
    action: Heading | None = None
    next_state: Heading | None = None
    probability: Heading | None = None
    reward: Heading | None = None
    cost: Heading | None = None
    done: Heading | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.reward and self.cost:
            raise ValueError("give `reward` or `cost`, not both")
        headings = [text for text in vars(self).values() if text]
        for text in headings:
            if headings.count(text) > 1:
                raise ValueError(
                    f"{quoted(text)} is given twice; each column needs its own heading"
                )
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
    sheet: Heading | None = Field(
        None, description="the workbook's sheet, if several could be meant"
    )
    columns: Columns | None = Field(None, description="the file's headings, if they are not ours")
    rewards: File | None = Field(None, description="a second table, with state, action, reward")
    rewards_sheet: Heading | None = Field(None, description="the sheet of `rewards`")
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
    def with_defaults(cls, given: dict[Any, Any]) -> dict[Any, Any]:
        """Rename `Q` to `P` if it is a list with a square sparse matrix for each action."""
        matrices = unpack_container(given.get("Q"))
        # With `s_indices`, `Q` has a row for each state-action pair, and is never renamed.
        may_be_renamed = given.get("P") is None and given.get("s_indices") is None
        if may_be_renamed and has_sparse_matrices(matrices):
            shape = next(matrix.shape for matrix in matrices if is_sparse(matrix))
            state_count = shape[-1]
            # If there are as many matrices as states, each may belong to a state and not to an
            # action. `Q` is then left as it is, and `ambiguity` gives a warning.
            if shape == (state_count, state_count) and len(matrices) != state_count:
                given = given | {"P": matrices, "Q": None}
        return super().with_defaults(given)

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        """Return the standard name of an encoding."""
        if not name:
            return name
        try:
            b"ab".decode(name, "ignore")  # This refuses codecs that do not give text, like `hex`.
            return codecs.lookup(name).name
        except (LookupError, ValueError):
            raise ValueError(f"{quoted(name)} is not an encoding; try cp1252 or cp1251") from None

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        has_arrays = any(getattr(self, name) for name in ARRAY_NAMES)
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
        """The label of each absorbing state, with its value or None."""
        if isinstance(self.absorbing, dict):
            return self.absorbing
        return dict.fromkeys(self.absorbing or [])

    @property
    def _files(self) -> TableFiles | None:
        """The CSV or workbook files and their settings, or None if the table is arrays."""
        if not self.file or not self.file.path or self.file.path.suffix.lower() in ARCHIVES:
            return None
        return TableFiles(
            transitions=self.file.path,
            rewards=self.rewards.path if self.rewards else None,
            sheet=self.sheet,
            rewards_sheet=self.rewards_sheet,
            encoding=self.encoding,
            columns=self.columns.model_dump(exclude_none=True) if self.columns else {},
            integers_only=self.labels == "integers",
            reads_endings=self.endings != "ignore",
            absorbing=self._absorbing,
        )

    @property
    def ambiguity(self) -> str | None:
        """A warning, if `Q` is a list of sparse matrices that fits two layouts."""
        if not isinstance(self.Q, Data) or self.s_indices:
            return None
        count = self.Q.matrices  # how many sparse matrices were stacked to make `Q.array`
        if count < 2 or self.Q.array.shape != (count * count, count):
            return None
        return (
            f"Q's {count} matrices of {count} by {count} were read as one for each state, "
            "Q[s][a, s']; if there is one for each action, as in the MDP toolbox, pass them as `P=`"
        )

    def _read_files(self, files: TableFiles) -> tuple[UncheckedPairs, Traits]:
        sign = _SIGNS[self.objective] if self.objective else None
        pairs, traits = pairs_from_files(files, sign, allows_dead_ends=self.dead_ends == "avoid")
        _known_traits[_content_key(files, digest)] = traits
        return pairs, traits

    def _read_arrays(self) -> UncheckedPairs:
        if self.file and self.file.path:
            arrays, warnings = read_archive(self.file.path)
        else:
            names = [name for name in ARRAY_NAMES if getattr(self, name)]
            arrays = {name: getattr(self, name).load(name) for name in names}
            warnings = [self.ambiguity] if self.ambiguity else []
        pairs = pairs_from_arrays(arrays, _SIGNS[self.objective or "max"])
        pairs.warnings += warnings
        pairs.absorbing = find_absorbing_states(
            self._absorbing, pairs.state_labels, decimal_mark="", source="the arrays"
        )
        return pairs

    def _read_pairs(self) -> tuple[UncheckedPairs, Traits]:
        files = self._files
        if files:
            return self._read_files(files)
        return self._read_arrays(), Traits()

    def _find_traits(self, files: TableFiles, digest: Callable[[Path], str]) -> Traits:
        """Return the files' traits, and read the files only if a build has not done so."""
        try:
            traits = _known_traits.get(_content_key(files, digest))
            if traits is None:
                _pairs, traits = self._read_files(files)
        except InputError:
            # Building the model will report the error. Assume that the file has endings, so that
            # its fingerprint cannot match a stored result that was solved with endings ignored.
            return Traits(has_endings=files.reads_endings)
        return traits

    def _objective(self, traits: Traits) -> str:
        if self.objective:
            return self.objective
        return "min" if traits.has_costs else "max"

    def with_file_defaults(
        self, digest: Callable[[Path], str], for_fingerprint: bool = False
    ) -> Self:
        """Return a copy that states the defaults of `objective`, `labels` and `endings`.

        A stored result whose config lacks `labels` and `endings` was solved with `labels: integers`
        and `endings: ignore`. Such a result should keep its fingerprint. So with `for_fingerprint`,
        each of those two keys is stated only if it changes how these files are read.
        """
        traits = Traits()
        labels = None
        endings = None
        files = self._files
        if files:
            traits = self._find_traits(files, digest)
            if traits.has_other_numbers or not for_fingerprint:
                labels = self.labels or "numbers"
            if traits.has_endings or not for_fingerprint:
                endings = self.endings or "read"
        stated = {"objective": self._objective(traits), "labels": labels, "endings": endings}
        return self.model_copy(update=stated)

    def dimensions(self) -> None:
        """Return None, as a table's size is not known until it has been read."""

    def _make_absorbing(
        self, pairs: UncheckedPairs, fixed_values: Mapping[int, float]
    ) -> UncheckedPairs:
        """Return the pairs with each absorbing state held at its fixed value, or else at zero."""
        values = {state: fixed_values.get(state, 0.0) for state in pairs.absorbing}
        if self.is_episodic:  # there is no discounting, so pay the value once and end
            return pairs.with_fixed_states(values, ends=True)
        if self.discount == 1 and not self.horizon and any(values.values()):
            raise InputError("a value counts for nothing in a long-run average", "absorbing")
        # Staying for ever and earning (1 - beta) v each period is worth v. It is under a horizon
        # too, as the state's terminal value is then fixed at v.
        rewards = {state: (1 - self.discount) * value for state, value in values.items()}
        return pairs.with_fixed_states(rewards)

    def build(self, full_search: bool) -> Primitives:
        try:
            pairs, traits = self._read_pairs()
            sign = _SIGNS[self._objective(traits)]
            fixed_values = {
                state: sign * value for state, value in pairs.absorbing.items() if value is not None
            }
            pairs = self._make_absorbing(pairs, fixed_values)
            checked = check_pairs(pairs, sign, allows_dead_ends=self.dead_ends == "avoid")
        except InputError as error:
            raise InputError(map(self._locate, error.mistakes)) from None

        space = Space(Axis("state", pairs.state_labels))
        actions = Axis("action", pairs.action_labels)
        can_end = checked.min_ending_probability < math.inf  # it is infinite if nothing ends
        action_count = len(actions.values)
        operator = Pairs(
            self.discount, space.shocks, action_count, checked.table, full_search, can_end
        )
        return Primitives(
            space,
            operator,
            actions,
            warnings=tuple(checked.warnings),
            sign=sign,
            fixed_values=fixed_values,
            min_ending_probability=lambda: checked.min_ending_probability,
            codes=table_model.codes_in(actions),
        )

    def _locate(self, mistake: Mistake) -> Mistake:
        """Return a mistake that points to the table's file, or else to its key in the config."""
        if mistake.file:
            return mistake
        if self.file and mistake.key not in ("absorbing", "rewards"):
            return Mistake(mistake.message, mistake.key, str(self.file.path))
        return Mistake(mistake.message, f"model.{mistake.key}" if mistake.key else "model")

    def findings(self, solution: SolutionView) -> Findings:
        return table_model.findings(solution)

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        return table_model.solution_charts(solution)
