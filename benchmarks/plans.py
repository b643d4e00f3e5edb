"""Published models whose speed rests on the planner, beside the same models written by hand."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import hand_written
import numpy as np
from against_peers import ours
from measuring import Row, python, take_turns, timed
from scaling import SOLVE

import mdpcli

CONFIGS = Path(__file__).parents[1] / "configs"
TOL = 1e-5  # of both solvers, so that their answers may be twice this far apart


def _take_turns(runs, tiny):
    return take_turns(runs, *((1, 0) if tiny else (6, 0.5))).values()


def _against_hand_written(name, by_hand, target, tiny, overrides=None):
    def solve():
        solution = mdpcli.solve(CONFIGS / f"{name}.yaml", overrides=overrides)
        if not solution.converged:
            raise RuntimeError(solution.warnings)
        return solution.summary.get("gain", solution.value)

    solve()
    by_hand()
    (seconds, answer), (theirs, exact) = _take_turns({0: timed(solve), 1: timed(by_hand)}, tiny)
    gap = np.abs(answer - exact).max()
    if gap > 2 * TOL:
        raise RuntimeError(f"{name}: the hand-written answer is {gap} away from ours")
    return Row(name, seconds, "hand-written code", theirs, target, limit=True)


def _two_assets(size):
    return {"model.states.illiquid.size": size, "model.states.liquid.size": size}


def _peak_memory(name, overrides):
    program = SOLVE.replace(
        "json.loads(sys.argv[1])", "sys.argv[1], overrides=json.loads(sys.argv[2])"
    )
    peak = int(python("-c", program, CONFIGS / f"{name}.yaml", json.dumps(overrides)))
    return Row(f"{name}, peak memory", peak, "1 GB", 1e9, 1, True, "B")


def _refined(refine):
    """A household that forecasts aggregate capital, as in Krusell and Smith (1998)."""
    model = {
        "name": "custom",
        "beta": 0.99,
        "states": {
            "k": {"min": 0, "max": 200, "size": 200, "power": 3},
            "K": {"min": 10.5, "max": 13, "size": 6},
        },
        "shocks": {"z": {"rho": 0.75, "nu": 0.1, "size": 4}},
        "actions": {"saving": {"grid": "k", "refine": refine}},
        "reward": "crra((0.975 + 0.17*K^-0.64)*k + exp(z) - saving, 1)",
        "next": {"k": "saving", "K": "exp(0.09 + 0.01*z)*K^0.963"},
    }
    return {"model": model}


def _bandit(pulls, trials):
    """Two arms with unknown chances. `pulls` is the number of trials so far, as a formula."""
    model = {
        "name": "custom",
        "beta": 1,
        "horizon": trials,
        "states": dict.fromkeys(("s1", "f1", "s2"), f"0..{trials}"),
        "actions": {"arm": ["one", "two"]},
        "noise": {"win": {"dist": "bernoulli", "p": "chance"}},
        "define": {
            "f2": f"max({pulls} - s1 - f1 - s2, 0)",
            "chance": "(s1 + 1)/(s1 + f1 + 2) if arm == one else (s2 + 1)/(s2 + f2 + 2)",
        },
        "reward": "chance",
        "next": {
            "s1": "s1 + (arm == one)*win",
            "f1": "f1 + (arm == one)*(1 - win)",
            "s2": "s2 + (arm == two)*win",
        },
    }
    return {"model": model}


def plans(tiny: bool) -> Iterator[Row]:
    size = 20 if tiny else 100
    by_hand = partial(hand_written.two_assets, size)
    yield _against_hand_written("two_assets", by_hand, 1, tiny, _two_assets(size))
    yield _peak_memory("two_assets", _two_assets(size))
    for name, target in (("lumpy_investment", 4), ("menu_cost", 1), ("lost_sales", 1)):
        yield _against_hand_written(name, getattr(hand_written, name), target, tiny)
    yield _against_hand_written("retirement", lambda: hand_written.retirement()[0], 2, tiny)
    yield _against_hand_written("buffer_stock", hand_written.buffer_stock, 4, tiny)
    yield _against_hand_written("portfolio", hand_written.portfolio, 1, tiny)
    yield _against_hand_written("substitution", hand_written.substitution, 3, tiny)
    yield _peak_memory("substitution", {})
    yield _against_hand_written(
        "sovereign_default", lambda: hand_written.sovereign_default()[0], 1, tiny
    )
    yield _against_hand_written("long_bonds", lambda: hand_written.long_bonds()[0], 1, tiny)
    yield _against_hand_written("present_bias", hand_written.present_bias, 2, tiny)

    sizes = [size, round(size * 3**0.5), round(size * 10**0.5)]
    runs = {n: ours(CONFIGS / "two_assets.yaml", overrides=_two_assets(n)) for n in sizes}
    (smallest, _), *larger = _take_turns(runs, tiny)
    for n, (seconds, _) in zip(sizes[1:], larger, strict=True):
        problem = f"two_assets, {n} × {n} points, which is {(n / size) ** 2:.0f} times as many"
        yield Row(problem, seconds, f"{size} × {size}", smallest, limit=True)

    runs = {refine: ours(_refined(refine)) for refine in (21, 20)}
    (seconds, _), (theirs, _) = _take_turns(runs, tiny)
    yield Row("two states, with `refine: 21`", seconds, "`refine: 20`", theirs, 1.5, True)
    trials = 5 if tiny else 40
    runs = {pulls: ours(_bandit(pulls, trials)) for pulls in ("t", trials)}
    (seconds, _), (theirs, _) = _take_turns(runs, tiny)
    yield Row("a bandit with the date in a probability", seconds, "a constant", theirs, 1.5, True)
