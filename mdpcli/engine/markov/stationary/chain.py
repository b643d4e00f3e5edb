"""The Markov chain that a policy induces, and the facts about it that decide how it is solved.

The chain is studied on *pre-draw states* (z, x): the Markov state and the grid point, before the
IID shocks e are drawn. A period has three parts. First e is drawn, with the probabilities
`shocks.draw_probabilities`. Then the policy's *lottery*, a sparse matrix of probabilities, leads to
a *post-decision state* (z, x'). Last, the Markov shocks lead to the next (z', x'), which is what
`shocks.push` does to mass. Pre-draw and post-decision states are numbered alike, so there are
`shocks.post_states` of each.

Where the process can end, each agent who exits is replaced by an *entrant*. The chain then has one
more state, the last. It stands for an entrant's first period, and every ending leads to it. Below,
n is the number of pre-draw states, plus one if there is an entrants' state.

Three methods are tried in turn. *Sweeps* pass up and down the grid, and *iteration* takes one
period after another. Both need the chain to have only one recurrent class. *Listing* builds the
transition matrix, and most often solves it exactly by *state reduction*. The *work* of that is
`states * width**2`, where the width is the greatest distance of an entry from the diagonal.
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
    TRANSIENT,
    EntrantLinks,
    classes_under_shocks,
    keep_entrants_class,
)
from mdpcli.engine.markov.stationary.reach import prove_single_class
from mdpcli.engine.runtime import Array

# A sweep multiplies by the Markov shocks' joint matrix, which it holds dense.
_MAX_MARKOV_STATES_TO_SWEEP = 256
# If the transition matrix has no more entries than this, state reduction is about as quick as
# sweeps. The entries are estimated as the number of states times the number of Markov states.
_MIN_ENTRIES_TO_SWEEP = 1e4
# A rule of thumb: it pays to avoid listing a matrix that has more entries than this.
_MAX_ENTRIES_TO_LIST_AT_ONCE = 1e6
# If sweeps give up, state reduction is preferred to iteration when its work is at most this.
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
        return cls(np.where(members, 0, TRANSIENT), mass, weights=np.ones(1))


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
        if len(shocks.draw_probabilities) == 1:
            return from_states
        states = np.arange(shocks.states)
        draw_probabilities = shocks.spread_over_draws(np.ones(shocks.post_states))
        pre_draw_states = shocks.post_state_of(states)  # the (z, x) of each (z, e, x)
        # `drawing` leads from each (z, x) to each (z, e, x), with the probability of e.
        drawing = sparse.csr_array((draw_probabilities, (pre_draw_states, states)))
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
        # Sweeps replace agents who exit by entrants. So the entrants' state must be recurrent, and
        # some entrants must survive their first period.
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
        has_several_classes = classes.max() > 0
        if has_several_classes:
            return None
        return np.asarray(classes == 0)

    @property
    def is_worth_iterating_on_matrix(self) -> bool:
        """Whether iteration is worth trying on the listed matrix, if earlier methods have failed.

        If `class_to_iterate_on` is not None, iteration has already been tried and has failed. Nor
        is it worth trying if state reduction should be quicker.
        """
        return self.class_to_iterate_on is None and not self._prefers_reduction_after_sweeps

    def depends_on_rare_moves(self, members: Array) -> bool:
        """Return whether the class with this mask might fall apart without its rare moves.

        Sweeps check their answer by starting again with mass shifted along the grid. Two parts of
        the class that only rare moves join may alternate along the grid. The shift would then move
        hardly any mass from one part to the other, and a wrong answer would pass the check.
        """
        weights = self.lottery.weights
        is_rare = (weights > 0) & (weights < _RARE_PROBABILITY)
        if not is_rare.any():
            return False
        common_moves = self.lottery._replace(weights=np.where(is_rare, 0.0, weights))
        first_member = int(members.argmax())
        proved_class = prove_single_class(
            self.markov_matrix, self.shocks.draw_probabilities, common_moves, candidate=first_member
        )
        return proved_class is None

    @property
    def _has_shocks_to_sweep(self) -> bool:
        """Whether there are any shocks, and few enough Markov states for a dense matrix."""
        has_shocks = self.shocks.rows > 1  # `rows` is the number of joint values (z, e)
        return has_shocks and self.shocks.markov_states <= _MAX_MARKOV_STATES_TO_SWEEP

    @cached_property
    def _quickly_proved_class(self) -> Array | None:
        """The mask (n,) of the only recurrent class, found without building the chain's graph.

        It is None if that short cut is not worth trying, or if it fails. The short cut starts from
        a *candidate*, which is a state that may be recurrent.
        """
        if self.may_end or not self._has_shocks_to_sweep:
            return None
        if self.guess is not None:  # a guess makes sweeps worth trying on a chain of any size
            candidate = int(self.guess.argmax())
        elif self.shocks.states * self.shocks.markov_states > _MIN_ENTRIES_TO_SWEEP:
            candidate = 0
        else:
            return None
        support = prove_single_class(
            self.markov_matrix, self.shocks.draw_probabilities, self.lottery, candidate
        )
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
        """Whether to skip iteration, and go straight to state reduction, if sweeps give up."""
        if self._quickly_proved_class is None or not self.shocks.matrices:
            return False
        return self._reduction_work <= _MAX_REDUCTION_WORK_AFTER_SWEEPS

    @cached_property
    def _reduction_work(self) -> float:
        """The work of state reduction: the number of states times the band's width squared.

        Listing orders the states by grid point, and then by Markov state. So if the longest move
        is k grid points, the width is at most `(k + 1) * markov_states`.
        """
        moves = self.moves
        origins = np.arange(self.shocks.post_states).repeat(np.diff(moves.indptr))
        longest_move = np.abs(moves.indices - origins).max(initial=0)
        width = self.shocks.markov_states * (1.0 + longest_move)
        return float(self.shocks.post_states * width**2)
