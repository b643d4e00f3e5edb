"""The targets that a model's moments are fitted to: given in the config, or taken from data.

A *moment* is a formula of *statistics*, such as `mean(work)`, which are taken of *series*, the
model's variables. A *gap* is the model's moment minus its target. Data are read in *blocks* of
rows, with a column for each *role* (`id`, `period` or a series), and are counted into *cells*,
which are distinct rows with their counts.

In data, each statistic uses the rows that have its own columns, so a missing wage does not change
`mean(work)`. The bootstrap draws whole ids, or whole rows if there are no ids, and keeps their
missing values. So the targets' covariance allows for statistics that share only some rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdpcli.config.estimate_settings import EstimateSettings, Target
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.estimation.columns import ID_ALIASES, PERIOD_ALIASES, Block, Columns, Role
from mdpcli.estimation.decisions import is_beyond
from mdpcli.estimation.fitted_moments import FittedMoments
from mdpcli.estimation.panel import Panel, PanelDesign, read_panel
from mdpcli.estimation.precision import check_id_count
from mdpcli.estimation.tally import BEFORE, Cells
from mdpcli.problems.problem import Problem
from mdpcli.reading.observation_source import Source
from mdpcli.reporting.summaries import format_count
from mdpcli.solving.trials import OutOfReach
from mdpcli.statistics.moment_formulas import Moment
from mdpcli.statistics.moments import Sample, Undefined, moment_value

# The number of bootstrap resamples. A standard error is then off by about 1 / sqrt(2 * 400) = 3.5%.
RESAMPLES = 400
# The search measures its progress in standard errors. If the targets have none, it uses this
# fraction of each target instead. That sets how closely it converges, but not the best fit.
_ASSUMED_RELATIVE_ERROR = 0.01
# A standard error of at most this times abs(target) is only rounding, and counts as zero.
_MIN_RELATIVE_ERROR = 1e-12


class Targets(NamedTuple):
    """What the moments should be, and how well that is known."""

    values: Array  # (moment,)
    scales: Array  # (moment,): standard errors, or what the search uses in their place
    covariance: Array | None  # (moment, moment); None unless every target has a standard error
    # The rest is only for targets that come from data.
    observations: int | None = None  # the number of rows that count
    rows_used: tuple[int, ...] | None = None  # the number of rows that each moment uses
    independent_unit_count: int | None = None  # the number of ids, or else of rows, to resample

    @property
    def gap_divisors(self) -> Array:
        """What each gap is divided by when it is reported."""
        if self.covariance is not None:
            return self.scales
        # Undo the factor that `given_targets` applied for the search.
        return self.scales / _ASSUMED_RELATIVE_ERROR


def _gap_divisor(target: Target) -> float:
    """Return the target's standard error if it has one, or else abs(target), or 1 if that is 0."""
    if target.se is not None:
        return target.se
    return abs(target.value) if target.value != 0 else 1.0


def given_targets(settings: EstimateSettings) -> tuple[Targets, list[str]]:
    """Return the targets that the config gives, taken as independent, and any warnings."""
    assert settings.moments
    targets = [target for target in settings.moments.values() if target is not None]
    values = np.array([target.value for target in targets], float)
    divisors = np.array([_gap_divisor(target) for target in targets], float)
    has_error = [target.se is not None for target in targets]
    if all(has_error):
        return Targets(values, scales=divisors, covariance=np.diag(divisors**2)), []
    warnings = []
    if any(has_error):
        warnings.append("some moments have no `se`, so no standard errors are claimed")
    return Targets(values, scales=_ASSUMED_RELATIVE_ERROR * divisors, covariance=None), warnings


class _SeriesReader:
    """Reads the series that the moments use into cells, with NaN where a value is missing."""

    def __init__(self, problem: Problem, moments: FittedMoments, source: Source) -> None:
        self._problem = problem
        self._moments = moments
        self._source = source
        statistics = moments.statistics.values()
        self._links_periods = any(statistic.kind == "autocorr" for statistic in statistics)
        names = sorted({name for statistic in statistics for name in statistic.series})
        # Each series is read from the column of its own name, except the date `t` under a horizon.
        self._role_of = {name: name for name in names}
        if "t" in names and problem.config.model.horizon:
            self._role_of["t"] = "period"
        self._grid_warnings: dict[str, str] = {}  # at most one for each axis

    def read(self, settings: EstimateSettings) -> Panel:
        design = PanelDesign(
            encode=self._encode,
            is_usable=self._has_id_and_some_series,
            needs_complete_rows=False,
            links_periods=self._links_periods,
            keeps_ids=True,
        )
        panel = read_panel(Columns(self._source, settings, self._roles()), design)
        for name in self._role_of:
            if name in self._problem.primitives.conditional_series:
                continue  # an action is meant to be blank where it does not apply
            is_missing = np.isnan(panel.cells.columns[name])
            missing_count = int(panel.cells.counts[is_missing].sum())
            if missing_count:
                panel.warnings.append(
                    f"{name} is missing in {format_count(missing_count, 'row')}; each moment uses "
                    "the rows that have its own columns"
                )
        panel.warnings.extend(self._grid_warnings.values())
        return panel

    def _roles(self) -> dict[str, Role]:
        # The action's column may be headed "action", or by the model's own name for the action.
        action_names = {"action", self._problem.primitives.actions.name}
        roles = {}
        for name, role in self._role_of.items():
            aliases = list(action_names - {name}) if name in action_names else []
            roles[role] = Role(aliases, labels=self._moments.series[name])
        roles["id"] = Role(ID_ALIASES, is_required=False)
        if self._links_periods or "period" in roles:
            roles["period"] = Role(PERIOD_ALIASES)
        return roles

    def _has_id_and_some_series(self, block: Block) -> Array:
        series = [block.values[role] for role in self._role_of.values()]
        is_usable = ~np.isnan(series).all(axis=0)
        if self._problem.primitives.conditional_series.issuperset(self._role_of):
            # A row to which none of these actions applies lacks nothing.
            is_usable = np.ones(len(block.lines), bool)
        if "id" in block.values:
            # Without its id, a row cannot be resampled with that id's other rows.
            is_usable &= ~np.isnan(block.values["id"])
        return np.asarray(is_usable)

    def _encode(self, block: Block) -> dict[str, Array]:
        self._note_values_beyond_grid(block)
        return {name: block.values[role] for name, role in self._role_of.items()}

    def _note_values_beyond_grid(self, block: Block) -> None:
        """Warn of states that the model cannot have, which may be codes such as -99."""
        for axis in self._problem.space.axes:
            if axis.name not in self._role_of or not axis.is_numeric:
                continue
            values = block.values[self._role_of[axis.name]]
            is_outside = is_beyond(axis, values) & block.is_selected
            if is_outside.any() and axis.name not in self._grid_warnings:
                row = is_outside.argmax()
                self._grid_warnings[axis.name] = (
                    f"{axis.name} goes beyond the model's grid, first with {values[row]:g} on "
                    f"line {block.lines[row]}; such rows count in the targets, so widen "
                    "the grid, or leave them out by `where`"
                )


@dataclass
class _DataSample(Sample):
    """Cells of data, as the `Sample` that statistics are taken in."""

    columns: Mapping[str, Array]
    next_columns: Mapping[str, Array]  # the same cells a period later, for an autocorrelation
    weights: Array
    smooth_in_model: Mapping[str, Array | None]

    @property
    def smooth_series(self) -> Mapping[str, Array | None]:
        return self.smooth_in_model

    def column(self, name: str) -> Array:
        return self.columns[name]

    def push_forward(self, weights: Array) -> tuple["_DataSample", Array]:
        """Return the sample a period later. A cell holds both periods, so its weight stays."""
        return replace(self, columns=self.next_columns), weights

    def entrant_statistic(self, name: str) -> float:
        """Refuse a statistic of a newly entered agent, such as `lifetime`."""
        raise Undefined("data do not show it")


class _StatisticData:
    """The cells that have all the values that one statistic needs."""

    def __init__(self, statistic: Moment, moments: FittedMoments, cells: Cells) -> None:
        self._statistic = statistic
        self._smooth_series = moments.smooth_series
        if statistic.kind == "autocorr":
            # A cell holds two periods, and the earlier one's columns are prefixed with `BEFORE`.
            # A condition applies to the earlier, so the later needs only the argument's series.
            (argument,) = statistic.arguments
            argument_series = statistic.series & argument.uses
            columns = {name: cells.columns[BEFORE + name] for name in statistic.series}
            next_columns = {name: cells.columns[name] for name in argument_series}
        else:
            columns = {name: cells.columns[name] for name in statistic.series}
            next_columns = {}

        self.has_values = np.ones(len(cells.counts), bool)
        for column in [*columns.values(), *next_columns.values()]:
            self.has_values &= ~np.isnan(column)

        def restrict(name: str, column: Array) -> Array:
            """Return a column's values where `has_values`, with labels as words and not indices."""
            values = column[self.has_values]
            labels = moments.series[name]
            return np.array(labels)[values.astype(int)] if labels else values

        self._columns = {name: restrict(name, column) for name, column in columns.items()}
        self._next_columns = {name: restrict(name, column) for name, column in next_columns.items()}

    def sample(self, counts: Array) -> _DataSample:
        """Return the sample, given the row count of every cell, with or without the values."""
        weights = counts[self.has_values]
        return _DataSample(self._columns, self._next_columns, weights, self._smooth_series)

    def rows_used(self, counts: Array, statistic_values: Mapping[str, float]) -> int:
        """Return the number of rows that have the statistic's columns and meet its condition."""
        sample = self.sample(counts)
        condition = self._statistic.condition
        share_left_out = 0.0
        if condition is not None:
            # The share of the rows that fail the condition is the statistic mean(not condition).
            fails_condition = Node("not", (condition,))
            mean = self._statistic._replace(
                kind="mean", arguments=(fails_condition,), condition=None
            )
            share_left_out = moment_value(mean, sample, statistic_values)
        return round(float(sample.weights.sum()) * (1 - share_left_out))


class _DataMoments:
    """The moments of some data, and of resamples of them."""

    def __init__(self, moments: FittedMoments, panel: Panel, source: Source) -> None:
        self._moments = moments
        self._panel = panel
        self._data: dict[str, _StatisticData] = {}
        for name, statistic in moments.statistics.items():
            self._data[name] = _StatisticData(statistic, moments, panel.cells)
            if not self._data[name].has_values.any():
                needed = " and ".join(sorted(statistic.series))
                if statistic.kind == "autocorr":
                    needed += " in two periods running"
                raise source.error(f"in these data, {name} is undefined: no row has {needed}")

    def _statistic_values(self, counts: Array) -> dict[str, float]:
        return self._moments.statistic_values(lambda name: self._data[name].sample(counts))

    def values(self, counts: Array) -> Array:
        """Return the moments, of shape (moment,), given the number of rows in each cell."""
        return self._moments.moment_values(self._statistic_values(counts))

    def resample(self, random: np.random.Generator) -> Array:
        """Return the moments in one resample of the ids, or of the rows if there are no ids."""
        if self._panel.clusters:
            return self.values(self._panel.clusters.resample(random))
        counts = self._panel.cells.counts
        total = int(counts.sum())
        return self.values(random.multinomial(total, counts / total).astype(float))

    def rows_used(self) -> tuple[int, ...]:
        """Return each moment's number of rows, which is the minimum over its statistics."""
        counts = self._panel.cells.counts
        values = self._statistic_values(counts)
        rows = {name: data.rows_used(counts, values) for name, data in self._data.items()}
        return tuple(
            min(rows[name] for name in self._moments.statistics_in(text))
            for text in self._moments.texts
        )


def targets_from_data(
    problem: Problem, settings: EstimateSettings, source: Source
) -> tuple[Targets, list[str]]:
    """Return the data's moments with their covariance from a bootstrap, and any warnings."""
    moments = FittedMoments(problem)
    panel = _SeriesReader(problem, moments, source).read(settings)
    observations = int(panel.cells.counts.sum())
    independent_unit_count = panel.clusters.size if panel.clusters else observations
    warnings = panel.warnings + check_id_count(independent_unit_count, len(moments.texts))

    data = _DataMoments(moments, panel, source)
    try:
        values = data.values(panel.cells.counts)
    except OutOfReach as error:
        raise source.error(f"in these data, {error}") from None
    random = np.random.default_rng(settings.seed)
    try:
        resamples = [data.resample(random) for _ in range(RESAMPLES)]
    except OutOfReach as error:
        raise source.error(
            f"in some resamples of these data, {error}; it rests on too few rows or ids to have "
            "a standard error, so leave it out"
        ) from None

    covariance = np.atleast_2d(np.cov(resamples, rowvar=False))
    errors = np.sqrt(np.diag(covariance))
    for text, value, error_size in zip(moments.texts, values, errors, strict=True):
        if error_size <= _MIN_RELATIVE_ERROR * abs(value):
            raise InputError(
                "this is the same in every resample, so it has no standard error; leave it out",
                f"estimate.moments.{text}",
            )
    targets = Targets(
        values,
        scales=errors,
        covariance=covariance,
        observations=observations,
        rows_used=data.rows_used(),
        independent_unit_count=independent_unit_count,
    )
    return targets, warnings
