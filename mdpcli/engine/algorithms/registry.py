"""Algorithms by name."""

from collections.abc import Callable
from typing import NamedTuple

from mdpcli.engine.algorithms import auto, hpi, lp, opi, vfi
from mdpcli.engine.algorithms.job import Job, Result


class Algorithm(NamedTuple):
    solve: Callable[[Job], Result]
    description: str


ALGORITHMS = {
    "auto": Algorithm(auto.solve, "the fastest route to a certified value and a settled policy"),
    "vfi": Algorithm(vfi.solve, "value function iteration"),
    "hpi": Algorithm(hpi.solve, "Howard's policy iteration"),
    "opi": Algorithm(opi.solve, "optimistic policy iteration, with m steps for each policy"),
    "lp": Algorithm(lp.solve, "the linear program, solved by HiGHS"),
}
