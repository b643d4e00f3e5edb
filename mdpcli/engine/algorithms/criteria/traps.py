"""Traps: the states from which no policy ends with probability one.

Without a discount, only policies that surely end have a value, so a trap has no value. Under the
setting `dead_ends: avoid` a trap counts as a *dead end*: a state that no policy may risk entering.

A trap is *free* if the process can go round a loop from it for ever at no cost. A user may have
meant such a loop as a way to end. It is a dead end all the same, so one free trap is returned for
the caller to tell the user about.
"""

from typing import NamedTuple

import numpy as np

from mdpcli.engine.algorithms.criteria.episode_graph import EpisodeGraph
from mdpcli.engine.algorithms.criteria.episode_policies import nodes_on_free_loops
from mdpcli.engine.operators.bellman import Operator
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError


class Traps(NamedTuple):
    dead: Array  # (states,): whether each is a trap, or was a dead end already
    free_state: int | None  # a trap where the process can go on for ever at no cost, if any


def find_traps(T: Operator) -> Traps:
    """Find the traps of an operator that has no discount, and may already avoid some dead ends.

    Raise an error if some loop earns a positive reward each time round, since no user would call
    that a dead end.
    """
    # The graph's first nodes are the states. With shocks, a node for each post-decision state
    # follows them, and those nodes are dropped here.
    graph = EpisodeGraph(T)
    is_trap = ~graph.can_surely_end()[: graph.states]
    is_on_free_loop = nodes_on_free_loops(graph)[: graph.states]

    dead = is_trap
    if T.dead is not None:  # whether each state is a dead end that T avoids already
        dead = dead | T.dead
    if dead.all():
        raise InputError(
            "with a beta of 1 every state is a dead end, because no policy is sure to end from any "
            "state; give the process a sure way to end, or use a `beta` below 1 or a `horizon`",
            key="model.beta",
        )
    free_traps = np.flatnonzero(is_trap & is_on_free_loop)
    free_state = int(free_traps[0]) if len(free_traps) > 0 else None
    return Traps(dead, free_state)
