"""A household's policy and distribution: the inner loop of equilibria and of fits to moments."""

import json
from collections.abc import Iterator
from functools import partial

import numpy as np
from against_peers import model, ours, savings
from measuring import Row, python, take_turns, timed
from peers import TOL
from scaling import PEAK
from sequence_jacobian import grids
from sequence_jacobian.hetblocks import hh_sim

import mdpcli

BETA, INTEREST, WAGE = 0.98195, 0.01, 0.89
DISTRIBUTION = PEAK + "mdpcli.stationary(mdpcli.solve(json.loads(sys.argv[1]))); print(peak())"


def calibration(points, incomes):
    """Krusell and Smith's household, as in sequence-jacobian's own example."""
    levels, _, chain = grids.markov_rouwenhorst(0.966, 0.5, incomes)
    prices = {"r": INTEREST, "beta": BETA, "eis": 1}
    return prices | {"a_grid": grids.agrid(200, points), "y": WAGE * levels, "Pi": chain}


def household(given, choice="continuous"):
    return model(
        "savings",
        beta=BETA,
        R=1 + INTEREST,
        gamma=1,
        interest_on="wealth",
        choice=choice,
        wealth={"values": given["a_grid"]},
        income={"values": given["y"], "matrix": given["Pi"]},
    )


def household_in_formulas(given, **saving):
    return model(
        "custom",
        beta=BETA,
        parameters={"r": INTEREST},
        states={"a": {"values": given["a_grid"]}},
        shocks={"y": {"values": given["y"], "matrix": given["Pi"]}},
        actions={"s": {"grid": "a", **saving}},
        define={"c": "(1 + r)*a + y - s"},
        feasible="c > 0",
        reward="log(c)",
        next={"a": "s"},
    )


def by_egm(given):
    """They stop once a step moves the policy by 1e-8 at most, and so does `egm` with this `tol`."""
    algorithm = {"name": "egm", "tol": 1e-8 / (1 - BETA)}
    return household_in_formulas(given, continuous=True) | {"algorithm": algorithm}


def our_wealth(given, target=household):
    mass = mdpcli.stationary(mdpcli.solve(target(given)))
    return float(np.einsum("ay,a->", mass, given["a_grid"]))


def their_wealth(given):
    return float(hh_sim.hh.steady_state(given)["A"])


def _raced(tiny, *runs):
    for run in runs:
        run()
    rounds, budget = (1, 0.0) if tiny else (4, 0.3)
    return list(take_turns(dict(enumerate(runs)), rounds, budget).values())


def against_sequence_jacobian(tiny: bool) -> Iterator[Row]:
    for points, incomes in [(60, 3)] if tiny else [(500, 7), (1000, 25)]:
        given, title = calibration(points, incomes), f"household {points:,} × {incomes}"
        (theirs, their_mean), (built_in, mean), (formulas, mean_by_egm) = _raced(
            tiny,
            timed(partial(their_wealth, given)),
            timed(partial(our_wealth, given)),
            timed(partial(our_wealth, given, by_egm)),
        )
        if abs(mean / their_mean - 1) > 5 / points or abs(mean_by_egm / their_mean - 1) > 1e-6:
            message = f"mean wealth is {mean}, and {mean_by_egm} by egm, against their {their_mean}"
            raise RuntimeError(f"{title}: {message}")
        yield Row(f"{title} as formulas, by `egm`", formulas, "sequence-jacobian", theirs, 3)
        yield Row(f"{title}, built in, by `auto`", built_in, "sequence-jacobian", theirs, 3)


def fine_choices(tiny: bool) -> Iterator[Row]:
    points = 60 if tiny else 500
    given, title = calibration(points, 7), f"household {points} × 7"
    targets = household(given), household(given, "grid"), household_in_formulas(given, refine=20)
    (continuous, best), (on_grid, coarse), (refined, fine) = _raced(tiny, *map(ours, targets))
    # Twenty times the choices should remove well over nineteen twentieths of the grid's loss.
    if not -2 * TOL <= (best - fine).min() <= (best - fine).max() <= (best - coarse).max() / 20:
        raise RuntimeError(f"{title}: the refined choice is not near the continuous one")
    yield Row(f"{title}, continuous", continuous, "on the grid", on_grid, 2, True)
    yield Row(f"{title} as formulas, `refine: 20`", refined, "continuous", continuous, 3, True)
    targets = household_in_formulas(given, continuous=True), household(given)
    (formulas, value), (continuous, best) = _raced(tiny, *map(ours, targets))
    if np.abs(value - best).max() > 2 * TOL:
        raise RuntimeError(f"{title}: the formulas and the built-in model disagree")
    yield Row(f"{title} as formulas, continuous", formulas, "built in", continuous, limit=True)
    targets = savings(2 * points, choice="continuous"), savings(2 * points)
    (continuous, _), (on_grid, _) = _raced(tiny, *map(ours, targets))
    yield Row(
        f"savings {2 * points:,} × 25, continuous", continuous, "on the grid", on_grid, 2, True
    )


def distributions(tiny: bool) -> Iterator[Row]:
    def finding(points):
        return timed(partial(mdpcli.stationary, mdpcli.solve(savings(points))))

    small, large, largest = (40, 80, 800) if tiny else (1000, 40_000, 400_000)
    for points in (small, large):
        (seconds, _), (solving, _) = _raced(tiny, finding(points), ours(savings(points)))
        title = f"distribution of savings {points:,} × 25"
        yield Row(title, seconds, "solving it", solving, limit=True)
    title = f"distribution of savings {largest:,} × 25"
    ((longest, _),) = take_turns({"": finding(largest)}, 1 if tiny else 3, 0).values()
    yield Row(title, longest, f"{large:,} × 25", seconds, 15, True)
    peak = int(python("-c", DISTRIBUTION, json.dumps(savings(largest))))
    yield Row(f"{title}, peak", peak, "250 bytes a state", 250 * 25 * largest, 1, True, "B")
