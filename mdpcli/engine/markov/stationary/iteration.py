"""Find a stationary distribution by iterating on one period after another, with GMRES.

All that is needed is a *step*: a function that takes a distribution to the one a period later.
GMRES is applied to a *block* of several steps, which is made longer whenever progress is slow.

The *residual* is the change that a block makes to a distribution. A small residual proves nothing
if parts of the chain are barely connected, because mass that is in the wrong part hardly moves. So
an answer is accepted only if a second starting distribution leads to the same answer.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mdpcli.engine.markov.krylov import Gmres
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.stationary.chain import Decomposition, PolicyChain
from mdpcli.engine.runtime import Array

Step = Callable[[Array], Array]

# Iteration stops when the sum of the residual's absolute values is at most this.
_TOLERANCE = 1e-14
# It also stops below this limit if that sum has ceased to halve, as only rounding error is left.
_MAX_ROUNDING_RESIDUAL = 100 * _TOLERANCE
# The answers from two starts may differ by this much, summed over states.
_MAX_DISAGREEMENT = 1e-8

# The rest are rules of thumb.
_FIRST_BLOCK = 8  # the number of periods in a block, before any doubling
MAX_BLOCK = 1024  # a chain that needs longer blocks mixes too slowly to iterate on
_GMRES_DEPTH = 10  # the most blocks that one cycle of GMRES may take
_MIN_GAIN_PER_CYCLE = 30  # if a cycle divides the residual by less, the block is doubled
_MIN_CYCLE_TARGET = 1e-8  # no cycle is asked to leave a smaller share of the residual
_TARGET_MARGIN = 3  # a cycle aims this many times below the tolerance
# The second start has this much mass added evenly, for states that the first answer left empty.
_EVEN_SHARE_OF_SECOND_START = 0.01


def solve(chain: PolicyChain) -> Decomposition | None:
    """Iterate on a policy's chain that has one class, without listing its transition matrix."""
    members = chain.class_to_iterate_on  # the mask of the only recurrent class
    assert members is not None
    # `decide(mass)` is `mass @ chain.moves`, which applies the policy's decisions. It is computed
    # as an expectation under the transposed matrix, because that can use several threads.
    decide = Lottery.from_sparse(chain.moves.T).expect
    step = partial(chain.advance, decide=decide)
    mass = find_fixed_point(step, support=members)
    if mass is None:
        return None
    return Decomposition.of_one_class(members, mass)


def find_fixed_point(step: Step, support: Array, max_block: int = MAX_BLOCK) -> Array | None:
    """Return the distribution that `step` leaves unchanged, or None if none can be trusted.

    `support` is 1 or True on the recurrent class, and zero elsewhere. Like the result, it has
    shape (states,). `max_block` is the most periods that a block may have.
    """
    return converge_from_two_starts(partial(_converge, step, max_block), support)


def converge_from_two_starts(
    converge: Callable[[Array], Array | None], support: Array
) -> Array | None:
    """Run an iterative method from two starts, and return its answer only if both agree.

    `converge` takes a starting distribution to a stationary one, or returns None if it fails.
    `support` is 1 or True on the recurrent class, and zero elsewhere.
    """
    first_answer = converge(support / support.sum())
    if first_answer is None:
        return None

    # Random factors move mass between any parts of the chain that are barely connected. Iteration
    # would not move that mass back, so the two answers would then differ.
    even_mass = _EVEN_SHARE_OF_SECOND_START * support / support.sum()
    random_factors = np.random.default_rng(0).random(len(first_answer))
    second_start = (first_answer + even_mass) * random_factors
    second_answer = converge(second_start / second_start.sum())
    if second_answer is None or np.abs(first_answer - second_answer).sum() > _MAX_DISAGREEMENT:
        return None

    mass = first_answer * support  # this clears any rounding error outside the class
    return np.asarray(mass / mass.sum())


def _converge(step: Step, max_block: int, mass: Array) -> Array | None:
    """Correct `mass` by cycles of GMRES until it is stationary; return None if that is too slow."""
    gmres = Gmres(len(mass), _GMRES_DEPTH, np.float64)
    block = _FIRST_BLOCK
    smallest_norm = np.inf
    while block <= max_block:
        residual = _advance(step, block, mass) - mass
        norm = float(np.abs(residual).sum())
        is_only_rounding = smallest_norm / 2 < norm <= _MAX_ROUNDING_RESIDUAL
        if norm <= _TOLERANCE or is_only_rounding:
            mass = np.maximum(mass + residual, 0)
            return np.asarray(mass / mass.sum())

        if norm > smallest_norm / _MIN_GAIN_PER_CYCLE:
            block *= 2
            residual = _advance(step, block, mass) - mass
        smallest_norm = min(smallest_norm, norm)
        target = max(_MIN_CYCLE_TARGET, _TOLERANCE / norm / _TARGET_MARGIN)
        # `mass + correction` is stationary if `correction = residual + take_block(correction)`.
        take_block = partial(_advance, step, block)
        correction = gmres.cycle(take_block, residual, reduction=target).solution
        mass = mass + correction
    return None


def _advance(step: Step, periods: int, mass: Array) -> Array:
    """Return the average of the mass after `periods - 1` steps and after `periods` steps.

    Without that average, a periodic chain could have other fixed points than the stationary one.
    """
    for _ in range(periods - 1):
        mass = step(mass)
    return np.asarray((mass + step(mass)) / 2)
