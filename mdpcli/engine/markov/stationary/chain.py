"""The Markov chain that a policy induces, and the facts about it that decide how it is solved.

The chain is studied on *pre-draw states* (z, x): the Markov state and the grid point, before the
IID shocks e are drawn. A period has three parts. First e is drawn, then the policy's lottery leads
to a *post-decision state* (z, x'), and then the Markov shocks lead to the next (z', x'). Pre-draw
and post-decision states are numbered alike, so there are `shocks.post_states` of each.

Where the process can end, the chain has one more state, the last. It is an *entrant's* first
period, and every ending leads to it. Below, n is the number of pre-draw states, plus one if there
is an entrants' state.

The methods are *sweeps* along the grid, *iteration* on one period after another, and *listing* the
transition matrix, which is then most often solved exactly by *state reduction*. The first two need
the chain to have only one recurrent class.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpcli.engine.markov.banded import MAX_QUICK_REDUCTION_WORK
from mdpcli.engine.markov.lottery import Lottery, SparseMatrix, ending_probability
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.markov.stationary.classes import (
    EntrantLinks,
    classes_under_shocks,
    keep_entrants_class,
)
from mdpcli.engine.markov.stationary.reach import prove_single_class
from mdpcli.engine.runtime import Array

# A sweep multiplies by the Markov shocks' joint matrix, which it holds dense.
_MAX_MARKOV_STATES_TO_SWEEP = 256
# On a chain whose matrix has no more entries than this, state reduction is about as quick. The
# entries are estimated as the number of states times the number of Markov states.
_MIN_ENTRIES_TO_SWEEP = 1e4
# A rule of thumb: it pays to avoid listing a matrix that has more entries than this.
_MAX_ENTRIES_TO_LIST_AT_ONCE = 1e6
# Where sweeps give up, iterating on plain periods takes longer than this much state reduction.
_MAX_REDUCTION_WORK_AFTER_SWEEPS = 5e9
# Sweeps are not trusted with a class that is connected only by moves less likely than this.
_RARE_PROBABILITY = 1e-9


class Decomposition(NamedTuple):
    """A chain's recurrent classes, the stationary distribution of each, and their weights."""

    classes: Array  # (n,): each state's class, numbered from 0, or -1 if it is transient
    class_distributions: Array  # (n,): sums to one over each class, and is zero on transient states
    weights: Array  # (classes,): the probability of settling in each class, from the start

    @classmethod
    def of_one_class(cls, members: Array, mass: Array) -> "Decomposition":
        """Describe a chain with one class, from its mask and its distribution, both (n,)."""
        return cls(np.where(members, 0, -1), mass, np.ones(1))


@dataclass(frozen=True, eq=False)
class PolicyChain:
    """A chain to solve. Each fact about it is computed once, and only if a method asks for it."""

    shocks: Shocks
    lottery: Lottery  # the policy's moves, from states to post-decision states
    start: Array  # (states,): the starting distribution, which is also that of entrants
    may_end: bool  # whether rows of the lottery may sum to less than one
    guess: Array | None  # (pre-draw states,): a distribution that may be near the answer

    # The parts of a period.

    @cached_property
    def moves(self) -> SparseMatrix:
        """The probabilities of moving from pre-draw to post-decision states, averaged over e."""
        shocks = self.shocks
        from_states = self.lottery.sparse(shocks.post_states)
        if len(shocks.draws) == 1:
            return from_states
        states = np.arange(shocks.states)
        draw_probabilities = shocks.spread_over_draws(np.ones(shocks.post_states))
        drawing = sparse.csr_array((draw_probabilities, (shocks.post_state_of(states), states)))
        return drawing @ from_states

    @cached_property
    def markov_matrix(self) -> Array:
        """The Markov shocks' joint transition matrix, dense, of shape (z, z')."""
        if not self.shocks.matrices:
            return np.ones((1, 1))
        return np.asarray(reduce(np.kron, self.shocks.matrices))

    @cached_property
    def ending(self) -> Array:
        """The probability of ending in this period, for each pre-draw state."""
        return ending_probability(self.moves.sum(axis=1))

    @cached_property
    def start_after_decision(self) -> Array:
        """The mass on each post-decision state in the first period, less any that has ended."""
        return self.lottery.push(self.start, self.shocks.post_states)

    @cached_property
    def start_after_period(self) -> Array:
        """The mass on each pre-draw state in the second period, less any that has ended."""
        return self.shocks.push(self.start_after_decision)

    @cached_property
    def ending_at_start(self) -> float:
        """The probability that an entrant ends in the first period."""
        return float(ending_probability(self.start_after_period.sum()))

    def advance(self, mass: Array, decide: Callable[[Array], Array]) -> Array:
        """Return the distribution one period after `mass`. Both have shape (n,).

        `decide` takes mass on pre-draw states to mass on post-decision states. Callers supply it,
        because the quickest way to do that depends on how often it will be done.
        """
        if not self.may_end:
            return self.shocks.push(decide(mass))
        incumbents = mass[:-1]
        entrants = mass[-1]
        survivors = self.shocks.push(decide(incumbents)) + entrants * self.start_after_period
        exits = (incumbents * self.ending).sum() + entrants * self.ending_at_start
        return np.append(survivors, exits)

    def by_markov_state(self, values: Array) -> Array:
        """View an array of shape (n,) as (z, x), leaving out the entrants' state."""
        return values[: self.shocks.post_states].reshape(self.shocks.markov_states, -1)

    # What the choice of a method rests on.

    @cached_property
    def class_to_sweep(self) -> Array | None:
        """The mask (n,) of the only recurrent class, or None if sweeps should not be tried."""
        if not self._has_shocks_to_sweep:
            return None
        if self._quickly_proved_class is not None:
            return self._quickly_proved_class
        members = self.class_to_iterate_on
        if members is None or not self.may_end:
            return members
        # Sweeps replace those who end by entrants, so entrants must recur, and some must survive.
        entrants_recur = members[-1]
        if entrants_recur and self.start_after_decision.any():
            return members
        return None

    @cached_property
    def class_to_iterate_on(self) -> Array | None:
        """The mask (n,) of the only recurrent class, found from the chain's graph.

        It is None if there are several classes, or if it is better to list the matrix.
        """
        if self._prefers_reduction_after_sweeps or not self._is_costly_to_list:
            return None
        if self.may_end:
            links = EntrantLinks(self.ending, self.start_after_period)
            classes = keep_entrants_class(classes_under_shocks(self.shocks, self.moves, links))
        else:
            classes = classes_under_shocks(self.shocks, self.moves)
        if classes.max() > 0:
            return None
        return np.asarray(classes == 0)

    @property
    def may_iterate_once_listed(self) -> bool:
        """Whether iteration is worth trying on the listed matrix, if earlier methods have failed.

        It is not if it has failed on this chain already, or if state reduction should be quicker.
        """
        return self.class_to_iterate_on is None and not self._prefers_reduction_after_sweeps

    def depends_on_rare_moves(self, members: Array) -> bool:
        """Return whether the class with this mask might fall apart without its rare moves.

        Parts that only such moves join may interleave on the grid. The second start, by which
        sweeps check their answer, then shifts hardly any mass between them, and shows nothing.
        """
        weights = self.lottery.weights
        is_rare = (weights > 0) & (weights < _RARE_PROBABILITY)
        if not is_rare.any():
            return False
        common_moves = self.lottery._replace(weights=np.where(is_rare, 0.0, weights))
        member = int(members.argmax())
        support = prove_single_class(self.markov_matrix, self.shocks.draws, common_moves, member)
        return support is None

    @property
    def _has_shocks_to_sweep(self) -> bool:
        """Whether there are any shocks, and few enough Markov states for a dense matrix."""
        has_shocks = self.shocks.rows > 1
        return has_shocks and self.shocks.markov_states <= _MAX_MARKOV_STATES_TO_SWEEP

    @cached_property
    def _quickly_proved_class(self) -> Array | None:
        """The mask (n,) of the only class, if a proof that needs no graph is tried and succeeds."""
        if self.may_end or not self._has_shocks_to_sweep:
            return None
        if self.guess is not None:  # a guess makes sweeps worth trying on a chain of any size
            candidate = int(self.guess.argmax())
        elif self.shocks.states * self.shocks.markov_states > _MIN_ENTRIES_TO_SWEEP:
            candidate = 0
        else:
            return None
        support = prove_single_class(self.markov_matrix, self.shocks.draws, self.lottery, candidate)
        return None if support is None else support.ravel()

    @property
    def _is_costly_to_list(self) -> bool:
        """Whether the full transition matrix would be large, or slow to reduce."""
        if not self.shocks.matrices:  # without Markov shocks, `moves` is that matrix already
            return False
        entries = self.moves.nnz * self.shocks.markov_states
        if entries > _MAX_ENTRIES_TO_LIST_AT_ONCE:
            return True
        return self._reduction_work > MAX_QUICK_REDUCTION_WORK

    @property
    def _prefers_reduction_after_sweeps(self) -> bool:
        """Whether, should sweeps give up on a quickly proved class, state reduction comes next."""
        if self._quickly_proved_class is None or not self.shocks.matrices:
            return False
        return self._reduction_work <= _MAX_REDUCTION_WORK_AFTER_SWEEPS

    @cached_property
    def _reduction_work(self) -> float:
        """The work of state reduction: the number of states times the band's width squared.

        With states ordered by grid point, a move of k points spans k + 1 groups of Markov states.
        """
        moves = self.moves
        origins = np.arange(self.shocks.post_states).repeat(np.diff(moves.indptr))
        longest_move = np.abs(moves.indices - origins).max(initial=0)
        width = self.shocks.markov_states * (1.0 + longest_move)
        return float(self.shocks.post_states * width**2)
