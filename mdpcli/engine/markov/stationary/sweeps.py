"""Find a stationary distribution by Gauss-Seidel sweeps along the grid, accelerated by GMRES.

Each period, some mass moves up the grid and some moves down. The mass that arrives at each state
from lower grid points is the rising *flow*, and the mass from higher points is the falling flow.

A *sweep* up the grid computes the rising flow, given the falling flow. It visits the points in
order, so mass that keeps rising for many periods is followed all the way in one sweep. A sweep down
the grid does the opposite. A *round* is one sweep each way, so it maps one of the flows linearly to
a new version of itself. (`flows.py` says which flow.) We solve `flow = round(flow)`, and the
stationary distribution follows from that flow. The *residual* is `round(flow) - flow`. The number
of rounds that GMRES needs does not grow with the grid.

A small residual proves nothing if parts of the chain are barely connected, so a second start must
come to the same answer. Last, a *plain period*, which is one step of the chain itself, must leave
that answer unchanged.

Distributions here are on the pairs (z, x) of a Markov state and a grid point, flattened, with one
more entry at the end for entrants if the process can end. The mask of the only recurrent class is
called `members` in that form, and `support` when it has shape (z, x).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpcli.engine.markov.krylov import Gmres
from mdpcli.engine.markov.stationary.chain import Decomposition, PolicyChain
from mdpcli.engine.markov.stationary.classes import recurrent_classes
from mdpcli.engine.markov.stationary.flows import Flows, Turnover, build_flows
from mdpcli.engine.markov.stationary.irreducible import stationary_distribution
from mdpcli.engine.runtime import Array

# An answer is rejected if one plain period moves more than this much of its mass.
_MAX_PERIOD_RESIDUAL = 1e-13
# Rounds stop when one moves no more than this share of the flow.
_TOLERANCE = 2e-13
# They also stop below this limit if progress has stalled, as only rounding error is then left.
_MAX_ROUNDING_RESIDUAL = 100 * _TOLERANCE
# Where mass keeps changing direction, a round achieves little more than a plain period, and costs
# more. So sweeps give up if progress is slow. They are always allowed this many rounds.
_FREE_ROUNDS = 20
# They are allowed this many more rounds for each digit gained, which is `-log10(residual / flow)`.
_MAX_ROUNDS_PER_DIGIT = 6


class _Comparison(NamedTuple):
    """How far to converge from the second start, and how nearly each state must then agree."""

    tolerance: float
    max_gap: float


# A barely connected part of the chain keeps the mass that it starts with, so a rough second answer
# is enough to reveal such a part. The precise comparison follows if the rough one fails narrowly.
_COMPARISONS = (
    _Comparison(tolerance=1e-7, max_gap=1e-5),
    _Comparison(tolerance=_TOLERANCE, max_gap=1e-8),
)
# If the rough comparison finds a larger gap than this, sweeps give up. Rounding could then bias the
# answers from both starts alike, so their agreement in the precise comparison would prove nothing.
_MAX_GAP_TO_LOOK_CLOSER = 3e-3


class _GmresSettings(NamedTuple):
    """The precision and the length of a cycle of GMRES."""

    dtype: type
    depth: int  # the most rounds in a cycle; each needs one more vector in memory
    min_target: float  # no cycle is asked to leave a smaller share of the residual


_SMALL_CHAIN_GMRES = _GmresSettings(np.float64, depth=16, min_target=1e-10)
# On a large chain, reading memory takes most of the time. So cycles are short, in single precision.
_LARGE_CHAIN_GMRES = _GmresSettings(np.float32, depth=8, min_target=1e-5)


def solve(chain: PolicyChain) -> Decomposition | None:
    """Sweep a chain that has one class. Return None if the result cannot be trusted."""
    members = chain.class_to_sweep
    assert members is not None
    support = chain.by_markov_state(members)
    turnover = None
    if chain.may_end:
        # Agents who exit are replaced by entrants, who join the flows after their first decision.
        turnover = Turnover(ending=chain.ending, entry=chain.start_after_decision)
    flows = build_flows(
        chain.markov_matrix, chain.shocks.draw_probabilities, chain.lottery, support, turnover
    )
    if flows is None:
        return None
    mass = _converge_from_two_starts(flows, chain.guess)
    del flows  # it is large, and the last check needs memory of its own
    if mass is None or not _is_stationary(chain, mass):
        return None
    return Decomposition.of_one_class(members, mass)


def solve_shocks_alone(chain: PolicyChain) -> Decomposition | None:
    """Solve a chain whose only class lies at one grid point, and in which nobody exits.

    Only the Markov shocks then move, so the answer should be their stationary distribution. Return
    None if that fails the checks, which happens when the policy changes the Markov state too.
    """
    members = chain.class_to_sweep
    assert members is not None
    support = chain.by_markov_state(members)
    is_visited = support.any(axis=1)
    shock_matrix = sparse.csr_array(chain.markov_matrix[is_visited][:, is_visited])
    is_irreducible = (recurrent_classes(shock_matrix) == 0).all()  # every state is in class 0
    if not is_irreducible:
        return None
    mass = np.zeros(len(members))
    mass[members] = stationary_distribution(shock_matrix)
    if not _is_stationary(chain, mass):
        return None
    return Decomposition.of_one_class(members, mass)


def _is_stationary(chain: PolicyChain, mass: Array) -> bool:
    """Return whether one plain period, which does not use the flows, leaves `mass` as it is."""

    def decide(pre_draw_mass: Array) -> Array:
        """Draw the IID shocks e, and apply the policy's moves from (z, e, x) to (z, x')."""
        mass_on_states = chain.shocks.spread_over_draws(pre_draw_mass)
        return chain.lottery.push(mass_on_states, columns=chain.shocks.post_states)

    residual = chain.advance(mass, decide) - mass
    return bool(np.abs(residual).sum() <= _MAX_PERIOD_RESIDUAL)


def _converge_from_two_starts(flows: Flows, guess: Array | None) -> Array | None:
    """Return the distribution reached from `guess`, if a different start leads to it as well."""
    support = flows.support
    solver = _FlowSolver(flows)
    # `outward_flow` turns a distribution into the flow that we solve for. Without a usable guess,
    # the boolean mask serves as a uniform distribution.
    flow = flows.outward_flow(support if guess is None else guess)
    is_usable = 0 < flow.sum() < np.inf  # a guess may have no mass on the class
    if not is_usable:
        flow = flows.outward_flow(support)
    mass = solver.converge(flow, _TOLERANCE)
    if mass is None:
        return None

    flow = flows.outward_flow(_shake(mass, support))
    mean_mass = 1 / np.count_nonzero(support)
    for comparison in _COMPARISONS:
        # `converge` changes `flow` in place, so the second pass goes on from the first.
        second_mass = solver.converge(flow, comparison.tolerance)
        if second_mass is None:
            return None
        # A state's gap is `(second_mass - mass) / (mass + mean_mass)`, computed in place. Adding
        # the mean keeps states with almost no mass from dominating the comparison.
        gaps = np.subtract(second_mass, mass, out=second_mass)
        gaps /= mass + mean_mass
        largest_gap = max(-gaps.min(), gaps.max())  # the largest absolute value, without a copy
        if largest_gap <= comparison.max_gap:
            return mass
        if largest_gap > _MAX_GAP_TO_LOOK_CLOSER:
            return None
    return None


def _shake(mass: Array, support: Array) -> Array:
    """Return a second start, which like the mask `support` has shape (z, x).

    It is `mass` plus an even distribution, times a factor with three terms. They shift mass between
    Markov states, between neighbouring grid points, and from the bottom of the grid to the top.
    """
    markov_states, points = support.shape
    random = np.random.default_rng(0)
    by_markov_state = random.random((markov_states, 1))
    by_point = random.random(points)
    along_grid = np.arange(points) / points

    shaken = support / np.count_nonzero(support)
    shaken += mass[: support.size].reshape(support.shape)
    shaken *= by_markov_state + (by_point + along_grid)
    return np.asarray(shaken)


class _Progress(NamedTuple):
    """What one cycle of GMRES achieved, and what it cost."""

    relative_residual: float  # the share of the residual that is left
    rounds: int


class _FlowSolver:
    """Finds the fixed point of a round of sweeps. It keeps GMRES's memory from start to start."""

    def __init__(self, flows: Flows) -> None:
        self._flows = flows
        if flows.is_large:
            self._settings = _LARGE_CHAIN_GMRES
            self._flows_for_gmres = flows.in_single_precision()
        else:
            self._settings = _SMALL_CHAIN_GMRES
            self._flows_for_gmres = flows
        self._gmres = Gmres(flows.size, self._settings.depth, self._settings.dtype, centred=False)

    def converge(self, flow: Array, tolerance: float) -> Array | None:
        """Correct `flow` in place, until a round moves at most the share `tolerance` of it.

        Return the distribution that goes with it, or None if the chain mixes too slowly.
        """
        rounds = 0
        previous_share = np.inf
        while True:
            residual = self._flows.sweep_round(flow)
            residual -= flow
            residual_norm = float(np.abs(residual).sum())
            total_flow = float(flow.sum())
            share_moved = residual_norm / total_flow if total_flow > 0 else math.nan
            if math.isnan(share_moved):
                return None

            has_stalled = share_moved > previous_share / 2
            is_only_rounding = has_stalled and share_moved <= _MAX_ROUNDING_RESIDUAL
            if share_moved <= tolerance or is_only_rounding:
                flow += residual
                return self._distribution(flow)
            digits_gained = -math.log10(share_moved)
            if rounds > _FREE_ROUNDS + _MAX_ROUNDS_PER_DIGIT * digits_gained:
                return None

            # Aim at half the tolerance. If GMRES gets there, no round is spent on confirming it.
            wanted_share = tolerance / 2
            progress = self._correct(flow, residual, residual_norm, wanted_share / share_moved)
            predicted_share = share_moved * progress.relative_residual
            if predicted_share <= wanted_share:
                return self._distribution(flow)
            rounds += 1 + progress.rounds
            previous_share = share_moved

    def _correct(self, flow: Array, residual: Array, norm: float, target: float) -> _Progress:
        """Correct `flow` in place by one cycle of GMRES, and overwrite its `residual`.

        `norm` is the sum of the residual's absolute values, and `target` the share of it to leave.
        """
        min_target = self._settings.min_target
        unit_residual = np.multiply(residual, 1 / norm, dtype=self._settings.dtype)
        sweep_round = self._flows_for_gmres.sweep_round
        cycle = self._gmres.cycle(sweep_round, unit_residual, max(target, min_target))
        correction = np.multiply(cycle.solution, norm, out=residual)  # this undoes the scaling
        flow += correction
        # GMRES's estimate of its residual is not believed below a tenth of `min_target`, since
        # rounding limits what one cycle can achieve.
        relative_residual = max(cycle.relative_residual, min_target / 10)
        return _Progress(relative_residual, rounds=cycle.products)

    def _distribution(self, flow: Array) -> Array:
        """Return the mass that goes with a flow, clipped at zero and scaled to sum to one."""
        mass = self._flows.mass(flow)
        np.maximum(mass, 0, out=mass)
        mass /= mass.sum()
        return mass
