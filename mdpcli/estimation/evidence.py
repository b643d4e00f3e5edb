"""Check the `estimate` section against the model, and gather what the model is fitted to.

That *evidence* is either cells of data (distinct rows with their counts), for a likelihood, or
the target values of moments. *Coordinates* are the free numbers that a search moves, and `x` is a
vector of them. A *move* is the change of state from one period to the next. `OutOfReach` is raised
where the model is invalid or cannot be solved.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.engine.formulas.parser import FormulaError, parse
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, Mistake, suggest
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.decisions import action_axes, read_decisions
from mdpcli.estimation.fitted_moments import FittedMoments
from mdpcli.estimation.likelihood import Likelihood
from mdpcli.estimation.panel import FOLLOWS
from mdpcli.estimation.precision import check_id_count
from mdpcli.estimation.tally import BEFORE, Cells, Clusters
from mdpcli.estimation.targets import Targets, given_targets, targets_from_data
from mdpcli.figures.requested import check_figures
from mdpcli.problems.problem import Problem
from mdpcli.reading.observation_source import Source
from mdpcli.solving.trials import OutOfReach
from mdpcli.statistics.moment_formulas import moment_series

# This many random starts are tried before a row is called impossible. It is a rule of thumb.
_MAX_OTHER_STARTS = 8


class Evidence(NamedTuple):
    content: Cells | Targets
    clusters: Clusters | None  # the cells by id, if a likelihood's standard errors need that
    source: Source
    warnings: list[str]


def check_section(problem: Problem) -> tuple[EstimateSettings, Coordinates]:
    """Return the section and its unknowns, or raise with all the mistakes that need no data."""
    config = problem.config
    check_figures(problem)
    settings = config.estimate
    if not settings:
        raise InputError("this config has no such section; add one, with `unknowns`", "estimate")

    mistakes = _mistakes_in_settings(problem, settings)
    try:
        coordinates = Coordinates(config)
    except InputError as error:
        mistakes += error.mistakes
    else:
        if not settings.moments:
            mistakes += _unknowns_in_conditions(problem, coordinates)
    if settings.moments:
        try:
            FittedMoments(problem)  # made only to validate the formulas
        except InputError as error:
            mistakes += error.mistakes
    if mistakes:
        located = config.source.locate(mistakes)
        raise InputError(sorted(located, key=lambda mistake: mistake.line or 0))
    return settings, coordinates


def _unknowns_in_conditions(problem: Problem, coordinates: Coordinates) -> list[Mistake]:
    """Return a mistake for each unknown of a likelihood that decides where an action applies.

    Data are read once, so whether a blank is a missing value must not change during the search.
    """
    mistakes = []
    for key in coordinates.keys:
        name, _, _ = key.removeprefix("model.").removeprefix("parameters.").partition(".")
        if name in problem.primitives.names_in_conditions:
            message = (
                f"a `when` uses `{name}`, so the likelihood would move in steps; "
                "hold it fixed, or fit `moments`"
            )
            mistakes.append(Mistake(message, "estimate.unknowns"))
    return mistakes


def _mistakes_in_settings(problem: Problem, settings: EstimateSettings) -> list[Mistake]:
    mistakes = []
    if problem.config.equilibrium:
        message = "a fit takes the model as written, and finds no equilibrium; keep one section"
        mistakes.append(Mistake(message, "equilibrium"))
    continuous = problem.primitives.continuous_components
    if continuous and not settings.moments and settings.likelihood == "full":
        message = (
            f"`{continuous[0]}` is continuous, so the moves that follow an observed amount are not "
            "fitted; use `likelihood: choices`, or fit `moments`"
        )
        mistakes.append(Mistake(message, "estimate.likelihood"))
    if not settings.moments and not problem.config.model.taste_scale:
        message = (
            "a likelihood needs a `taste_shock` above 0, or some choices would have no chance; "
            "add one, or fit `moments`"
        )
        mistakes.append(Mistake(message, "estimate.likelihood"))
    if not settings.moments and problem.deciding_expectations:
        message = (
            f"decisions depend on `{problem.deciding_expectations[0]}`, which a likelihood does "
            "not support; fit `moments`"
        )
        mistakes.append(Mistake(message, "estimate.likelihood"))
    roles = ["id", "period", *moment_series(problem)]  # the last are the model's variables
    for role in settings.columns:
        if role not in roles:
            message = f"this is nothing that a column can hold; {suggest(role, roles)}"
            mistakes.append(Mistake(message, f"estimate.columns.{role}"))
    if settings.where:
        try:
            parse(settings.where)
        except FormulaError as error:
            mistakes.append(Mistake(str(error), "estimate.where"))
    return mistakes


def gather(problem: Problem, settings: EstimateSettings, coordinate_count: int) -> Evidence:
    """Read the data, if the fit needs any, and return the evidence."""
    source = Source(settings.data, settings.sheet, settings.encoding)
    if not settings.needs_data:
        targets, warnings = given_targets(settings)
        return Evidence(targets, clusters=None, source=source, warnings=warnings)

    if settings.data is None:
        raise InputError("is missing; name a file here, or give one with --data", "estimate.data")
    if isinstance(settings.data, Path) and not settings.data.exists():
        raise InputError(f"there is no file {settings.data}; check the path", "estimate.data")
    if settings.moments:
        targets, warnings = targets_from_data(problem, settings, source)
        return Evidence(targets, clusters=None, source=source, warnings=warnings)

    cells, clusters, warnings = read_decisions(problem, settings, source)
    # If moves are fitted, the column `FOLLOWS` is 1 in each cell that has a previous period.
    if FOLLOWS in cells.columns and not cells.columns[FOLLOWS].any():
        raise InputError(
            "no row follows another of its id by one `period`, so there are no moves to fit; "
            "check those columns, or use `choices`",
            "estimate.likelihood",
        )
    if clusters:
        warnings += check_id_count(clusters.size, coordinate_count)
    return Evidence(cells, clusters, source, warnings)


def find_possible_start(
    problem: Problem, likelihood: Likelihood, coordinates: Coordinates, evidence: Evidence
) -> Array:
    """Return a start at which every row has a positive probability.

    The config's start is tried first, and then random ones. If all of them fail, raise an error
    about a row that was impossible at several of them, as that row is the likeliest to be wrong.
    """
    at_start = likelihood.log_probabilities(coordinates.start)
    stays_impossible = ~np.isfinite(likelihood.by_cell(at_start))
    if not stays_impossible.any():
        return np.asarray(coordinates.start)

    random = np.random.default_rng(0)
    for _ in range(_MAX_OTHER_STARTS):
        x = coordinates.draw(random)
        try:
            is_impossible = ~np.isfinite(likelihood.by_cell(likelihood.log_probabilities(x)))
        except OutOfReach:
            continue
        if not is_impossible.any():
            return x
        # Narrow the set of rows to blame, but never to an empty set.
        if (stays_impossible & is_impossible).any():
            stays_impossible &= is_impossible
    has_impossible_move = at_start.moves == -np.inf
    raise _impossible_rows_error(problem, evidence, stays_impossible, has_impossible_move)


def _impossible_rows_error(
    problem: Problem, evidence: Evidence, is_impossible: Array, has_impossible_move: Array
) -> InputError:
    """Return the error about the first impossible row. The arrays have the shape (cell,)."""
    cells = evidence.content
    assert isinstance(cells, Cells)
    impossible_lines = np.where(is_impossible, cells.lines, np.inf)
    first = int(impossible_lines.argmin())  # the impossible cell that is earliest in the file
    row = {name: int(column[first]) for name, column in cells.columns.items()}
    taste_action = problem.config.model.taste_action
    if has_impossible_move[first]:
        # The columns whose names start with `BEFORE` hold the previous period.
        previous_pair = _describe_pair(problem, row[BEFORE + "state"], row[BEFORE + "action"])
        fault = f"{previous_pair} cannot lead to {problem.space.describe(row['state'])}"
    elif taste_action is not None:
        values = Axis(taste_action.name, problem.primitives.values_of(taste_action))
        value = values.label(int(taste_action.value_in(np.array(row["action"]))))
        state = problem.space.describe(row["state"])
        fault = f"the action {taste_action.name} {value} at {state} is infeasible"
    else:
        fault = f"the action {_describe_pair(problem, row['state'], row['action'])} is infeasible"
        action = np.array([row["action"]])
        name = problem.primitives.chosen_out_of_place(row["state"], action, row["date"])
        if name:
            fault = f"`{name}` does not apply, and should be blank: {fault}"

    count = int(cells.counts[is_impossible].sum())
    others = f" ({count - 1:,} more like it)" if count > 1 else ""
    remedy = "mend the model or the data, or leave such rows out by `where`"
    message = f"{fault} in the model{others}; {remedy}"
    return evidence.source.error(message, int(cells.lines[first]))


def _describe_pair(problem: Problem, state: int, action: int) -> str:
    """Return a state-action pair in words, such as "replace 0 at mileage 5"."""
    axes = action_axes(problem)
    indices = np.unravel_index(action, [len(axis.values) for axis in axes])
    parts = [
        f"{axis.name} {axis.label(int(index))}" for axis, index in zip(axes, indices, strict=True)
    ]
    return f"{', '.join(parts)} at {problem.space.describe(state)}"
