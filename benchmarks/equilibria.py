"""The Krusell-Smith calibration and transition, against the sequence-jacobian package."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from against_peers import Race
from measuring import Row, python, take_turns, timed
from scaling import PEAK
from sequence_jacobian.examples import krusell_smith

import mdpcli

BOOM = Path(__file__).parents[1] / "configs" / "boom.yaml"
_PEAK = f"""{PEAK}
sizes = {{"model.wealth.size": int(sys.argv[2]), "model.income.size": 25}}
assert mdpcli.equilibrium(sys.argv[1], overrides=sizes).converged
print(peak())
"""


def equilibria(race: Race) -> Iterator[Row]:
    points, periods = (60, 20) if race.tiny else (500, 300)
    stationary_model, _, model, unknowns, targets, _ = krusell_smith.dag()
    given = {"eis": 1.0, "delta": 0.025, "alpha": 0.11, "rho": 0.966, "sigma": 0.5, "L": 1.0}
    given |= {"Y": 1.0, "r": 0.01, "nS": 7, "nA": points, "amax": 200}

    def their_calibration():
        bracket, cleared = {"beta": (0.98 / 1.01, 0.999 / 1.01)}, {"asset_mkt": 0.0}
        return stationary_model.solve_steady_state(given, bracket, cleared, solver="brentq")

    def their_transition():
        steady = their_calibration()
        news = {"Z": 0.01 * steady["Z"] * 0.8 ** np.arange(periods)}
        return model.solve_impulse_nonlinear(steady, unknowns, targets, news, verbose=False)["K"]

    sizes = {"model.wealth.size": points, "equilibrium.transition.periods": periods}
    runs = {
        "calibration": lambda: mdpcli.equilibrium(
            BOOM, overrides=sizes | {"equilibrium.transition": None}
        ),
        "transition": lambda: mdpcli.equilibrium(BOOM, overrides=sizes),
        "their calibration": their_calibration,
        "their transition": their_transition,
    }
    for run in runs.values():
        run()
    found = take_turns({name: timed(run) for name, run in runs.items()}, race.rounds, race.budget)
    rise, theirs = (
        np.ptp(found["transition"][1].transition["K"]),
        found["their transition"][1].max(),
    )
    if not race.tiny and abs(rise / theirs - 1) > 0.02:
        raise RuntimeError(f"capital rises by {rise}, and by {theirs} for the peer")
    for name, title, target in (
        ("calibration", "calibrating beta", 4),
        ("transition", f"that and a transition of {periods} periods", 5),
    ):
        problem = f"Krusell-Smith {points} × 7, {title}"
        yield Row(problem, found[name][0], "sequence-jacobian", found[f"their {name}"][0], target)
    points = 40 if race.tiny else 1000
    peak = float(python("-c", _PEAK, BOOM, points))
    yield Row(f"that transition on {points:,} × 25, peak memory", peak, "1 GB", 1e9, 1, True, "B")
