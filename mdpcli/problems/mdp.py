"""The public class `MDP`, which offers a built model's operators, and the functions that make one.

Users' arrays are shaped by the model's axes. The engine's are flat, in an order of its own, and
always maximise. Each method here translates its arguments, calls the engine, and translates back.

A post-decision state is where a state and an action lead before the next shocks are drawn. The
continuation value is the expected next value at each post-decision state. A dead end is a state
from which no feasible plan goes on; users see an infinite value and the action -1 there.

`T_sigma` is the engine's operator for following one fixed policy. A *target* is anything that names
a model: a config's path, a result folder, a model's name, or a dict like the YAML.
"""

import warnings
from typing import Any

import numpy as np

from mdpcli.config.loading import load_config, with_settings
from mdpcli.config.outline import Overrides
from mdpcli.config.sources import Target
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.bellman import Greedy, Operator
from mdpcli.engine.operators.options import NO_ACTION
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError
from mdpcli.problems.policies import policy_operator_from
from mdpcli.problems.problem import Problem

# A rough allowance for an index and a probability, and the copies made while building the matrix.
_BYTES_PER_MATRIX_ENTRY = 40.0


class MDP:
    """A finite Markov decision process. Get one from `build` or `from_arrays`.

    A value function `v` is an array shaped like `shape`, or one number for all states. A policy is
    shaped like `shape`, and holds indices into `action_grid`. `date` matters only where formulas
    use `t`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def _require_expectations(self) -> None:
        """Refuse to use the operators while the expectations in their rewards are unknown."""
        foresight = self._problem.primitives.foresight
        if foresight is not None and not foresight.is_solved:
            self._problem.refuse_deciding_expectations(
                "the operators are known only once it is solved; use `mdpcli.solve(...).mdp`"
            )

    def __repr__(self) -> str:
        return f"<MDP {self._problem.config.model.name}: {self._problem.shape_in_words()}>"

    @property
    def beta(self) -> float:
        """The discount factor. It is NaN if it is not constant, and 1 for the average reward."""
        model = self._problem.config.model
        return np.nan if model.has_moving_discount else model.discount

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the state variables, in the order of the arrays' dimensions."""
        return self._problem.space.names

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return self._problem.space.shape

    @property
    def grids(self) -> dict[str, Array]:
        """The points on each axis, by its name."""
        return {axis.name: axis.values.copy() for axis in self._problem.space.axes}

    @property
    def action_grid(self) -> Array:
        """The values of the actions, shaped (actions,)."""
        return self._problem.primitives.actions.values.copy()

    def bellman(self, v: Any, *, date: int = 0) -> Array:
        """Return `T v`: the value of acting optimally for one period, and then receiving `v`."""
        step = self._greedy_step(v, date)
        return self._problem.values_for_user(step.value, date)

    def greedy(self, v: Any, *, date: int = 0) -> Array:
        """Return the policy that is best against `v`. A tie goes to the first action."""
        step = self._greedy_step(v, date)
        policy = step.T_sigma.action_indices.astype(np.int64)
        policy = self._problem.with_dead_ends(policy, mark=NO_ACTION, date=date)
        return self._problem.space.unflatten(policy)

    def apply_policy(self, policy: Any, v: Any, *, date: int = 0) -> Array:
        """Return `T_policy v`: the value of following the policy once, and then receiving `v`."""
        self._require_expectations()
        problem = self._problem
        checked_policy = policy_operator_from(problem, policy, date)
        T_sigma = problem.policy_for_equation(checked_policy, date)
        value = T_sigma.value(self._continuation(v, date))
        return problem.values_for_user(value, date)

    def evaluate(self, policy: Any) -> Array:
        """Return the value of following a policy for ever.

        For the average reward, that is its relative value.
        """
        self._require_expectations()
        problem = self._problem
        if problem.config.model.horizon:
            raise InputError(
                "this model has a horizon; use `mdpcli.evaluate`, which follows its dates"
            )
        policy_value = problem.policy_value(policy_operator_from(problem, policy))
        return problem.values_for_user(policy_value.value)

    def expected_value(self, v: Any, *, date: int = 0) -> Array:
        """Return `E v`, the expectation of `v` next period, without discounting.

        If the action alone settles the next grid point, the result is shaped (actions, *Markov
        shocks). Otherwise it is shaped (*shape, actions). Under recursive preferences, E is their
        certainty equivalent.
        """
        problem = self._problem
        operator = self._operator(date)
        if operator.is_linear:  # E is a plain mean, and not a certainty equivalent
            # The equation's operator may have its probabilities multiplied by a discount factor
            # that is not constant. The problem's own operator has the true probabilities.
            operator = problem.operator.at_date(date)
        continuation = self._continuation(v, date)
        sign = problem.primitives.sign  # -1 if users see costs
        expected = sign * operator.expected_value(continuation)
        if operator.per_pair:  # `expected` is shaped (states, actions)
            expected = problem.with_dead_ends(expected, mark=0, date=date)
            return problem.space.unflatten(expected)
        # Otherwise `expected` is shaped (joint values of the Markov shocks, actions).
        chain_sizes = [len(axis.values) for axis in problem.space.axes if axis.matrix is not None]
        by_shocks_then_action = expected.reshape(*chain_sizes, -1)
        return np.moveaxis(by_shocks_then_action, -1, 0).copy()

    def q_factor(self, v: Any, *, date: int = 0) -> Array:
        """Return `r + beta E v`, shaped (*shape, actions).

        It is `-inf` where an action is infeasible, or `inf` if costs are minimised.
        """
        operator = self._operator(date)
        expected = operator.expected_value(self._continuation(v, date))
        return self._problem.values_for_user(operator.q_factors(expected), date)

    def transition_matrix(self, policy: Any, *, date: int = 0) -> Any:
        """Return the probabilities of moving between states under a policy.

        The result is a SciPy sparse matrix shaped (states, states), with the states numbered as in
        `value.ravel()`. The row of a dead end is empty.
        """
        self._require_expectations()
        problem = self._problem
        space = problem.space
        # A lottery holds sparse rows of probabilities, here from states to post-decision states.
        lottery = policy_operator_from(problem, policy, date).lottery
        # Each of its entries can lead to one next state for each joint value of all the shocks.
        shock_value_count = space.shocks.rows
        size = _BYTES_PER_MATRIX_ENTRY * len(lottery.targets) * shock_value_count
        require_memory(size, "this transition matrix", "`apply_policy` and `stationary` need none")

        # Set the probabilities in each dead end's row to zero.
        factor_by_row = problem.with_dead_ends(np.ones(space.size), mark=0, date=date)
        factor_by_entry = factor_by_row.repeat(lottery.lengths)
        lottery = lottery._replace(weights=lottery.weights * factor_by_entry)

        # The engine's number for each state, in the order of `value.ravel()`.
        user_order = space.unflatten(np.arange(space.size)).ravel()
        to_post_decision_states = lottery.take(user_order).sparse(space.shocks.post_states)
        to_next_states = to_post_decision_states @ space.shocks.matrix()
        in_user_order = Lottery.from_sparse(to_next_states[:, user_order])
        return in_user_order.sparse(space.size)

    def _operator(self, date: int) -> Operator:
        self._require_expectations()
        return self._problem.equation.T.at_date(date)

    def _continuation(self, v: Any, date: int) -> Array:
        """Return the flat continuation value at a date, given the user's `v` at the next date."""
        problem = self._problem
        next_date = date + 1 if problem.config.model.horizon else 0
        next_value = problem.values_for_engine(v, name="v", date=next_date)
        return problem.equation.T.continuation(next_value)

    def _greedy_step(self, v: Any, date: int) -> Greedy:
        return self._operator(date).greedy(self._continuation(v, date))


def problem_from(target: Target | MDP, overrides: Overrides = ()) -> Problem:
    """Build the problem of a target. An MDP is built again only if the overrides require it."""
    if not isinstance(target, MDP):
        return Problem.build(load_config(target, overrides))
    problem = target._problem
    overrides = list(overrides)
    if not overrides:
        return problem
    return problem.with_config(with_settings(problem.config, overrides))


def build(config: Target) -> MDP:
    """Build a model without solving it.

    Args:
        config: A config's path, a result folder, a model's name, or a dict like the YAML.

    Returns:
        An `MDP`, which offers the model's operators and can be passed to `solve`.
    """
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
    """Build a model from the arguments of QuantEcon's `DiscreteDP`. The arrays are copied.

    Args:
        R: The rewards, shaped (states, actions), with `-inf` where an action is infeasible. With
            `s_indices` and `a_indices` it is shaped (pairs,).
        Q: The probabilities of the next state, shaped (states, actions, states). With `s_indices`
            and `a_indices` it is shaped (pairs, states), and may be sparse.
        beta: The discount factor.
        s_indices: The state of each feasible state-action pair, shaped (pairs,).
        a_indices: The action of each feasible state-action pair, shaped (pairs,).
        P: In place of `Q`, the MDP toolbox's `P[a][s, s']`: a matrix for each action.

    Returns:
        An `MDP`, which offers the model's operators and can be passed to `solve`.
    """
    arrays = {"R": R, "Q": Q, "P": P, "s_indices": s_indices, "a_indices": a_indices}
    problem = problem_from({"model": {"name": "table", "beta": beta, **arrays}})
    # The model has a warning ready if the arrays' shapes could be read in two ways.
    ambiguity = getattr(problem.config.model, "ambiguity", None)
    if ambiguity:
        warnings.warn(ambiguity, stacklevel=2)
    return MDP(problem)
