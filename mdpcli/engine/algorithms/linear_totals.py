"""Expectations that are linear in themselves, as in `life_years: 1 + expect(life_years)`.

With the expectations of one group laid end to end, each over the post-decision states, they solve
`E = b + A E`. What is wanted is the sum `b + A b + A^2 b + ...`, and the equation can have a
solution even where that diverges. So the sum is first shown to converge:

1. An entry from which no power of A reaches a nonzero b is 0, and is dropped. That is how a state
   such as `dead` may last for ever, if it adds nothing.
2. On the rest, the sum converges if `w = 1 + A w` has a positive solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpcli.engine.algorithms.settling import divergence
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.payoffs import PairsTaken, Payoffs
from mdpcli.engine.formulas.program import Program
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError

# A row of A that sums to within this of 1 loses nothing, and differs from 1 only by rounding.
_ROUNDING_OF_A_ROW = 1e-13
# Up to this many unknowns a factorisation is quick, however much it fills in.
_MAX_UNKNOWNS_TO_FACTORISE_FIRST = 2000
# GMRES reduces the residual by this factor in each round. Two rounds reach the limit of rounding.
_REDUCTION = 1e-8
_ROUNDS = 2
# GMRES restarts after so many products, and gives way to a factorisation after so many restarts.
_DEPTH = 50
_MAX_RESTARTS = 20
# A rough allowance for an entry of A: its index and weight, and the copies made on the way.
_BYTES_FOR_AN_ENTRY = 60.0

_CONSTANT = ""  # in a `_Terms`, the key of the part that multiplies no expectation
_Terms = dict[str, Node]  # a formula as a sum: the factor of each expectation, by name


@dataclass(frozen=True)
class LinearSystem:
    """The equation `E = b + A E` of a group. A is a SciPy sparse matrix with no negative entry."""

    program: Program
    group: Sequence[str]
    A: Any
    b: Array

    def solve(self) -> dict[str, Array]:
        """Return each expectation, shaped (post_states,). Raise `InputError` if one diverges."""
        kept = np.flatnonzero(_reaches(self.A, self.b != 0))
        totals = np.zeros(len(self.b))
        if len(kept):
            A = self.A[kept][:, kept]
            loses_weight = A @ np.ones(len(kept)) < 1 - _ROUNDING_OF_A_ROW
            can_lose_weight = _reaches(A, loses_weight)
            if not can_lose_weight.all():
                raise self._divergence_at(kept[can_lose_weight.argmin()])
            solve = _solver(A)
            w = solve(np.ones(len(kept)))
            is_verified = (w > 0) & (w - A @ w > 0.5)  # the second is 1, but for rounding
            if not is_verified.all():
                raise self._divergence_at(kept[is_verified.argmin()])
            totals[kept] = solve(self.b[kept])
        return dict(zip(self.group, totals.reshape(len(self.group), -1), strict=True))

    def _divergence_at(self, entry: int) -> InputError:
        space = self.program.space.without_iid_shocks  # whose states are the post-decision ones
        position, post_state = divmod(int(entry), space.size)
        name = self.group[position]
        where = f" from {space.describe(post_state)}" if space.axes else ""
        return divergence(name, self.program.expectations.keys[name], where)


def linear_system(
    program: Program, T: Operator, pairs: PairsTaken, group: Sequence[str]
) -> LinearSystem | None:
    """Return a group's equation, or None unless it is linear with factors that are not negative."""
    from scipy import sparse

    shocks = T.shocks
    by_pair: dict[tuple[str, str], Array] = {}
    for name in group:
        terms = _as_terms(program.linker, program.expectations.payoffs[name], group)
        if terms is None:
            return None
        for other in (_CONSTANT, *group):
            factor = Payoffs(program, {name: terms.get(other, program.linker.number(0))})
            by_pair[name, other] = factor.at_pairs(pairs, date=0)[name]
            if other != _CONSTANT and by_pair[name, other].min() < 0:
                return None

    moves = T.lottery(pairs.states, pairs.actions).sparse(shocks.post_states)
    entries = min(moves.nnz, shocks.states * shocks.points) * shocks.markov_states * len(group) ** 2
    key = f"model.{program.expectations.keys[group[0]]}"
    require_memory(_BYTES_FOR_AN_ENTRY * entries, f"`{group[0]}`", "use smaller grids", key)
    over_shocks = shocks.matrix()

    def block(factors: Array) -> Any:
        weighted = sparse.csr_array(moves.multiply(factors[:, None]))
        if pairs.by_state is not None:
            weighted = pairs.by_state.sparse(len(factors)) @ weighted
        return over_shocks @ weighted

    blocks = [[block(by_pair[name, other]) for other in group] for name in group]
    A = sparse.csr_array(sparse.bmat(blocks))
    A.eliminate_zeros()
    b = [shocks.expect(pairs.mean_by_state(by_pair[name, _CONSTANT])) for name in group]
    return LinearSystem(program, group, A, np.concatenate(b))


def _as_terms(linker: Linker, formula: Node, group: Sequence[str]) -> _Terms | None:
    """Return a formula as a sum of multiples of a group's expectations, if its form shows that."""
    zero = linker.number(0)
    terms: dict[Node, _Terms] = {}
    for node in in_order(formula):
        if node.uses.isdisjoint(group):
            terms[node] = {_CONSTANT: node}
            continue
        if node.op == "expectation":
            terms[node] = {node.value: linker.number(1)}
            continue
        linear_positions = _linear_arguments(node, group)
        if linear_positions is None:
            return None
        terms[node] = {}
        for key in (_CONSTANT, *group):
            args = list(node.args)
            for position in linear_positions:
                args[position] = terms[node.args[position]].get(key, zero)
            terms[node][key] = linker.node(node.op, *args)
    return terms[formula]


def _linear_arguments(node: Node, group: Sequence[str]) -> Sequence[int] | None:
    """Return the arguments through which an operation is linear in a group, if it is."""
    is_free = [argument.uses.isdisjoint(group) for argument in node.args]
    if node.op in ("+", "-", "negate"):
        return range(len(node.args))
    if node.op == "if" and is_free[0]:
        return (1, 2)
    if node.op in ("*", "/") and is_free[1]:
        return (0,)
    if node.op == "*" and is_free[0]:
        return (1,)
    return None


def _reaches(A: Any, is_target: Array) -> Array:
    """Return whether each row is a target, or leads to one along the nonzero entries of A."""
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order

    if is_target.all() or not is_target.any():
        return is_target
    # Search against the direction of the moves, from one more node that leads to every target.
    size = len(is_target)
    to_targets = sparse.csr_array(is_target[None].astype(float))
    graph = sparse.csr_matrix(sparse.vstack([A.T, to_targets]))
    graph.resize((size + 1, size + 1))
    is_reached = np.zeros(size + 1, bool)
    is_reached[breadth_first_order(graph, size, return_predecessors=False)] = True
    return is_reached[:size]


def _solver(A: Any) -> Callable[[Array], Array]:
    """Return a function from c to the solution of `x = c + A x`, which is NaN if there is none."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    size = A.shape[0]
    matrix = sparse.csr_matrix(sparse.identity(size) - A)
    factors = None

    def solve(constant: Array) -> Array:
        nonlocal factors
        if factors is None and size > _MAX_UNKNOWNS_TO_FACTORISE_FIRST:
            solution = _by_gmres(A, constant)
            if solution is not None:
                return solution
        try:
            factors = factors or splu(matrix.tocsc())
        except RuntimeError:  # the matrix is singular
            return np.full(size, np.nan)
        return np.asarray(factors.solve(constant))

    return solve


def _by_gmres(A: Any, constant: Array) -> Array | None:
    """Return the solution of `x = constant + A x`, or None if GMRES is too slow to find it."""
    from inspect import signature

    from scipy.sparse.linalg import LinearOperator, gmres

    matrix = LinearOperator(A.shape, matvec=lambda x: x - A @ x, dtype=float)
    tolerance = "rtol" if "rtol" in signature(gmres).parameters else "tol"  # SciPy renamed it
    settings = {tolerance: _REDUCTION, "atol": 0.0, "restart": _DEPTH, "maxiter": _MAX_RESTARTS}
    solution = np.zeros(len(constant))
    for _ in range(_ROUNDS):
        correction, has_failed = gmres(matrix, constant - matrix @ solution, **settings)
        if has_failed:
            return None
        solution += correction
    return solution
