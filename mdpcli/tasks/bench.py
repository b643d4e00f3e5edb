"""The public function `bench`."""

from collections.abc import Iterable, Mapping
from typing import Any

from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.problems.mdp import MDP, problem_from
from mdpcli.solving.timings import DEFAULT_STEPS, Row, plan, time_algorithms


def bench(
    target: Target | MDP = "savings",
    m: str | int | Iterable[int] = DEFAULT_STEPS,
    repeats: int = 5,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> list[Row]:
    """The rows of `timings.csv`: `vfi`, `hpi`, `auto`, and `opi` at each m. Writes nothing."""
    with using_threads(threads):
        problem = problem_from(target, overrides_from(overrides))
        return time_algorithms(problem, *plan(problem, m, repeats))
