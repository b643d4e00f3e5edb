"""What a model is fitted to: the section and the data, checked against the model."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.engine.formulas.parser import FormulaError, parse
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, Mistake, suggest
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.decisions import action_axes, read_decisions
from mdpcli.estimation.likelihood import Likelihood
from mdpcli.estimation.matching import Formulas, Targets, given_targets, targets_from_data
from mdpcli.estimation.panel import FOLLOWS
from mdpcli.estimation.precision import too_few_ids
from mdpcli.estimation.tally import BEFORE, Cells, Clusters
from mdpcli.figures.requested import check_figures
from mdpcli.problems.problem import Problem
from mdpcli.reading.observations import Source
from mdpcli.solving.trials import OutOfReach
from mdpcli.statistics.moment_formulas import series_of

_OTHER_VALUES_TRIED = 8


class Evidence(NamedTuple):
    content: Cells | Targets
    clusters: Clusters | None
    source: Source
    warnings: list[str]


def check_section(problem: Problem) -> tuple[EstimateSettings, Coordinates]:
    """Raises with all the mistakes that need no data to be seen."""
    config, mistakes = problem.config, list[Mistake]()
    check_figures(problem)
    if not (settings := config.estimate):
        raise InputError("this config has no such section; add one, with `unknowns`", "estimate")
    if config.equilibrium:
        message = "a fit takes the model as written, and finds no equilibrium; keep one section"
        mistakes.append(Mistake(message, "equilibrium"))
    if not settings.moments and not config.model.taste_shock:
        message = "a likelihood needs a `taste_shock` above 0, or some choices would have no chance"
        mistakes.append(Mistake(f"{message}; add one, or fit `moments`", "estimate.likelihood"))
    roles = ["id", "period", *series_of(problem)]
    for role in (role for role in settings.columns if role not in roles):
        message = f"this is nothing that a column can hold; {suggest(role, roles)}"
        mistakes.append(Mistake(message, f"estimate.columns.{role}"))
    try:
        parse(settings.where or "1")
    except FormulaError as error:
        mistakes.append(Mistake(str(error), "estimate.where"))
    checks: list[Callable[[], object]] = [partial(Coordinates, config)]
    for check in checks + [partial(Formulas, problem)] * bool(settings.moments):
        try:
            check()
        except InputError as error:
            mistakes += error.mistakes
    if mistakes:
        raise InputError(sorted(config.source.located(mistakes), key=lambda m: m.line or 0))
    return settings, Coordinates(config)


def gather(problem: Problem, settings: EstimateSettings, unknowns: int) -> Evidence:
    source = Source(settings.data, settings.sheet, settings.encoding)
    if not settings.needs_data:
        targets, warnings = given_targets(settings)
        return Evidence(targets, None, source, warnings)
    if settings.data is None:
        raise InputError("is missing; name a file here, or give one with --data", "estimate.data")
    if isinstance(settings.data, Path) and not settings.data.exists():
        raise InputError(f"there is no file {settings.data}; check the path", "estimate.data")
    if settings.moments:
        targets, warnings = targets_from_data(problem, settings, source, Formulas(problem))
        return Evidence(targets, None, source, warnings)
    cells, clusters, warnings = read_decisions(problem, settings, source)
    if FOLLOWS in cells.columns and not cells.columns[FOLLOWS].any():
        message = "no row follows another of its id by one `period`, so there are no moves to fit"
        raise InputError(f"{message}; check those columns, or use `choices`", "estimate.likelihood")
    warnings += too_few_ids(clusters.size, unknowns) if clusters else []
    return Evidence(cells, clusters, source, warnings)


def _pair_in_words(problem: Problem, state: float, action: float) -> str:
    parts = action_axes(problem)
    places = np.unravel_index(int(action), [len(axis.values) for axis in parts])
    chosen = ", ".join(f"{a.name} {a.label(int(k))}" for a, k in zip(parts, places, strict=True))
    return f"{chosen} at {problem.space.describe(int(state))}"


def possible_start(
    problem: Problem, likelihood: Likelihood, coordinates: Coordinates, evidence: Evidence
) -> Array:
    """The given start, or another if the data have no chance there. Refuses a row that has no
    chance at any that is tried."""
    cells, random = evidence.content, np.random.default_rng(0)
    x: Array = coordinates.start
    assert isinstance(cells, Cells)
    chances = likelihood.solved(x).chances
    never = ~np.isfinite(likelihood.by_cell(chances))
    for _ in range(_OTHER_VALUES_TRIED if never.any() else 0):
        with suppress(OutOfReach):
            lacks = ~np.isfinite(
                likelihood.by_cell(likelihood.solved(x := coordinates.drawn(random)).chances)
            )
            if not lacks.any():
                return x
            never = never & lacks if (never & lacks).any() else never
    if not never.any():
        return x
    at = int(np.where(never, cells.lines, np.inf).argmin())
    own, count = (
        {name: column[at] for name, column in cells.columns.items()},
        int(cells.counts[never].sum()),
    )
    message = f"the action {_pair_in_words(problem, own['state'], own['action'])} is infeasible"
    if chances.moves[at] == -np.inf:
        before = _pair_in_words(problem, own[BEFORE + "state"], own[BEFORE + "action"])
        message = f"{before} cannot lead to {problem.space.describe(int(own['state']))}"
    others = f" ({count - 1:,} more like it)" * (count > 1)
    remedy = "mend the model or the data, or leave such rows out by `where`"
    raise evidence.source.error(f"{message} in the model{others}; {remedy}", int(cells.lines[at]))
