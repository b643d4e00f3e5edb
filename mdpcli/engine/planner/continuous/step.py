"""The search of one branch of a model that has continuous actions, on one date.

Its *choices* are the combinations of the discrete actions that the branch has not fixed. Its
*points* are the states that do not affect the future, and its *rows* are the other states and the
shocks. Results are arrays shaped (rows, choices, points).
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.amounts import records_of
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Layout, Program, Scope
from mdpcli.engine.formulas.tabulation import PairIndex, flatten, offsets_of, strides_of
from mdpcli.engine.planner.candidates import future_axes
from mdpcli.engine.planner.climbing import concave_hulls
from mdpcli.engine.planner.concavity import obstacle_to_concavity
from mdpcli.engine.planner.continuous.branches import moving_actions
from mdpcli.engine.planner.continuous.cases import Case, split_into_cases
from mdpcli.engine.planner.continuous.constraints import Constraints, Range
from mdpcli.engine.planner.continuous.lines import (
    Found,
    Futures,
    Tables,
    Thoroughness,
    search_lines,
)
from mdpcli.engine.planner.continuous.newton import Workspace
from mdpcli.engine.planner.continuous.objective import Objective, with_means_written_out
from mdpcli.engine.planner.continuous.spot_check import seems_concave
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.terms import payoff_of
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.engine.runtime.threads import run_on_threads

# If the reward is not concave, each static action's range is searched in this many pieces.
PIECES = 16
# The rough time, in nanoseconds, to search one variable, for each trial of those outside it.
_COST_OF_A_SEARCH = 100.0
_TRIALS_IN_A_SEARCH = 3
# The knots of a future that is zero for any amount.
_FAR_KNOTS = np.array([-1e300, 1e300])
_BYTES_FOR_A_FLOAT = 8.0


class Doubt(NamedTuple):
    """A part of the formulas for which concavity could not be proved."""

    obstacle: Node
    is_refuted: bool  # whether the reward's values show that it is not concave


class Best(NamedTuple):
    """The best action of a branch at each state. All three arrays are shaped (states,)."""

    value: Array
    reward: Array
    action: Array  # records


class Formulas(NamedTuple):
    """One case of a branch's reward, prepared for a search."""

    case: Case
    constraints: Constraints
    objective: Objective


class ContinuousSearch:
    """`keys` is an array on the mesh, with each pair's position in the expected values.

    Attributes:
        moving: The continuous action that affects the future, if there is one.
        variables: The continuous actions that the branch uses, with the moving one first.
        ranges: What the limits allow of each variable.
        doubt: Why the maximum might not be a true one, or None if concavity is proved.
    """

    def __init__(self, scope: Scope, keys: Array, formulas: Formulas) -> None:
        self.program = program = scope.program
        self.moving = next(iter(moving_actions(program)), None)
        self.variables = _variables_of(program)
        self.layout = _layout_of(program, self.moving)
        self._shape = tuple(program.size(axes) for axes in self.layout)
        self._require_room()

        self.formulas = formulas
        (payoff, _), constraints, objective = formulas
        self.ranges = [constraints.range_of(scope, name) for name in self.variables]
        if self.variables[0] not in program.axes_of(*payoff.formulas, *program.motion):
            self.ranges = [self._at_one_point(self.ranges[0])]
        lower, upper = zip(*self.ranges, strict=True)
        columns = [value.number for value in scope(objective.columns)]
        self._tables = Tables.of(program, self.layout, [*lower, *upper, *columns])

        self.doubt = None
        slacks = constraints.slacks(scope)
        obstacle = obstacle_to_concavity(scope, self.variables, payoff.reward, *slacks)
        if obstacle is not None:
            is_refuted = not seems_concave(self._tables, self._shape, self._workspace())
            self.doubt = Doubt(obstacle, is_refuted)

        rows, choices, points = self.layout
        along_a_line = points if self.moving is None else (self.moving,)
        self._keys = flatten(program, keys, rows + choices + along_a_line)

    def _at_one_point(self, allowed: Range) -> Range:
        """Narrow the range of a variable that is fixed, or that no formula uses, to one point."""
        (name,) = self.variables
        fixed = self.program.fixed.get(name)
        point = self.program.continuous_grids[name][0 if fixed is None else fixed.indices]
        return Range(np.maximum(allowed.lower, point), np.minimum(allowed.upper, point))

    @property
    def reachable(self) -> Array:
        """Where on the mesh the limits allow an amount that gives weight to that grid point."""
        is_allowed = reduce(np.logical_and, [lower <= upper for lower, upper in self.ranges])
        if self.moving is not None:
            lower, upper = self.ranges[0]
            knots = self.program.continuous_grids[self.moving]
            index = self.program.mesh[self.moving]
            padded = np.concatenate([[-np.inf], knots, [np.inf]])
            is_allowed = is_allowed & (padded[index] < upper) & (lower < padded[index + 2])
        return np.asarray(is_allowed)

    def _require_room(self) -> None:
        rows, choices, points = self._shape
        floats_for_a_line = points * (3 + len(self.variables))
        if self.moving:
            floats_for_a_line += 4 * self.program.sizes[self.moving]
        purpose = f"choosing {self.variables[0]} at {rows * points:,} states"
        if choices > 1:
            purpose += f", for each of {choices:,} values of the discrete actions,"
        size = _BYTES_FOR_A_FLOAT * rows * choices * floats_for_a_line
        require_memory(size, purpose, "use smaller grids")

    def _workspace(self) -> Workspace:
        objective = self.formulas.objective
        return Workspace.of(objective.address, len(self.variables), len(objective.columns))

    @property
    def is_refuted(self) -> bool:
        """Whether the reward's values show that it is not concave."""
        return self.doubt is not None and self.doubt.is_refuted

    @property
    def thoroughness(self) -> Thoroughness:
        is_thorough = self.is_refuted or (self.program.is_plain and self.doubt is not None)
        return Thoroughness(
            tries_every_segment=self.is_refuted or self.program.is_plain,
            pieces=PIECES if is_thorough else 1,
            starts=2 if is_thorough else 1,
            first_static=1 if self.moving else 0,
        )

    @property
    def cost(self) -> float:
        """The rough time for one search, in nanoseconds."""
        thoroughness = self.thoroughness
        searches = int(np.prod(self._shape))
        searches *= thoroughness.starts * thoroughness.pieces ** (
            len(self.variables) - thoroughness.first_static
        )
        if self.moving and thoroughness.tries_every_segment:
            searches *= self.program.sizes[self.moving] // _TRIALS_IN_A_SEARCH + 1
        return float(
            _COST_OF_A_SEARCH * _TRIALS_IN_A_SEARCH ** (len(self.variables) - 1) * searches
        )

    # Searching.

    def search(self, expected: Array) -> Found:
        """Return the best amounts under every choice, given the discounted expected values."""
        future = expected.take(self._keys)
        if self.moving is None:
            found = self._without_future
            is_fault = found.value == np.inf
            with np.errstate(invalid="ignore"):
                value = np.where(is_fault, np.inf, found.value + future.reshape(found.value.shape))
            return found._replace(value=value)
        knots = self.program.continuous_grids[self.moving]
        return self._search_lines(_futures_of(knots, future.reshape(-1, len(knots))))

    @cached_property
    def _without_future(self) -> Found:
        """The best amounts of static actions, which serve every greedy step."""
        rows, choices, _ = self._shape
        zeros = np.zeros((rows * choices, 2))
        return self._search_lines(Futures(_FAR_KNOTS, zeros, zeros, zeros[:, :1].copy()))

    def _search_lines(self, futures: Futures) -> Found:
        rows, choices, points = self._shape
        shape = (rows * choices, points)
        found = Found(np.empty(shape), np.empty(shape), np.empty((*shape, len(self.variables))))
        inputs = (self._tables, futures, self.thoroughness)

        def search_some(start: int, stop: int) -> None:
            box = np.empty((2, len(self.variables)))
            search_lines(start, stop, *inputs, self._workspace(), box, found)

        run_on_threads(search_some, rows * choices, self.cost)
        return found

    # From lines to states.

    @cached_property
    def numbers(self) -> Array:
        """The action's number under each choice, with the variables at their first points."""
        program = self.program
        strides = strides_of(program, program.layout.choices)
        fixed = sum(strides[name] * int(action.indices) for name, action in program.fixed.items())
        return np.asarray(offsets_of(program, self.layout.choices, strides) + fixed)

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """The row and the point of each state."""
        index = PairIndex.of(self.program, self.layout.rows + self.layout.points)
        rows, points = np.divmod(np.add.outer(index.by_shocks, index.by_point), self._shape[2])
        return rows.ravel(), points.ravel()

    def best_of(self, found: Found, choices: Array | None = None) -> Best:
        """Return the best at each state among some choices, or all. A tie goes to the first."""
        _, choice_count, point_count = self._shape
        rows, points = self._cells
        choice = np.zeros(len(rows), np.int64)
        if choice_count > 1:
            values = found.value.reshape(self._shape)
            if choices is None:
                choice = values.argmax(axis=1)[rows, points]
            else:
                choice = choices[values[:, choices].argmax(axis=1)[rows, points]]
        places = (rows * choice_count + choice) * point_count + points
        amounts = found.amounts.reshape(-1, len(self.variables)).take(places, axis=0)
        by_name = dict(zip(self.variables, amounts.T, strict=True))
        action = records_of(self.program, self.numbers[choice], by_name)
        return Best(found.value.take(places), found.reward.take(places), action)


def searches_of(scope: Scope, keys: Array) -> list[ContinuousSearch]:
    """Return a search for each case of a branch. `keys` is as for a `ContinuousSearch`."""
    program = scope.program
    variables = _variables_of(program)
    reward = with_means_written_out(scope, program.mean_reward, variables)

    def prepare(case: Case) -> Formulas:
        constraints = Constraints(program, case.payoff, variables)
        objective = Objective(program, variables, case.payoff.reward, constraints)
        return Formulas(case, constraints, objective)

    def prepare_all() -> list[Formulas]:
        whole = Case(payoff_of(program, reward))
        return [prepare(case) for case in split_into_cases(program, whole, variables)]

    cases = reused(program, Formulas, [reward], prepare_all)
    searches = [ContinuousSearch(scope, keys, formulas) for formulas in cases]
    scope.keep_undated()
    return searches


def _variables_of(program: Program) -> list[str]:
    """Return the continuous actions that a branch uses, with the moving one first."""
    moving = moving_actions(program)
    used = program.axes_of(program.reward, *program.feasible)
    static = [name for name in program.continuous if name in used and name not in moving]
    return moving + static or [program.continuous[0]]  # a search needs one, even if it is idle


def _layout_of(program: Program, moving: str | None) -> Layout:
    whole = program.layout
    discrete = [name for name in whole.choices if name not in program.continuous]
    choices = tuple(name for name in discrete if name not in program.fixed)
    if moving is None:
        return whole._replace(choices=choices)
    in_future = future_axes(program)
    points = tuple(name for name in whole.points if name not in in_future)
    rows = whole.rows + tuple(name for name in whole.points if name in in_future)
    return Layout(rows, choices, points)


def _futures_of(knots: Array, values: Array) -> Futures:
    """Return the futures with these values at the knots, which are shaped (lines, knots)."""
    finite_values = values
    if values.min() == -np.inf:
        is_finite = values > -np.inf
        finite_values = np.where(is_finite, values, values.min(where=is_finite, initial=0.0))
    hulls = np.empty_like(values)
    concave_hulls(knots, finite_values, np.empty(len(knots), np.int64), hulls)
    slopes = (hulls[:, 1:] - hulls[:, :-1]) / (knots[1:] - knots[:-1])
    return Futures(knots, values, hulls, slopes)
