"""Models written in formulas, from their configs, beside the same models written by hand."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import by_hand
import numpy as np
from against_peers import ours, savings, savings_in_formulas
from measuring import Row, python, take_turns, timed
from scaling import PEAK

import mdpcli

CONFIGS = Path(__file__).parents[1] / "configs"
WHOLE_RUN = (
    PEAK
    + """
solution = mdpcli.solve(sys.argv[1], overrides=json.loads(sys.argv[2]))
mdpcli.simulate(solution).save(sys.argv[3])
print(peak())
"""
)


def _race(name, numpy, tiny, rounds=4, **overrides):
    runs = {"ours": ours(CONFIGS / f"{name}.yaml", overrides=overrides), "NumPy": timed(numpy)}
    (seconds, value), (theirs, exact) = take_turns(
        runs, *((1, 0) if tiny else (rounds, 0.5))
    ).values()
    if (gap := np.abs(value - exact).max()) > 2 * by_hand.TOL:
        raise RuntimeError(f"{name}: NumPy's answer is {gap} away from ours")
    return seconds, theirs


def formulas(tiny: bool, scratch: Path) -> Iterator[Row]:
    points = 20 if tiny else 1000
    runs = {"formulas": ours(savings_in_formulas(points, False)), "built-in": ours(savings(points))}
    (seconds, _), (theirs, _) = take_turns(runs, *((1, 0) if tiny else (8, 0.5))).values()
    yield Row(f"savings {points:,} × 25", seconds, "the built-in model", theirs, 2, True)
    for name, target in (("career", 5), ("car_rental", 1), ("job_ladder", 1)):
        seconds, theirs = _race(name, getattr(by_hand, name), tiny)
        yield Row(name, seconds, "NumPy", theirs, target, True)
    size = 2 if tiny else 10
    seconds, theirs = _race(
        "car_rental", partial(by_hand.car_rental, size), tiny, **{"model.parameters.size": size}
    )
    yield Row(f"car_rental, {20 * size} cars a lot", seconds, "NumPy", theirs, limit=True)

    shorter = {"model.horizon": 2 if tiny else 40}
    seconds, theirs = _race(
        "occupations", partial(by_hand.occupations, *shorter.values()), tiny, **shorter
    )
    yield Row("occupations", seconds, "NumPy", theirs, 2)
    path = CONFIGS / "occupations.yaml"
    runs = {
        "solve": ours(path, overrides=shorter),
        "both": timed(lambda: mdpcli.simulate(mdpcli.solve(path, overrides=shorter)).summary),
    }
    (solving, _), (both, _) = take_turns(runs, 1 if tiny else 5, 0).values()
    yield Row(
        "occupations, simulating with exact moments", both - solving, "solving", solving, 5, True
    )
    peak = int(python("-c", WHOLE_RUN, path, json.dumps(shorter), scratch / "occupations"))
    yield Row(
        "occupations, peak of solving, simulating and saving", peak, "1 GB", 1e9, 1, True, "B"
    )
    yield Row(
        "occupations, solution.npz", (scratch / "occupations/solution.npz").stat().st_size, unit="B"
    )

    _, skill, death = np.loadtxt(CONFIGS / "life_table.csv", delimiter=",", skiprows=1)[
        : 1 if tiny else None
    ].T
    dates = {"model.horizon": 1, "model.parameters.skill": skill, "model.parameters.death": death}
    seconds, theirs = _race(
        "life_cycle", partial(by_hand.life_cycle, skill, death), tiny, 2, **dates if tiny else {}
    )
    yield Row("life_cycle", seconds, "NumPy", theirs, 30)
