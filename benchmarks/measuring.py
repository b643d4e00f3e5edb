"""How things are timed. The machine is shared, so rivals take turns and each gets its best run."""

import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

Run = Callable[[], tuple[float, Any]]  # its seconds, and its answer


@dataclass
class Row:
    """`ratio` is theirs over ours, and should be at least `target`; or ours over theirs, and at
    most `target`, if the row is a `limit`."""

    problem: str
    ours: float
    against: str = ""
    theirs: float | None = None
    target: float | None = None
    limit: bool = False
    unit: str = "s"

    @property
    def ratio(self) -> float | None:
        if self.theirs is None:
            return None
        return self.ours / self.theirs if self.limit else self.theirs / self.ours

    @property
    def met(self) -> bool | None:
        if self.target is None or self.ratio is None:
            return None
        return self.ratio <= self.target if self.limit else self.ratio >= self.target


def timed(work: Callable[[], Any]) -> Run:
    def run():
        began = time.perf_counter()
        answer = work()
        return time.perf_counter() - began, answer

    return run


def best_setting(ladder: Mapping[str, Run], others: Mapping[str, Run]) -> tuple[str, Run]:
    """The fastest. The ladder is climbed each way from its middle, while it gets no worse."""
    names, runs, seconds = list(ladder), {**ladder, **others}, {}

    def measure(name):
        first = runs[name]()[0]
        seconds[name] = min([first, *(runs[name]()[0] for _ in range(min(4, int(2 / first))))])
        return seconds[name]

    middle = len(names) // 2
    for stretch in (names[middle:], names[:middle][::-1]):
        for name in stretch:
            if measure(name) > 1.2 * min(seconds.values()):
                break
    for name in others:
        measure(name)
    best = min(seconds, key=seconds.get)
    return best, runs[best]


def take_turns(runs: Mapping[str, Run], rounds: int, budget: float) -> dict[str, tuple[float, Any]]:
    """Each one's least time. In each round it repeats for `budget` seconds, and at least once."""
    found = dict.fromkeys(runs, (math.inf, None))
    for _ in range(rounds):
        for name, run in runs.items():
            time.sleep(min(budget, 0.05))  # the last one's threads may still be spinning
            began = time.perf_counter()
            while True:
                seconds, answer = run()
                found[name] = min(found[name][0], seconds), answer
                if time.perf_counter() - began > budget:
                    break
    return found


def python(*arguments: object, **environment: str) -> str:
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed: {done.stderr}")
    return done.stdout
