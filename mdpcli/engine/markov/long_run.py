"""Find the long-run distribution over states under a policy, by the first method that suits.

A state is (z, e, x): the Markov shocks, the IID shocks and the grid point. IID shocks have no
memory, so the methods work on the smaller chain of *pre-draw states* (z, x), and the result is
spread over e at the end. A *recurrent class* is a set of states that all lead to one another, and
that nothing leaves. Where the process can end, every agent who exits is replaced by an *entrant*,
drawn from the starting distribution. The chain then has one more state, the last, which stands for
an entrant's first period. A *lottery* is a sparse matrix that holds the policy's moves, from states
to *post-decision states* (z, x').

`METHODS` gives the methods in the order in which they are tried, each with its condition:

- *Shocks alone* uses the distribution of the Markov shocks, where the grid point never changes.
- *Sweeps* are Gauss-Seidel passes up and down the grid.
- *Iteration* takes one period after another, and accelerates that by GMRES.
- *Listing* builds the transition matrix, and solves each class by `stationary.irreducible`.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.markov.stationary import iteration, listing, sweeps
from mdpcli.engine.markov.stationary.chain import Decomposition, PolicyChain
from mdpcli.engine.markov.stationary.classes import TRANSIENT
from mdpcli.engine.markov.stationary.iteration import Step
from mdpcli.engine.markov.stationary.method import Method, try_in_order
from mdpcli.engine.runtime import Array
from mdpcli.errors import MDPError

# Iteration bounds the absolute error of each mass, but not its relative error. The expected
# lifetime is `1 / mass of entrants`, so it has too few correct digits if that mass is below this.
_MIN_ENTRANT_MASS_FOR_ITERATION = 1e-8


class LongRun(NamedTuple):
    """The long-run distribution of a chain, and the recurrent classes that make it up."""

    mass: Array  # (states,): the long-run share of time spent in each state
    classes: Array  # (states,): each state's class, numbered from 0, or -1 if it is transient
    class_distributions: Array  # (states,): each state's stationary mass within its own class
    weights: Array  # (classes,): the probability of settling in each class, from the start
    lifetime: float = np.inf  # an entrant's expected number of periods


def _only_shocks_move(chain: PolicyChain) -> bool:
    """Return whether there is one recurrent class, and all of it lies at one grid point."""
    # `class_to_sweep` is the mask of the only class, or None if sweeps should not be tried.
    if chain.class_to_sweep is None or chain.may_end:
        return False
    occupied_points = chain.by_markov_state(chain.class_to_sweep).any(axis=0)
    return bool(np.count_nonzero(occupied_points) == 1)


def _suits_sweeps(chain: PolicyChain) -> bool:
    """Return whether there is one class, along the grid, that needs no rare move to connect it."""
    if chain.class_to_sweep is None or _only_shocks_move(chain):
        return False
    return not chain.depends_on_rare_moves(chain.class_to_sweep)


def _suits_iteration(chain: PolicyChain) -> bool:
    """Return whether there is one class, and listing the matrix would be costly."""
    return chain.class_to_iterate_on is not None


def _always(chain: PolicyChain) -> bool:
    """Return True, since listing can take any chain that the other methods have left."""
    return True


METHODS: tuple[Method[PolicyChain, Decomposition], ...] = (
    Method("shocks alone", applies=_only_shocks_move, solve=sweeps.solve_shocks_alone),
    Method("sweeps", applies=_suits_sweeps, solve=sweeps.solve),
    Method("iteration", applies=_suits_iteration, solve=iteration.solve),
    Method("listing", applies=_always, solve=listing.solve),
)


def long_run(
    shocks: Shocks,
    lottery: Lottery,
    start: Array,
    may_end: bool = False,
    *,
    guess: Array | None = None,
) -> LongRun:
    """Compute the long-run share of time spent in each state.

    With transition matrix P, that is the limit of `start @ (I + P + ... + P^(T-1)) / T`.

    Args:
        shocks: The exogenous part of the chain.
        lottery: The policy's moves, from states to post-decision states.
        start: The starting distribution, of shape (states,). It matters only if there are several
            recurrent classes, or if the process can end.
        may_end: Whether rows of the lottery may sum to less than one.
        guess: A distribution of shape (states,) that may be near the answer, such as the `mass`
            under a similar policy. It only saves time.
    """
    if guess is not None and len(shocks.draw_probabilities) > 1:
        # Sum over the IID shocks e, to get a guess on pre-draw states.
        by_draw = guess.reshape(shocks.markov_states, len(shocks.draw_probabilities), shocks.points)
        guess = by_draw.sum(axis=1).ravel()
    chain = PolicyChain(shocks, lottery, start, may_end, guess)
    decomposition = try_in_order(METHODS, chain)
    assert decomposition is not None, "listing either succeeds or raises an error"
    return _spread_over_states(shocks, start, decomposition)


def long_run_without_listing(shocks: Shocks, push: Step, start: Array, may_end: bool) -> LongRun:
    """Compute the long-run distribution of a chain whose lottery is too large to list.

    `push` stands in for the lottery: it takes mass on states to mass on post-decision states.
    The other arguments are those of `long_run`. Iteration is the only method that needs no lottery.
    An `MDPError` is raised unless two different starts lead it to the same distribution.
    """
    # `shocks.push` moves mass from post-decision states to the next period's pre-draw states.
    after_start = shocks.push(push(start))
    pre_draw_count = shocks.post_states  # both kinds of state are a (z, x)

    def step(mass: Array) -> Array:
        """Take mass on pre-draw states one period forward."""
        on_states = shocks.spread_over_draws(mass)
        on_post_decision_states = push(on_states)
        return shocks.push(on_post_decision_states)

    def step_with_entrants(mass: Array) -> Array:
        """Take a period, with the entrants as a last state. They replace whatever mass is lost."""
        incumbents = mass[:-1]
        entrants = mass[-1]
        survivors = step(incumbents) + entrants * after_start
        exits = mass.sum() - survivors.sum()
        return np.append(survivors, exits)

    if may_end:
        mass = iteration.find_fixed_point(step_with_entrants, support=np.ones(pre_draw_count + 1))
    else:
        mass = iteration.find_fixed_point(step, support=np.ones(pre_draw_count))
    if mass is None or (may_end and mass[-1] < _MIN_ENTRANT_MASS_FOR_ITERATION):
        raise MDPError(
            "this chain has too many transitions to list, and iterating finds no single long-run "
            "distribution; use smaller grids, or less noise"
        )
    every_state = np.ones(len(mass), bool)
    return _spread_over_states(shocks, start, Decomposition.of_one_class(every_state, mass))


def _spread_over_states(shocks: Shocks, start: Array, decomposition: Decomposition) -> LongRun:
    """Turn a result on pre-draw states (z, x) into a result on states (z, e, x)."""
    pre_draw_count = shocks.post_states  # both kinds of state are a (z, x)
    classes = decomposition.classes[:pre_draw_count]
    class_distributions = decomposition.class_distributions[:pre_draw_count]
    # The entrants' state comes last. If there is no such state, this sum is empty and gives 0.
    entrant_mass = decomposition.class_distributions[pre_draw_count:].sum()
    weights = decomposition.weights

    # A state whose IID draw has no probability is never visited, and so is transient.
    is_possible_draw = shocks.draw_probabilities[:, None] > 0  # (e, 1)
    classes_by_point = classes.reshape(-1, 1, shocks.points)  # (z, 1, x)
    state_classes = np.where(is_possible_draw, classes_by_point, TRANSIENT).ravel()

    if len(weights) == 1:
        mass = shocks.spread_over_draws(class_distributions)
    else:
        # A transient state's -1 picks the last weight, which is harmless as its mass is zero.
        mass = shocks.spread_over_draws(class_distributions * weights[classes])

    if entrant_mass == 0:
        return LongRun(mass, state_classes, shocks.spread_over_draws(class_distributions), weights)
    # An entrant's first state is drawn from `start`. The entrants' state has mass, so it is
    # recurrent, and then its class is the only one. That class's distribution is `mass` itself.
    mass = mass + entrant_mass * start
    return LongRun(mass, state_classes, mass, weights, lifetime=1 / entrant_mass)
