"""The algorithms for an infinite horizon, by the names that `algorithm.name` takes."""

from collections.abc import Callable
from typing import NamedTuple

from mdpcli.engine.algorithms import auto, egm, hpi, lp, opi, vfi
from mdpcli.engine.algorithms.job import FlatSolution, Job


class Algorithm(NamedTuple):
    solve: Callable[[Job], FlatSolution]
    description: str
    # Its rough peak memory for each state, which is compared with what is available before a solve.
    bytes_for_a_state: int = 110


ALGORITHMS = {
    "auto": Algorithm(auto.solve, "the fastest route to a certified value and a settled policy"),
    "vfi": Algorithm(vfi.solve, "value function iteration", bytes_for_a_state=90),
    "hpi": Algorithm(hpi.solve, "Howard's policy iteration", bytes_for_a_state=220),
    "opi": Algorithm(opi.solve, "optimistic policy iteration, with m steps for each policy"),
    "lp": Algorithm(lp.solve, "the linear program, solved by HiGHS", bytes_for_a_state=220),
    "egm": Algorithm(egm.solve, "the endogenous grid method", bytes_for_a_state=260),
}
