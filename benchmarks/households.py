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


def household_in_formulas(given):
    return model(
        "custom",
        beta=BETA,
        parameters={"r": INTEREST},
        states={"a": {"values": given["a_grid"]}},
        shocks={"y": {"values": given["y"], "matrix": given["Pi"]}},
        actions={"s": {"grid": "a", "refine": 20}},
        define={"c": "(1 + r)*a + y - s"},
        feasible="c > 0",
        reward="log(c)",
        next={"a": "s"},
    )


def our_wealth(given):
    mass = mdpcli.stationary(mdpcli.solve(household(given)))
    return float(np.einsum("ay,a->", mass, given["a_grid"]))


def their_wealth(given):
    return float(hh_sim.hh.steady_state(given)["A"])


def _raced(tiny, *runs):
    for run in runs:
        run()
    rounds, budget = (1, 0.0) if tiny else (4, 0.3)
    return list(take_turns(dict(enumerate(runs)), rounds, budget).values())


def _matching(points, incomes, their_mean):
    """The coarsest grid from which on our mean wealth is as near its limit as theirs. Our error
    swings with the grid, so the first that happens to be near would flatter us."""
    # Their error falls with the square of the spacing, which gives the limit.
    fine, finer = (their_wealth(calibration(k * points, incomes)) for k in (4, 8))
    limit, found = finer + (finer - fine) / 3, None
    for count in range(6 * points, points - 1, -points // 10):
        given = calibration(count, incomes)
        if abs(our_wealth(given) - limit) > abs(their_mean - limit):
            break
        found = given
    if found is None:
        raise RuntimeError(f"our mean wealth does not approach {limit}")
    return found


def against_sequence_jacobian(tiny: bool) -> Iterator[Row]:
    for points, incomes in [(60, 3)] if tiny else [(500, 7), (1000, 25)]:
        given, title = calibration(points, incomes), f"household {points:,} × {incomes}"
        matching = _matching(points, incomes, their_wealth(given))
        (theirs, their_mean), (same, mean), (finer, _) = _raced(
            tiny,
            timed(partial(their_wealth, given)),
            *(timed(partial(our_wealth, own)) for own in (given, matching)),
        )
        if abs(mean / their_mean - 1) > 5 / points:
            raise RuntimeError(f"{title}: mean wealth is {mean}, against their {their_mean}")
        yield Row(f"{title}, with its distribution", same, "sequence-jacobian", theirs, 3)
        title = f"the same accuracy of mean wealth, on {len(matching['a_grid']):,} × {incomes}"
        yield Row(title, finer, f"sequence-jacobian on {points:,} × {incomes}", theirs)


def fine_choices(tiny: bool) -> Iterator[Row]:
    points = 60 if tiny else 500
    given, title = calibration(points, 7), f"household {points} × 7"
    targets = household(given), household(given, "grid"), household_in_formulas(given)
    (continuous, best), (on_grid, coarse), (refined, fine) = _raced(tiny, *map(ours, targets))
    # Twenty times the choices should remove well over nineteen twentieths of the grid's loss.
    if not -2 * TOL <= (best - fine).min() <= (best - fine).max() <= (best - coarse).max() / 20:
        raise RuntimeError(f"{title}: the refined choice is not near the continuous one")
    yield Row(f"{title}, continuous", continuous, "on the grid", on_grid, 2, True)
    yield Row(f"{title} as formulas, `refine: 20`", refined, "continuous", continuous, 3, True)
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
