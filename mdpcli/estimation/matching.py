"""Fitting moments: the targets, given or from data, and the model's exact side."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, Mistake
from mdpcli.estimation.columns import Block, Columns, Role
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.decisions import beyond
from mdpcli.estimation.panel import FOLLOWS, Panel, read_panel
from mdpcli.estimation.precision import too_few_ids
from mdpcli.estimation.tally import BEFORE
from mdpcli.problems.problem import Problem
from mdpcli.reading.observations import Source
from mdpcli.solving.trials import OutOfReach, Trials
from mdpcli.statistics.moment_formulas import OF_ENTRANTS, MomentFormulas, series_of
from mdpcli.statistics.moments import Sample, Undefined, value_of
from mdpcli.statistics.population import Population

_DRAWS = 400
_RELATIVE = 0.01  # without an `se`, this share of its target stands for one
_SMOOTH_STEP, _COARSE_STEP = 1e-4, 1e-2
_NO_EFFECT = 1e-9


class Targets(NamedTuple):
    values: Array
    scales: Array
    covariance: Array | None  # None if no standard errors are claimed
    observations: int | None = None

    @property
    def units(self) -> Array:
        """In which the gaps are reported."""
        return self.scales if self.covariance is not None else self.scales / _RELATIVE


class Formulas:
    """The moments to fit."""

    def __init__(self, problem: Problem) -> None:
        settings, self.series, mistakes = problem.config.estimate, series_of(problem), []
        assert settings and settings.moments
        reader, self._nodes = MomentFormulas(self.series), list[Node]()
        self.texts, self.moments = list(settings.moments), reader.moments
        for text in self.texts:
            try:
                self._nodes.append(node := reader.read(text))
                if not node.uses or node.uses & reader.shifts.keys():
                    raise ValueError(
                        "write a formula of moments, such as mean(wealth), with no lag"
                    )
                if settings.needs_data and node.uses.intersection(OF_ENTRANTS):
                    raise ValueError("this cannot be taken from data; give the moments' values")
            except ValueError as error:
                mistakes.append(Mistake(str(error), f"estimate.moments.{text}"))
        if mistakes:
            raise InputError(mistakes)

    def values(self, sample: Sample, in_pairs: Sample | None = None) -> Array:
        """`in_pairs` serves autocorrelations instead, if it is given."""
        numbers: dict[str, float] = {}
        for name, moment in self.moments.items():  # one within another comes first
            try:
                own = in_pairs if in_pairs and moment.kind == "autocorr" else sample
                numbers[name] = value_of(moment, own, numbers)
            except Undefined as error:
                raise OutOfReach(f"{name} is undefined: {error}") from None
        found = np.array(evaluate(self._nodes, numbers), float)
        for text in np.array(self.texts)[~np.isfinite(found)]:
            raise OutOfReach(f"{text} is NaN or infinite")
        return found


@dataclass
class _Rows(Sample):
    """Cells of data as a sample. With the prefix `BEFORE`, their previous periods."""

    columns: Mapping[str, Array]
    weights: Array
    prefix: str = ""

    def column(self, name: str) -> Array:
        return self.columns[self.prefix + name]

    def carried(self, weights: Array) -> tuple["_Rows", Array]:
        return replace(self, prefix=""), weights

    def of_entrants(self, name: str) -> float:
        raise Undefined("data do not show it")


def _read(
    problem: Problem, settings: EstimateSettings, source: Source, formulas: Formulas
) -> Panel:
    used = sorted({name for moment in formulas.moments.values() for name in moment.series})
    links = any(moment.kind == "autocorr" for moment in formulas.moments.values())
    role_of = {
        name: "period" if name == "t" and problem.config.model.horizon else name for name in used
    }
    roles = {role_of[name]: Role((), formulas.series[name]) for name in used}
    for name in (names := {"action", problem.primitives.actions.name}) & roles.keys():
        roles[name] = roles[name]._replace(aliases=list(names - {name}))
    roles["id"] = Role(("path",), is_required=False)
    if links or "period" in roles:
        roles["period"] = Role(("date", "t"))

    axes = [axis for axis in problem.space.axes if axis.name in used and axis.is_numeric]
    strays: dict[str, str] = {}

    def encode(block: Block) -> dict[str, Array]:
        values = {name: block.values[role] for name, role in role_of.items()}
        for axis in axes:
            if (is_beyond := beyond(axis, x := values[axis.name]) & block.counts).any():
                strays.setdefault(
                    axis.name,
                    f"{axis.name} goes beyond the model's grid, first with {x[is_beyond][0]:g} on "
                    f"line {block.lines[is_beyond][0]}; such rows count in the targets, so widen "
                    "the grid, or leave them out by `where`",
                )
        return {
            n: np.where(x < 0, np.nan, x) if formulas.series[n] else x for n, x in values.items()
        }

    panel = read_panel(Columns(source, settings, roles), encode, links, True)
    for name, column in panel.cells.columns.items():
        if labels := formulas.series.get(name.removeprefix(BEFORE)):
            panel.cells.columns[name] = np.array(labels)[column.astype(int)]
    return panel._replace(warnings=[*panel.warnings, *strays.values()])


def targets_from_data(
    problem: Problem, settings: EstimateSettings, source: Source, formulas: Formulas
) -> tuple[Targets, list[str]]:
    """With no `id` column, each row is resampled on its own."""
    (columns, counts, _), clusters, warnings = _read(problem, settings, source, formulas)
    warnings += too_few_ids(clusters.size if clusters else int(counts.sum()), len(formulas.texts))
    random, total, draws = np.random.default_rng(settings.seed), int(counts.sum()), []

    def measured(weights: Array) -> Array:
        in_pairs = _Rows(columns, weights * columns.get(FOLLOWS, 1), BEFORE)
        return formulas.values(_Rows(columns, weights), in_pairs)

    where = "these data"
    try:
        values, where = measured(counts), "some resamples of these data"
        for _ in range(_DRAWS):
            weights = (
                clusters.resampled(random)
                if clusters
                else random.multinomial(total, counts / total)
            )
            draws.append(measured(1.0 * weights))
    except OutOfReach as error:
        raise source.error(f"in {where}, {error}") from None
    covariance = np.atleast_2d(np.cov(draws, rowvar=False))
    scales = np.sqrt(np.diag(covariance))
    for text in np.array(formulas.texts)[scales <= 1e-12 * np.abs(values)]:
        message = "this is the same in every resample, so it has no standard error; leave it out"
        raise InputError(message, f"estimate.moments.{text}")
    return Targets(values, scales, covariance, total), warnings


def given_targets(settings: EstimateSettings) -> tuple[Targets, list[str]]:
    given: list[Any] = list((settings.moments or {}).values())
    values, errors = np.array([(t.value, t.se or np.nan) for t in given]).T
    if not np.isnan(errors).any():
        return Targets(values, errors, np.diag(errors**2)), []
    scales = _RELATIVE * np.where(np.isnan(errors), np.abs(values) + (values == 0), errors)
    warnings = ["some moments have no `se`, so no standard errors are claimed"]
    return Targets(values, scales, None), warnings * (not np.isnan(errors).all())


class Matching:
    def __init__(self, trials: Trials, coordinates: Coordinates, targets: Targets) -> None:
        problem = trials.variations.base
        self._trials, self._coordinates, self.targets = trials, coordinates, targets
        self.formulas, self._known = Formulas(problem), dict[bytes, Array]()
        self.is_smooth = bool(problem.is_continuous or problem.config.model.taste_shock)

    def moments(self, x: Array) -> Array:
        if x.tobytes() not in self._known:
            solution = self._trials.solve(self._coordinates.values(x))
            population = Population(solution, self._trials.distribution(solution))
            self._known[x.tobytes()] = self.formulas.values(population)
        return self._known[x.tobytes()]

    def gaps(self, x: Array) -> Array:
        return np.asarray((self.moments(x) - self.targets.values) / self.targets.scales)

    def value(self, x: Array) -> float:
        return float((self.gaps(x) ** 2).sum() / 2)

    def jacobian(self, x: Array) -> Array:
        """Of the gaps, by differences; to both sides where it can."""
        has_steps = any(moment.kind == "quantile" for moment in self.formulas.moments.values())
        step = _SMOOTH_STEP if self.is_smooth and not has_steps else _COARSE_STEP
        columns, probes = [], self._coordinates.probes(x)
        for probe in probes:
            found = {}
            for sign in self._coordinates.sides(x, step * probe):
                with suppress(OutOfReach):
                    found[sign * step] = self.moments(x + sign * step * probe)
            if not found:
                raise OutOfReach("the model cannot be solved on either side of these values")
            (near, first), (far, second) = [*found.items(), (0.0, self.moments(x))][:2]
            has_effect = (np.abs(first - second) > _NO_EFFECT * np.abs(first)).any()
            columns.append((first - second) * has_effect / (near - far) / self.targets.scales)
        return np.asarray(np.linalg.solve(probes, np.array(columns)).T)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        jacobian = self.jacobian(x)
        return self.gaps(x) @ jacobian, jacobian.T @ jacobian
