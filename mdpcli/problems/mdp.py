"""The public face of a built model: its operators, on arrays shaped by its axes."""

import warnings
from typing import Any

import numpy as np

from mdpcli.config.loading import load_config, with_settings
from mdpcli.config.outline import Overrides
from mdpcli.config.sources import Target
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError
from mdpcli.problems.policies import policy_operator_from
from mdpcli.problems.problem import Problem


class MDP:
    """A finite Markov decision process. Get one from `build` or `from_arrays`.

    Value functions and policies are shaped like `shape`, and a policy holds indices into
    `action_grid`. `date` matters only where formulas use `t`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def __repr__(self) -> str:
        return f"<MDP {self._problem.config.model.name}: {self._problem.shape_in_words()}>"

    @property
    def beta(self) -> float:
        """NaN if the discount moves, and 1 for the average reward."""
        model = self._problem.config.model
        return np.nan if model.has_moving_discount else model.discount

    @property
    def axes(self) -> tuple[str, ...]:
        return self._problem.space.names

    @property
    def shape(self) -> tuple[int, ...]:
        return self._problem.space.shape

    @property
    def grids(self) -> dict[str, Array]:
        return {axis.name: axis.values.copy() for axis in self._problem.space.axes}

    @property
    def action_grid(self) -> Array:
        return self._problem.primitives.actions.values.copy()

    def bellman(self, v: Any, *, date: int = 0) -> Array:
        """`T v`."""
        return self._problem.value_out(self._step(v, date).value, date)

    def greedy(self, v: Any, *, date: int = 0) -> Array:
        """The policy that is best against `v`, with the lowest of equal actions."""
        policy = self._operator(date).action_indices(self._step(v, date).T_sigma)
        return self._problem.space.unflatten(
            self._problem.with_dead_ends(policy.astype(np.int64), -1, date)
        )

    def apply_policy(self, policy: Any, v: Any, *, date: int = 0) -> Array:
        """`T_policy v`."""
        problem = self._problem
        T_sigma = problem.valued(policy_operator_from(problem, policy, date), date)
        return problem.value_out(T_sigma.value(self._continuation(v, date)), date)

    def evaluate(self, policy: Any) -> Array:
        """The value of following a policy for ever; for the average reward, its relative value."""
        if self._problem.config.model.horizon:
            raise InputError(
                "this model has a horizon; use `mdpcli.evaluate`, which follows its dates"
            )
        found = self._problem.policy_value(policy_operator_from(self._problem, policy))
        return self._problem.value_out(found.value)

    def expected_value(self, v: Any, *, date: int = 0) -> Array:
        """`E v`: by destination and Markov shocks if the action alone settles where the state
        goes, and otherwise by state and action. Under recursive preferences, E is theirs."""
        problem, operator = self._problem, self._operator(date)
        if operator.is_linear:  # with no discount in it
            operator = problem.operator.at_date(date)
        expected = problem.primitives.sign * operator.expected_value(self._continuation(v, date))
        if operator.per_pair:
            return problem.space.unflatten(problem.with_dead_ends(expected, 0, date))
        chains = [len(axis.values) for axis in problem.space.axes if axis.matrix is not None]
        return np.moveaxis(expected.reshape(*chains, -1), -1, 0).copy()

    def q_factor(self, v: Any, *, date: int = 0) -> Array:
        """`r + beta E v` by state and action, `-inf` where infeasible."""
        operator = self._operator(date)
        return self._problem.value_out(
            operator.q_factors(operator.expected_value(self._continuation(v, date))), date
        )

    def transition_matrix(self, policy: Any, *, date: int = 0) -> Any:
        """A SciPy sparse matrix, with states numbered as in `value.ravel()`."""
        space, lottery = (
            self._problem.space,
            policy_operator_from(self._problem, policy, date).lottery,
        )
        size = 40.0 * len(lottery.targets) * space.shocks.rows
        require_memory(size, "this transition matrix", "`apply_policy` and `stationary` need none")
        lottery = lottery._replace(
            weights=lottery.weights
            * self._problem.with_dead_ends(np.ones(space.size), 0, date).repeat(lottery.lengths)
        )
        order = space.unflatten(np.arange(space.size)).ravel()
        matrix = lottery.take(order).sparse(space.shocks.post_states) @ space.shocks.matrix()
        return Lottery.from_sparse(matrix[:, order]).sparse(space.size)

    def _operator(self, date: int) -> Operator:
        return self._problem.equation.T.at_date(date)

    def _continuation(self, v: Any, date: int) -> Array:
        return self._problem.equation.T.continuation(
            self._problem.value_in(v, "v", date + 1 if self._problem.config.model.horizon else 0)
        )

    def _step(self, v: Any, date: int) -> Greedy:
        return self._operator(date).greedy(self._continuation(v, date))


def problem_from(target: Target | MDP, overrides: Overrides = ()) -> Problem:
    if not isinstance(target, MDP):
        return Problem.build(load_config(target, overrides))
    problem, overrides = target._problem, list(overrides)
    return problem.under(with_settings(problem.config, overrides)) if overrides else problem


def build(config: Target) -> MDP:
    """Build a model from a config's path, a model's name, or a dict like the YAML."""
    return MDP(problem_from(config))


def from_arrays(
    R: Any,
    Q: Any = None,
    beta: float | None = None,
    s_indices: Any = None,
    a_indices: Any = None,
    *,
    P: Any = None,
) -> MDP:
    """Build an MDP from the arguments of QuantEcon's `DiscreteDP`, or with the MDP toolbox's
    `P[a][s, s']` in place of `Q`. The arrays are copied."""
    arrays = {"R": R, "Q": Q, "P": P, "s_indices": s_indices, "a_indices": a_indices}
    problem = problem_from({"model": {"name": "table", "beta": beta, **arrays}})
    if ambiguity := getattr(problem.config.model, "ambiguity", None):
        warnings.warn(ambiguity, stacklevel=2)
    return MDP(problem)
