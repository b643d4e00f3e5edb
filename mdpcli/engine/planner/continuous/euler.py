"""The Euler equation of a model that is written in formulas, on one date.

Its derivatives come from the formulas' trees. The marginal reward is inverted in closed form if the
reward has the form that `closed_form.py` describes, and otherwise by Newton's method.
`operators/euler.py` explains the steps and the terms.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcli.engine.formulas.amounts import records_of
from mdpcli.engine.formulas.derivatives import Derivative
from mdpcli.engine.formulas.parser import in_order
from mdpcli.engine.formulas.program import Scope
from mdpcli.engine.formulas.unparsing import unparse
from mdpcli.engine.operators.euler import (
    MAX_FALL,
    MAX_MARGINAL_VALUE,
    EulerEquation,
    EulerStep,
    integral_along,
    not_concave,
    refusal,
    slope_along,
)
from mdpcli.engine.operators.policy import PolicyOperator
from mdpcli.engine.operators.power_euler import PowerBudget, PowerSteps
from mdpcli.engine.planner.concavity import obstacle_to_concavity
from mdpcli.engine.planner.continuous.closed_form import ClosedForm, at_zero, closed_form_of
from mdpcli.engine.planner.continuous.constraints import Constraints
from mdpcli.engine.planner.continuous.household import Household
from mdpcli.engine.planner.continuous.inversion import (
    ASSET,
    SAVING,
    apply_envelope,
    find_endogenous_points,
)
from mdpcli.engine.planner.continuous.jumps import part_that_jumps
from mdpcli.engine.planner.continuous.lines import Tables
from mdpcli.engine.planner.continuous.newton import Workspace
from mdpcli.engine.planner.continuous.objective import Objective, with_means_written_out
from mdpcli.engine.planner.continuous.step import ContinuousSearch
from mdpcli.engine.planner.reuse import reused
from mdpcli.engine.planner.terms import payoff_of
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.threads import run_on_threads
from mdpcli.errors import InputError

# Endogenous points are sought up to this many widths of the asset's grid beyond each of its ends.
_REACH = 10
# The rough time, in nanoseconds, for one point in a kernel of `inversion`.
_COST_OF_A_POINT = 150.0
# Saving is at a limit if it is within this share of it.
_NEAR_A_LIMIT = 1e-9


class _Static(NamedTuple):
    """A static action in closed form: it is `slope * marginal_utility^power + intercept`, clipped.

    The arrays are shaped (rows, 1). `wage` is what one unit of the action adds to consumption.
    """

    slope: Array
    power: float
    intercept: Array
    lower: Array
    upper: Array
    wage: Array

    def earnings(self, marginal_utility: Array) -> Array:
        with np.errstate(all="ignore"):
            amounts = self.slope * np.maximum(marginal_utility, 1e-300) ** self.power
        amounts += self.intercept
        # Unlike `clip`, these two turn the NaN of zero times infinity into a limit.
        return np.asarray(self.wage * np.fmin(np.fmax(amounts, self.lower), self.upper))


class FormulaEuler(EulerEquation):
    """`policy_operator` makes a policy's operator from its records.

    `searches` are those of the Bellman operator. Making it raises `InputError` if the method does
    not apply.
    """

    def __init__(
        self,
        beta: float,
        scope: Scope,
        policy_operator: Callable[[Array], PolicyOperator],
        searches: Sequence[ContinuousSearch],
    ) -> None:
        self._household = household = Household(beta, scope)
        self._policy_operator = policy_operator
        program = scope.program
        variables = [household.asset, *household.actions]
        reward = with_means_written_out(scope, program.mean_reward, variables)
        self._payoff = payoff_of(program, reward)
        search, *other_cases = searches
        if search.formulas.case.payoff == self._payoff:
            self._constraints = search.formulas.constraints
            allowed = search.ranges[0]
        else:
            self._constraints = Constraints(program, self._payoff, household.actions)
            allowed = self._constraints.range_of(scope, household.saving)
        # With several cases, each may be concave although the whole reward is not.
        if other_cases or search.is_refuted:
            slacks = self._constraints.slacks(scope)
            obstacle = obstacle_to_concavity(scope, household.actions, self._payoff.reward, *slacks)
            if obstacle is not None:
                reason = f"`{unparse(program, obstacle)}` keeps its reward from being concave"
                if obstacle.op in ("^", "/"):
                    base = unparse(program, obstacle.args[0 if obstacle.op == "^" else 1])
                    reason += f" (if `{base}` must be above 0, say so under `feasible`)"
                raise refusal(reason)

        self._lower, self._upper = (household.by_point(limit) for limit in allowed)
        self._require_feasible(self._lower <= self._upper)
        self._require_smoothness()
        self._statics: list[_Static] = []
        form = closed_form_of(
            program.linker,
            self._payoff.reward,
            self._constraints,
            household.asset,
            household.actions,
        )
        self._power_steps = None if form is None else self._prepare_closed_form(form)

    def _require_smoothness(self) -> None:
        """Refuse what the Euler equation would overlook."""
        household = self._household
        scope = household.scope
        program = scope.program
        asset, saving, statics = household.asset, household.saving, household.actions[1:]
        formulas = [node for node in self._payoff.formulas if saving in node.uses]
        jump = part_that_jumps(scope, formulas, asset, household.assets, household.actions)
        jump = jump or part_that_jumps(scope, [household.next_asset], saving, household.knots, ())
        if jump is not None:
            raise refusal(f"`{unparse(program, jump)}` makes it jump, and so not be concave")

        for slack, *_ in self._constraints.others:
            # One such as `c > 0` only repeats the reward's domain, and does not bind.
            limits_saving = saving in slack.uses and slack.uses.isdisjoint(statics)
            if limits_saving and slack not in in_order(self._payoff.reward):
                raise refusal(f"a test under `feasible` is not linear in `{saving}`")

        if program.axes_of(household.next_asset).isdisjoint(program.noises):
            is_allowed = household.knots[program.mesh[saving]] >= self._lower.min()
            floor = household.assets[0] - MAX_FALL * np.ptp(household.assets)
            if (is_allowed & (scope.number(household.next_asset) < floor)).any():
                raise refusal(
                    f"`{saving}` can take `{asset}` below its grid, where debt is forgiven"
                )

    def _require_feasible(self, is_feasible: Array) -> None:
        if not is_feasible.all():
            household = self._household
            state = household.program.space.describe(int(household.by_state(is_feasible).argmin()))
            raise InputError(
                f"no action is feasible at {state}, and `egm` needs one at every state; relax "
                "`feasible`, or start the grid higher",
                "model.feasible",
            )

    def step(self, marginal_value: Array) -> EulerStep:
        future = self._household.future(marginal_value)
        if self._power_steps is None:
            saving, marginal_value = self._step_by_newton(future)
        elif self._statics:
            marginal_utility = future / self._price[:, None]
            earnings = np.sum(
                [static.earnings(marginal_utility) for static in self._statics], axis=0
            )
            saving, marginal_value = self._power_steps.step(future, earnings)
        else:
            saving, marginal_value = self._power_steps.step(future)
        return EulerStep(saving, self._household.by_state(marginal_value))

    def last_two(self, marginal_value: Array, steps: int) -> tuple[EulerStep, EulerStep]:
        household = self._household
        if self._power_steps is None or self._statics or not household.saves_the_asset:
            return super().last_two(marginal_value, steps)
        shocks = household.program.space.shocks
        return self._power_steps.last_two(household.beta, shocks, marginal_value, steps)

    def policy(self, saving: Array) -> PolicyOperator:
        household = self._household
        amounts = {household.saving: household.by_state(saving)}
        if len(household.actions) > 1:
            _, statics = self._envelope(saving)
            self._require_feasible(~np.isnan(statics[..., 0]))
            for position, name in enumerate(household.actions[1:]):
                amounts[name] = household.by_state(statics[..., position])
        records = records_of(household.program, np.zeros(saving.size, np.int32), amounts)
        return self._policy_operator(records)

    def slope_of(self, value: Array) -> Array:
        household = self._household
        return household.by_state(slope_along(household.from_states(value), household.assets))

    def integral_of(self, marginal_value: Array) -> Array:
        household = self._household
        by_row = household.from_states(marginal_value)
        return household.by_state(integral_along(by_row, household.assets))

    # The closed form.

    def _prepare_closed_form(self, form: ClosedForm) -> PowerSteps | None:
        """Return the steps in closed form, or None if this date's numbers do not allow them."""
        household = self._household
        scope = household.scope
        linker = scope.program.linker
        consumption, weight, exponent = form.consumption
        in_asset = Derivative(linker, household.asset)
        cash = at_zero(linker, consumption, household.actions)
        gamma = -scope.number(exponent)
        self._price = -household.by_row(Derivative(linker, household.saving)(consumption))
        budget = PowerBudget(
            knots=household.knots,
            price=self._price,
            weight=household.by_row(weight),
            cash=household.by_point(scope.number(cash)),
            cash_slope=household.by_point(scope.number(in_asset(cash))),
            lower=self._lower,
            upper=self._upper,
        )
        statics = [self._static_of(form, name) for name in form.statics]
        is_usual = gamma.size == 1 and gamma > 0 and (budget.price > 0).all()
        is_usual = is_usual and (budget.weight > 0).all() and (np.diff(budget.cash) >= 0).all()
        if not is_usual or None in statics:
            return None

        if household.asset in form.extra.uses:
            budget = budget._replace(
                extra_slope=household.by_point(scope.number(in_asset(form.extra)))
            )
        self._statics = [static for static in statics if static is not None]
        if self._statics:
            budget = budget._replace(
                earnings_at_lower=self._earnings_at(self._lower),
                earnings_at_upper=self._earnings_at(self._upper),
            )
        return PowerSteps(budget, gamma.item())

    def _static_of(self, form: ClosedForm, name: str) -> _Static | None:
        """Solve `marginal utility * wage + weight * base^exponent * base_slope = 0`."""
        household = self._household
        scope = household.scope
        linker = scope.program.linker
        base, weight, exponent = form.statics[name]
        in_action = Derivative(linker, name)
        wage = household.by_row(in_action(form.consumption.base))[:, None]
        base_slope = household.by_row(in_action(base))[:, None]
        base_at_zero = household.by_row(at_zero(linker, base, [name]))[:, None]
        lower, upper = (
            household.by_point(limit)[:, :1] for limit in self._constraints.range_of(scope, name)
        )
        with np.errstate(all="ignore"):
            power = 1 / scope.number(exponent)
            ratio = -wage / (household.by_row(weight)[:, None] * base_slope)
            least_base = np.minimum(base_slope * lower, base_slope * upper) + base_at_zero
            if power.size > 1 or not np.isfinite(power * ratio).all():
                return None
            if ratio.min() < 0 or least_base.min() < -MAX_FALL:
                return None
            slope = np.abs(ratio) ** power.item() / base_slope
        return _Static(slope, power.item(), -base_at_zero / base_slope, lower, upper, wage)

    def _earnings_at(self, saving: Array) -> Array:
        """Return the earnings that are best given some saving, or 0 where it is infeasible."""
        _, amounts = self._envelope(saving)
        wages = np.stack([static.wage for static in self._statics], axis=-1)
        return np.asarray(np.nan_to_num((wages * amounts).sum(axis=-1)))

    # Newton's method.

    @cached_property
    def _objective(self) -> tuple[Objective, Tables]:
        """The reward as a function of the asset and the actions, with the inputs of each row."""
        household = self._household
        scope = household.scope
        program = scope.program
        variables = [household.asset, *household.actions]
        # The steps look at amounts below the lower limits on saving, which are imposed afterwards.
        lower_limits = tuple(
            limit.constraint.slack
            for limit in self._constraints.limits
            if limit.action == household.saving
            and not limit.constraint.is_domain
            and scope.number(limit.slope).min() >= 0
        )

        def compile_objective() -> tuple[Constraints, Objective]:
            constraints = Constraints(program, self._payoff, variables, left_out=lower_limits)
            return constraints, Objective(program, variables, self._payoff.reward, constraints)

        inputs = [*self._payoff.formulas, *lower_limits]
        constraints, objective = reused(program, "Euler objective", inputs, compile_objective)
        reach = _REACH * np.ptp(household.assets)
        span = (household.assets[0] - reach, household.assets[-1] + reach)
        ranges = [constraints.range_of(scope, household.asset, span)]
        ranges += [constraints.range_of(scope, name) for name in household.actions]
        lower, upper = zip(*ranges, strict=True)
        columns = [value.number for value in scope(objective.columns)]
        return objective, Tables.of(program, household.layout, [*lower, *upper, *columns])

    def _run(
        self, kernel: Callable[..., None], inputs: tuple[Array, Array], *outputs: Array
    ) -> None:
        """Run a kernel of `inversion` over all the rows."""
        objective, tables = self._objective
        variable_count = 1 + len(self._household.actions)

        def run_rows(start: int, stop: int) -> None:
            work = Workspace.of(objective.address, variable_count, len(objective.columns))
            kernel(start, stop, tables, *inputs, work, *outputs)

        run_on_threads(run_rows, len(self._lower), _COST_OF_A_POINT * inputs[1].size)

    def _envelope(self, saving: Array) -> tuple[Array, Array]:
        """Return the `slopes` and the `statics` that `apply_envelope` describes."""
        household = self._household
        slopes = np.empty((2, *saving.shape))
        statics = np.empty((*saving.shape, len(household.actions) - 1))
        self._run(apply_envelope, (household.assets, saving), slopes, statics)
        return slopes, statics

    def _step_by_newton(self, future: Array) -> tuple[Array, Array]:
        """Return saving and the marginal value by row, given the marginal value of saving."""
        assets = self._household.assets
        knots = self._household.knots
        points = np.empty_like(future)
        is_concave = np.ones(1, bool)
        self._run(find_endogenous_points, (knots, future), points, is_concave)
        if not is_concave[0] or (np.diff(points) < -MAX_FALL * np.ptp(assets)).any():
            raise not_concave()
        saving = np.array([np.interp(assets, row, knots) for row in points])
        saving = np.clip(saving, self._lower, self._upper)

        slopes, _ = self._envelope(saving)
        self._require_feasible(~np.isnan(slopes[ASSET]))
        marginal_value = slopes[ASSET]
        for limit, limit_slope in self._moving_limits:
            # Where a limit binds, more of the asset also lets saving move with the limit.
            binds = np.abs(saving - limit) <= _NEAR_A_LIMIT * (1 + np.abs(limit))
            binds &= (limit_slope != 0) & np.isfinite(slopes[SAVING])
            for row in np.flatnonzero(binds.any(axis=1)):
                at = binds[row]
                gain = slopes[SAVING, row, at] + np.interp(saving[row, at], knots, future[row])
                # Where the two limits meet, only the one that saving presses against binds.
                gain = np.minimum(gain, 0) if limit is self._lower else np.maximum(gain, 0)
                marginal_value[row, at] += gain * limit_slope[row, at]
        return saving, np.clip(marginal_value, -MAX_MARGINAL_VALUE, MAX_MARGINAL_VALUE)

    @cached_property
    def _moving_limits(self) -> list[tuple[Array, Array]]:
        """Each limit on saving that moves with the asset, and its slope, shaped (rows, points)."""
        return [
            (limit, slope_along(limit, self._household.assets))
            for limit in (self._lower, self._upper)
            if np.ptp(limit, axis=1).any()
        ]
