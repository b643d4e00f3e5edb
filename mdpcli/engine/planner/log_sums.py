"""A greedy step under taste shocks on all actions, which keeps no table of probabilities.

An iteration for expectations needs only the value at each state, and the mean there of a few
*payoffs* under the choice probabilities. One pass over the pairs gives both. It is made for each
branch of the plan, at only the variables that the branch needs, and the branches are then weighed
against each other as the options of one more log-sum.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.codegen import Columns, for_vector_instructions, load, name_of
from mdpcli.engine.formulas.program import DATE, Program
from mdpcli.engine.formulas.tabulation import Table, axes_in, flatten, start_of
from mdpcli.engine.operators.taste import MIN_EXPONENT
from mdpcli.engine.planner.plan import BranchFormulas
from mdpcli.engine.planner.planned_operator import PlannedOperator
from mdpcli.engine.planner.planning import layout_of_full_search
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.rewards import Rewards
from mdpcli.engine.planner.step import Keys, shift_of
from mdpcli.engine.planner.terms import Payoff, payoff_of
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, unsigned, variant
from mdpcli.engine.runtime.threads import run_on_threads

# The scores of every choice at a *tile* of points are kept. About this many stay in the cache.
_SCORES_IN_A_TILE = 2**15
# Vector instructions need a tile of at least this many points.
_MIN_TILE = 8
# A choice whose score is this many scales below the best weighs less than 1e-17 of it.
_NEGLIGIBLE_EXPONENT = -40.0
# The rough time for a pair, in nanoseconds, beside that of its reward.
_COST_OF_A_PAIR = 3.0

# `_exp` splits its argument into a multiple of log(2) and a rest, of size at most log(2)/2. There
# this many terms of Taylor's series, from the highest, leave less than a rounding error.
_TAYLOR_COEFFICIENTS = tuple(1 / math.factorial(k) for k in reversed(range(14)))
_LOG2_OF_E = 1 / math.log(2)
# The sum of these two is log(2). The first has so few digits that its multiples are exact.
_LOG_OF_2_HIGH = 6.93147180369123816490e-01
_LOG_OF_2_LOW = 1.90821492927058770002e-10
# The layout of a float.
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52


class LogSums(NamedTuple):
    """The value at some cells, and the mean of each payoff there, with the payoffs first."""

    value: Array
    means: Array


class _Payoffs(NamedTuple):
    """The `Table` of each payoff, with the data laid end to end."""

    data: Array
    by_row: Array  # (payoffs, rows): offsets, which include where each table starts
    by_choice: Array  # (payoffs, choices)
    steps: Array  # (payoffs,)

    @classmethod
    def of(cls, tables: Sequence[Table]) -> "_Payoffs":
        starts = np.cumsum([0, *(len(table.data) for table in tables[:-1])])
        return cls(
            data=np.concatenate([table.data for table in tables]),
            by_row=np.array([table.by_row[:, 0] for table in tables]) + starts[:, None],
            by_choice=np.array([table.by_choice for table in tables]),
            steps=np.array([table.step for table in tables], np.int64),
        )


def log_sums(T: PlannedOperator, h: Array, scale: float, payoffs: Sequence[Array]) -> LogSums:
    """Return T v, shaped (states,), and the payoffs' means, shaped (payoffs, states).

    Each payoff is an array on the mesh. The results are not finite wherever the model has a fault.
    """
    expected = T.beta * T.compact_expected_value(h).ravel()
    results = [
        _BranchSum(branch, payoffs).run(expected, scale) for branch in T.plan.branch_formulas()
    ]
    value, shares = _weigh([result.value for result in results], scale, _NEGLIGIBLE_EXPONENT)
    with np.errstate(invalid="ignore"):
        means = sum(share * result.means for share, result in zip(shares, results, strict=True))
    return LogSums(value, np.asarray(means))


def choice_probabilities(T: PlannedOperator, h: Array, scale: float) -> Array:
    """Return the probability of each action, shaped (states, actions). There must be no fault."""
    program = T.program
    expected = T.beta * T.compact_expected_value(h).ravel()
    sums = [_BranchSum(branch, [np.zeros(())]) for branch in T.plan.branch_formulas()]
    within = [np.zeros([program.size(axes) for axes in each.layout]) for each in sums]
    values = [each.run(expected, scale, out).value for each, out in zip(sums, within, strict=True)]
    _, shares = _weigh(values, scale, MIN_EXPONENT)

    rows, actions, points = program.layout
    names = rows + points + actions
    probabilities = np.zeros([program.sizes[name] for name in names])
    share_shape = probabilities.shape[: -len(actions)] + (1,) * len(actions)
    for each, weights, share in zip(sums, within, shares, strict=True):
        its_part = [slice(None)] * len(names)
        for action, fixed in each.program.fixed.items():
            its_part[names.index(action)] = slice(int(fixed.indices), int(fixed.indices) + 1)
        weights = _arranged(
            program, weights, [name for axes in each.layout for name in axes], names
        )
        np.multiply(weights, share.reshape(share_shape), out=probabilities[tuple(its_part)])
    return probabilities.reshape(-1, program.actions)


def _arranged(program: Program, array: Array, axes: Sequence[str], names: Sequence[str]) -> Array:
    """Return an array over `axes` with a dimension for each of `names`, which include those."""
    array = array.reshape([program.sizes[name] for name in axes])
    array = array.transpose([axes.index(name) for name in names if name in axes])
    return np.expand_dims(array, [k for k, name in enumerate(names) if name not in axes])


def _weigh(values: Sequence[Array], scale: float, least_exponent: float) -> tuple[Array, Array]:
    """Return the log-sum of the branches' values, and each branch's probability at each state."""
    best = np.max(values, axis=0)
    with np.errstate(invalid="ignore"):
        exponents = (np.array(values) - best) / scale
        weights = np.exp(np.maximum(exponents, least_exponent))  # `exp` is slow if it underflows
        weights *= exponents > least_exponent
        total = weights.sum(axis=0)
        return best + scale * np.log(total), weights / total


class _BranchSum:
    """The log-sum over one branch's actions."""

    def __init__(self, branch: BranchFormulas, payoffs: Sequence[Array]) -> None:
        scope = branch.scope
        self.program = program = scope.program
        tests, reward = payoff_of(program, branch.reward)
        # A test of the state alone, such as `status == good`, can wait until after the sum.
        of_state = [t for t in tests if program.axes_of(t).isdisjoint(program.action_names)]
        self._state_tests = [scope.holds(test) for test in of_state]
        searched = Payoff(tuple(test for test in tests if test not in of_state), reward)

        payoffs = [program.at_fixed_actions(payoff) for payoff in payoffs]
        # Each value of an action has a shock, even if no formula uses that action.
        choices = program.action_names.difference(program.fixed)
        axes = choices | program.axes_of_future | program.axes_of(*searched.formulas)
        axes = axes.union(*(axes_in(program, payoff) for payoff in payoffs))
        self.layout = layout = layout_of_full_search(program, axes, choices)

        make_rewards = partial(Rewards.of, scope, layout, searched, budget.MAX_INTERPRETED_ENTRIES)
        if DATE in program.axes_of(*searched.formulas):
            self._rewards = make_rewards()
        else:
            name = ("rewards of a log-sum", layout)
            self._rewards = reused(program, name, searched.formulas, make_rewards)
        make_keys = partial(Keys.of, program, layout, branch.key_parts)
        self._keys = reused(program, ("keys of a log-sum", layout), [branch.key_parts], make_keys)
        self._payoffs = _Payoffs.of([Table.of(program, layout, payoff) for payoff in payoffs])
        scope.keep_undated()

    def run(self, expected: Array, scale: float, probabilities: Array | None = None) -> LogSums:
        """Return the results at every state, given the discounted expected values.

        If `probabilities` is given, shaped (rows, choices, points), it is filled in too.
        """
        program = self.program
        at_cells = self._at_cells(expected, scale, probabilities)
        value = self._on_mesh(at_cells.value)
        for holds in self._state_tests:
            value = np.where(holds, value, -np.inf)
        state_axes = program.layout.rows + program.layout.points
        means = [flatten(program, self._on_mesh(row), state_axes) for row in at_cells.means]
        return LogSums(flatten(program, value, state_axes), np.array(means))

    def _on_mesh(self, by_cell: Array) -> Array:
        cell_axes = self.layout.rows + self.layout.points  # which are in the mesh's order
        sizes = self.program.sizes
        return by_cell.reshape([sizes[name] if name in cell_axes else 1 for name in sizes])

    def _at_cells(self, expected: Array, scale: float, probabilities: Array | None) -> LogSums:
        rewards = self._rewards
        row_count, choice_count, point_count = map(self.program.size, self.layout)
        cell_count = row_count * point_count
        out = LogSums(np.empty(cell_count), np.zeros((len(self._payoffs.steps), cell_count)))
        tile = min(point_count, max(_MIN_TILE, _SCORES_IN_A_TILE // choice_count))
        least_exponent = float(MIN_EXPONENT)
        if probabilities is None:  # an empty array lets one compiled kernel serve both cases
            probabilities = np.empty((0, 0, 0))
            least_exponent = _NEGLIGIBLE_EXPONENT
        inputs = (rewards.columns, self._keys, expected, scale, least_exponent, self._payoffs)
        sum_rows = _compile(for_vector_instructions(rewards.source, rewards.columns))

        def sum_some(start: int, stop: int) -> None:
            scratch = (np.empty((choice_count, tile)), np.empty(tile), np.empty(tile))
            sum_rows(start, stop, *inputs, point_count, *scratch, out, probabilities)

        cost = (_COST_OF_A_PAIR + rewards.cost) * cell_count * choice_count
        run_on_threads(sum_some, row_count, cost)
        return out


@partial(inlined, fused=True)
def _exp(x: float) -> float:
    """Return exp(x) for x from `MIN_EXPONENT` to 0, in a way that vector instructions can do."""
    octaves = np.floor(x * _LOG2_OF_E + 0.5)
    rest = x - octaves * _LOG_OF_2_HIGH - octaves * _LOG_OF_2_LOW
    series = 0.0
    for coefficient in _TAYLOR_COEFFICIENTS:
        series = series * rest + coefficient
    exponent_bits = np.int64(np.int32(octaves)) + _EXPONENT_BIAS
    return float(series * np.int64(exponent_bits << _MANTISSA_BITS).view(np.float64))


@inlined
def _add_weighted(weights: Array, payoffs: Array, step: int, count: int, sums: Array) -> None:
    """Add weights times payoffs to `sums`. A payoff of weight 0 may be NaN, and is left out."""
    if step:
        for i in range(count):
            term = weights[i] * payoffs[i]
            sums[i] += term if weights[i] > 0 else 0.0
    else:
        payoff = payoffs[0]
        for i in range(count):
            sums[i] += weights[i] * payoff if weights[i] > 0 else 0.0


@cache
def _compile(source: str) -> Callable[..., None]:
    offsets = load(source, "offsets")
    reward = load(source, "reward")

    @variant(name_of(source))
    def sum_rows(
        start: int,
        stop: int,
        columns: Columns,
        keys: Keys,
        expected: Array,
        scale: float,
        least_exponent: float,
        payoffs: _Payoffs,
        point_count: int,
        scores: Array,
        best: Array,
        totals: Array,
        out: LogSums,
        probabilities: Array,
    ) -> None:
        choice_count, tile = scores.shape
        inverse_scale = 1 / scale
        for row in range(unsigned(start), unsigned(stop)):
            for first_point in range(0, point_count, tile):
                count = unsigned(min(tile, point_count - first_point))
                first_cell = np.int64(row) * point_count + first_point
                for i in range(count):
                    best[i] = -np.inf
                    totals[i] = 0.0

                for j in range(unsigned(choice_count)):
                    score = scores[j]
                    future = expected[shift_of(keys, row, j) :]
                    keys_start = start_of(keys.table, row, j) + keys.table.step * first_point
                    entries = keys.table.data[keys_start:]
                    if keys.table.step:
                        for i in range(count):
                            score[i] = future[entries[i]]
                    else:
                        same_everywhere = future[entries[0]]
                        for i in range(count):
                            score[i] = same_everywhere
                    at = offsets(columns, row, j)
                    for i in range(count):
                        score[i] += reward(columns, at, unsigned(first_point) + i)
                    for i in range(count):
                        best[i] = score[i] if score[i] > best[i] else best[i]

                for j in range(unsigned(choice_count)):
                    weights = scores[j]
                    significant = 0
                    for i in range(count):
                        # This is NaN, and so counts as too low, if the best score is infinite.
                        weights[i] = (weights[i] - best[i]) * inverse_scale
                        significant += weights[i] > least_exponent
                    if significant == 0:
                        continue
                    for i in range(count):
                        is_significant = weights[i] > least_exponent
                        weight = _exp(weights[i] if is_significant else 0.0)
                        weights[i] = weight if is_significant else 0.0
                        totals[i] += weights[i]
                    for k in range(unsigned(len(payoffs.steps))):
                        step = payoffs.steps[k]
                        entry = (
                            payoffs.by_row[k, row] + payoffs.by_choice[k, j] + step * first_point
                        )
                        sums = out.means[k, first_cell:]
                        _add_weighted(weights, payoffs.data[entry:], step, count, sums)
                    if len(probabilities):
                        for i in range(count):
                            probabilities[row, j, first_point + np.int64(i)] = weights[i]

                for i in range(count):
                    cell = unsigned(first_cell + np.int64(i))
                    out.value[cell] = best[i]
                    if totals[i] > 0:
                        out.value[cell] += scale * np.log(totals[i])
                        for k in range(unsigned(len(payoffs.steps))):
                            out.means[k, cell] /= totals[i]
                        if len(probabilities):
                            for j in range(unsigned(choice_count)):
                                probabilities[row, j, first_point + np.int64(i)] /= totals[i]

    return sum_rows
