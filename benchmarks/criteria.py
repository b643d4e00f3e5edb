"""Other criteria, against the ordinary solve and against mdpsolver."""

from collections.abc import Iterator

import numpy as np
import peers
import problems
from against_peers import Race, ours, savings
from measuring import Row, best_setting, take_turns, timed

import mdpcli


def criteria(race: Race) -> Iterator[Row]:
    count = race.points(1000)
    cases = {
        "`risk_sensitivity: -0.5`": ({"risk_sensitivity": -0.5}, 5),
        "Epstein-Zin, 1.5 and 10": ({"epstein_zin": {"ies": 1.5, "risk_aversion": 10}}, 5),
        "`criterion: average`": ({"criterion": "average"}, 3),
    }
    if race.tiny:  # so coarse a grid has traps
        cases["`criterion: average`"][0]["wealth"] = {"size": 100}
    runs = {title: ours(savings(count, **keys)) for title, (keys, _) in cases.items()}
    found = take_turns({"": ours(savings(count)), **runs}, race.rounds, race.budget)
    for title, (_, most) in cases.items():
        problem = f"savings {count:,} × 25, {title}"
        yield Row(problem, found[title][0], "the ordinary solve", found[""][0], most, True)

    count = 200 if race.tiny else 100_000
    table = problems.sparse_table(count)
    arrays = {"R": table.reward, "Q": table.transitions}
    arrays |= {"s_indices": table.states, "a_indices": table.actions}
    mdp = mdpcli.build({"model": {"name": "table", "criterion": "average", **arrays}})
    setting, theirs = best_setting(*peers.mdpsolver_settings(table, True, criterion="average"))
    runs = {"ours": timed(lambda: mdpcli.solve(mdp).value), "theirs": theirs}
    runs["ours"]()
    (seconds, value), (peers_seconds, other) = take_turns(runs, race.rounds, race.budget).values()
    if (gap := np.ptp(value - other)) > 10 * peers.TOL:
        raise RuntimeError(f"mdpsolver's relative values are {gap} away from ours")
    title = f"table {count:,} × 10 × 10, scattered, average reward"
    yield Row(title, seconds, f"mdpsolver, {setting}", peers_seconds, 2)
