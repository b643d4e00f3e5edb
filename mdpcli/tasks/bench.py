"""The public function `bench`."""

from collections.abc import Iterable, Mapping
from typing import Any

from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.problems.mdp import MDP, problem_from
from mdpcli.solving.timings import DEFAULT_STEPS, Row, plan_timings, time_algorithms


def bench(
    target: Target | MDP = "savings",
    m: str | int | Iterable[int] = DEFAULT_STEPS,
    repeats: int = 5,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> list[Row]:
    """Time `vfi`, `hpi`, `auto`, and `opi` at each m, on a model without a horizon.

    Nothing is written, and the time spent on compiling is left out.

    Args:
        target: A config's path, a result folder, a model's name, a dict like the YAML, or an `MDP`.
        m: The numbers of policy steps for `opi`: one, a list, or text such as "1..200".
        repeats: How many times to time each algorithm.
        overrides: Keys to set, as `--set` does, such as `{"algorithm.tol": 1e-8}`.
        threads: The most threads to use.

    Returns:
        The rows of `timings.csv`, as dicts. `seconds` is the median time.
    """
    with using_threads(threads):
        problem = problem_from(target, overrides_from(overrides))
        algorithms, repeat_count = plan_timings(problem, m, repeats)
        return time_algorithms(problem, algorithms, repeat_count)
