"""How time and memory grow: with states, threads and points of a sweep."""

import json
import shutil
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import numpy as np
import peers
import problems
from against_peers import ours, savings
from measuring import Row, best_setting, python, take_turns, timed

import mdpcli
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.reporting.charts import Chart, Line, Panel

# On Linux `ru_maxrss` is inherited from the parent, so a process reads its own high-water mark.
PEAK = """
def peak():
    import pathlib, psutil, re
    status = pathlib.Path("/proc/self/status")
    if status.exists():
        return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1])
    memory = psutil.Process().memory_info()
    return getattr(memory, "peak_wset", memory.rss)
import json, sys, time, mdpcli
"""
SOLVE = PEAK + "mdpcli.solve(json.loads(sys.argv[1])).value; print(peak())"


def _least(runs, tiny, rounds=4):
    return [seconds for seconds, _ in take_turns(runs, 1 if tiny else rounds, 0).values()]


def states(tiny: bool) -> Iterator[Row]:
    points = 400 if tiny else 40_000
    small, large, title = savings(points), savings(10 * points), f"savings {points:,} × 25"
    two, one = _least({2: ours(small, threads=2), 1: ours(small, threads=1)}, tiny, 12)
    yield Row(f"{title}, two threads", two, "one thread", one, 1.6)
    yield Row(
        f"{title}, peak of a solve",
        int(python("-c", SOLVE, json.dumps(small))),
        "500 MB",
        500e6,
        1,
        True,
        "B",
    )
    larger, smaller = _least({"large": ours(large), "small": ours(small)}, tiny)
    title = f"savings {10 * points:,} × 25"
    yield Row(title, larger, f"{points:,} × 25", smaller, 15, True)
    peak = int(python("-c", SOLVE, json.dumps(large)))
    yield Row(
        f"{title}, peak of a solve", peak, "120 bytes a state", 120 * 250 * points, 1, True, "B"
    )


def policy_step(tiny: bool) -> Iterator[Row]:
    """One thread's policy step, against the two things that it cannot avoid."""
    for points in (100,) if tiny else (1000, 400_000):
        operator = mdpcli.build(savings(points))._problem.operator
        start = mdpcli.solve(savings(points))
        T_sigma = operator.greedy(operator.shocks.expect(np.ravel(start.value.T))).T_sigma
        continuation = np.random.default_rng(0).random(25 * points, np.float32)
        copy, matrix = np.empty_like(continuation), np.ones((25, 25), np.float32)
        block = continuation[:10_000].reshape(
            25, -1
        )  # small enough to stay in cache and on one thread
        product, repeats = np.empty_like(block), max(1, len(continuation) // block.size)

        def multiply(block=block, matrix=matrix, product=product, repeats=repeats):
            for _ in range(repeats):
                np.matmul(matrix, block, out=product)

        with using_threads(1):
            runs = {
                "step": timed(
                    lambda T_sigma=T_sigma, continuation=continuation: T_sigma.iterate(
                        continuation, None, 10
                    )
                ),
                "copy": timed(
                    lambda copy=copy, continuation=continuation: np.copyto(copy, continuation)
                ),
                "product": timed(multiply),
            }
            step, copying, multiplying = (
                s for s, _ in take_turns(runs, 3, 0 if tiny else 0.3).values()
            )
        title = f"a policy step, savings {points:,} × 25"
        yield Row(
            title,
            step / 10,
            "BLAS on its matrix product",
            multiplying * len(continuation) / block.size / repeats,
            limit=True,
        )
        yield Row(title, step / 10, "copying its 12 bytes a state", 1.5 * copying, limit=True)


def start_up(tiny: bool, scratch: Path) -> Iterator[Row]:
    solve, caches = ("-m", "mdpcli", "solve", "--out", scratch / "solved"), count()
    runs = {
        "import": timed(lambda: python("-c", "import quantecon")),
        "help": timed(lambda: python("-m", "mdpcli", "--help")),
        "cached": timed(lambda: python(*solve, "inventory", "--no-plots")),
    }
    base, helped, cached = _least(runs, tiny, 6)
    yield Row("`mdp --help`", helped, "`import quantecon`", base, 0.25, True)
    yield Row("`mdp solve inventory --no-plots`", cached, "`import quantecon`", base, 1, True)

    simulate = ("-m", "mdpcli", "simulate", "savings", "--out", scratch / "simulated")
    simulations = {
        "import": runs["import"],
        "first": timed(
            lambda: python(*simulate, MDP_CACHE_DIR=str(scratch / f"cache{next(caches)}"))
        ),
        "later": timed(lambda: python(*simulate)),
    }
    base, first, later = _least(simulations, tiny, 4)
    problem = "`mdp simulate savings`, with figures"
    yield Row(f"{problem}, the first time", first, "`import quantecon`", base, 5, True)
    yield Row(f"{problem}, later", later, "`import quantecon`", base, 1.3, True)

    models = [
        "inventory",
        "savings",
        "stochastic_returns",
        "transient_persistent",
        "investment",
        "hiring",
    ]
    cold = {
        name: timed(
            lambda name=name: python(
                *solve, name, MDP_CACHE_DIR=str(scratch / f"cache{next(caches)}")
            )
        )
        for name in models[: 1 if tiny else None]
    }
    *colds, base = _least({**cold, "import": runs["import"]}, tiny, 3)
    seconds, name = max(zip(colds, cold, strict=True))
    yield Row(
        f"the very first `mdp solve`, with figures (slowest: {name})",
        seconds,
        "`import quantecon`",
        base,
        10,
        True,
    )


def sweeps(tiny: bool, scratch: Path) -> Iterator[Row]:
    betas, folders = np.linspace(0.95, 0.98, 5 if tiny else 1000).round(8).tolist(), count()

    def sweep(target, values, **options):
        return mdpcli.sweep(
            target,
            {"model.beta": values},
            out=scratch / "sweeps" / str(next(folders)),
            arrays=False,
            **options,
        )

    def bare():
        for beta in betas:
            mdpcli.stationary(mdpcli.solve(savings(200, 5, beta=beta)))

    swept, alone = _least(
        {"sweep": timed(lambda: sweep("savings", betas)), "bare": timed(bare)}, tiny, 3
    )
    yield Row(
        f"a sweep of {len(betas):,} savings models",
        swept,
        "bare solves and distributions",
        alone,
        1.5,
        True,
    )
    heavy, values = savings(100 if tiny else 10_000), betas[::12]
    runs = {
        "two": timed(lambda: sweep(heavy, values, jobs=2)),
        "one": timed(lambda: sweep(heavy, values, threads=1)),
        "threads": timed(lambda: sweep(heavy, values)),
    }
    two, one, threaded = _least(runs, tiny, 2)
    title = (
        f"a sweep of {len(values)} models of {heavy['model']['wealth']['size']:,} × 25, two jobs"
    )
    yield Row(title, two, "one job, one thread", one, 1.6)
    yield Row(title, two, "one job, two threads", threaded)
    shutil.rmtree(scratch / "sweeps")


def time_against_states(tiny: bool) -> Chart:
    solvers = {
        "mdp": (400_000, lambda points: ours(savings(points))),
        "JAX": (
            2000,
            lambda points: best_setting(*peers.jax_settings(problems.savings(points, 25)))[1],
        ),
        "QuantEcon": (
            400,
            lambda points: best_setting(
                *peers.quantecon_settings(problems.savings(points, 25), False)
            )[1],
        ),
    }
    lines = []
    for name, (most, make_run) in solvers.items():
        sizes = [
            n
            for n in (40, 100, 400, 1000, 2000, 10_000, 40_000, 400_000)
            if n <= (40 if tiny else most)
        ]
        seconds = [take_turns({"": make_run(n)}, 2, 0 if tiny else 0.3)[""][0] for n in sizes]
        lines.append(Line(25.0 * np.array(sizes), np.array(seconds), name, "dotted"))
    panel = Panel(
        "states", "seconds", lines, title="25 income points, to within 1e-5", log_x=True, log_y=True
    )
    return Chart("scaling", "Time to solve the savings model", [panel])
