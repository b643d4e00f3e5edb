"""Traps: the states from which no policy ends with probability one.

Without a discount, only policies that surely end have a value. So a trap has none, and under
`dead_ends: avoid` it is a dead end. That holds even where staying in it is free, which a user who
meant it as a way to end needs to hear about.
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

    A loop that gains something each time round is refused, since no user would call it a dead end.
    """
    graph = EpisodeGraph(T)
    is_trap = ~graph.can_surely_end()
    is_free_trap = is_trap & nodes_on_free_loops(graph)

    dead = is_trap[: graph.states]
    if T.dead is not None:
        dead = dead | T.dead
    if dead.all():
        raise InputError(
            "with a beta of 1 every state is a dead end, as from none can the end be made sure; "
            "give the process a sure way to end, or use a `beta` below 1 or a `horizon`",
            "model.beta",
        )
    free_states = np.flatnonzero(is_free_trap[: graph.states])
    return Traps(dead, int(free_states[0]) if len(free_states) else None)
