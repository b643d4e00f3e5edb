"""Calibrations and transitions of Krusell-Smith and HANK economies, against sequence-jacobian.

Both get the same asset grid, income chain and bracket for beta, and must clear the capital market
to the same share of capital. The peer's own tolerances are far tighter than that, so it runs at the
loosest of a ladder of them that still meets ours.

Also a pension reform among overlapping generations, against the time to solve its household once.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from against_peers import Race
from measuring import Row, python, take_turns, timed
from scaling import PEAK
from sequence_jacobian import grids
from sequence_jacobian.examples import hank, krusell_smith

import mdpcli

BOOM = Path(__file__).parents[1] / "configs" / "boom.yaml"
HANK = BOOM.with_name("hank.yaml")
PENSION_REFORM = BOOM.with_name("pension_reform.yaml")
# Capital by date, and the share who gain at date 0, by the endogenous grid method on 1,000 points.
CAPITAL_LIMITS = {0: 5.9415, 1: 6.0188, 5: 6.2830, 10: 6.5247, 20: 6.7577, 40: 6.8156}
WINNERS = 0.314
CLEARING = 1e-6  # the largest excess demand for capital, as a share of capital
BRACKET = (0.98 / 1.01, 0.999 / 1.01)
# Loosest first: the tolerance on beta, and a factor on the tolerances of the household.
BETA_TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12)
HOUSEHOLD_FACTORS = (100, 10, 1)
_PEAK = f"""{PEAK}
sizes = {{"model.wealth.size": int(sys.argv[2]), "model.income.size": 25}}
assert mdpcli.equilibrium(sys.argv[1], overrides=sizes).converged
print(peak())
"""


class Peer:
    def __init__(self, points, periods):
        self._stationary, _, self._dynamic, self._unknowns, self._targets, _ = krusell_smith.dag()
        self._periods = periods
        self._given = {"eis": 1.0, "delta": 0.025, "alpha": 0.11, "rho": 0.966, "sigma": 0.5}
        self._given |= {"L": 1.0, "Y": 1.0, "r": 0.01, "nS": 7, "nA": points, "amax": 200}
        self._tolerances = next(
            pair for pair in product(HOUSEHOLD_FACTORS, BETA_TOLERANCES) if self._clears(*pair)
        )
        print("sequence-jacobian's household factor and tolerance on beta:", self._tolerances)

    def _clears(self, factor, beta_tolerance):
        """Whether the beta found clears the market, when the household is solved accurately."""
        beta = self._calibrate(factor, beta_tolerance)["beta"]
        accurate = {"hh": {"backward_tol": 1e-11, "forward_tol": 1e-13}}
        steady = self._stationary.steady_state(self._given | {"beta": beta}, options=accurate)
        return abs(steady["asset_mkt"]) <= CLEARING * steady["K"]

    def _calibrate(self, factor, beta_tolerance):
        return self._stationary.solve_steady_state(
            self._given,
            {"beta": BRACKET},
            {"asset_mkt": 0.0},
            solver="brentq",
            ttol=beta_tolerance,
            options={"hh": {"backward_tol": factor * 1e-8, "forward_tol": factor * 1e-10}},
        )

    def calibration(self):
        return self._calibrate(*self._tolerances)

    def transition(self):
        """The change in capital by date."""
        steady = self.calibration()
        news = {"Z": 0.01 * steady["Z"] * 0.8 ** np.arange(self._periods)}
        paths = self._dynamic.solve_impulse_nonlinear(
            steady, self._unknowns, self._targets, news, tol=CLEARING * steady["K"], verbose=False
        )
        return paths["K"]


def equilibria(race: Race) -> Iterator[Row]:
    yield from _krusell_smith_rows(race)
    yield from _hank_rows(race)
    yield _pension_reform_row(race)


def _krusell_smith_rows(race: Race) -> Iterator[Row]:
    points, periods = (60, 20) if race.tiny else (500, 300)
    peer = Peer(points, periods)
    overrides = {
        "model.wealth": {"values": grids.agrid(200, points)},
        "equilibrium.unknowns": {
            "K": {"min": 2, "max": 5},
            "model.beta": {"min": BRACKET[0], "max": BRACKET[1]},
        },
        "equilibrium.tol": CLEARING,
        "equilibrium.transition.periods": periods,
    }
    runs = {
        "calibration": lambda: mdpcli.equilibrium(
            BOOM, overrides=overrides | {"equilibrium.transition": None}
        ),
        "transition": lambda: mdpcli.equilibrium(BOOM, overrides=overrides),
        "egm": lambda: mdpcli.equilibrium(BOOM, overrides=overrides | {"algorithm.name": "egm"}),
        "their calibration": peer.calibration,
        "their transition": peer.transition,
    }
    for run in runs.values():
        run()
    found = take_turns({name: timed(run) for name, run in runs.items()}, race.rounds, race.budget)
    ours, their_path = found["transition"][1], found["their transition"][1]
    rise = np.ptp(ours.transition["K"])
    print(f"capital rises by {rise:.6f}, and by {their_path.max():.6f} for sequence-jacobian")
    if not race.tiny and not (ours.converged and abs(rise / their_path.max() - 1) <= 0.02):
        raise RuntimeError("our transition has not converged, or is not the peer's")
    for name, title, target in (
        ("calibration", "calibrating beta", 4),
        ("transition", f"that and a transition of {periods} periods", 5),
    ):
        problem = f"Krusell-Smith {points} × 7, {title}"
        yield Row(problem, found[name][0], "sequence-jacobian", found[f"their {name}"][0], target)
    egm_rise = np.ptp(found["egm"][1].transition["K"])
    print(f"with egm, capital rises by {egm_rise:.6f}")
    if not race.tiny and abs(egm_rise / their_path.max() - 1) > 1e-3:
        raise RuntimeError("our transition by egm is not the peer's")
    their_seconds = found["their transition"][0]
    yield Row("that transition by `egm`", found["egm"][0], "sequence-jacobian", their_seconds, 5)
    points = 40 if race.tiny else 1000
    peak = float(python("-c", _PEAK, BOOM, points))
    yield Row(f"that transition on {points:,} × 25, peak memory", peak, "1 GB", 1e9, 1, True, "B")


def _hank_rows(race: Race) -> Iterator[Row]:
    """Time the one-asset HANK economy. The peer's household keeps its own default tolerances."""
    points, periods = (60, 20) if race.tiny else (500, 300)
    stationary, example, dynamic, unknowns, *_ = hank.dag()
    names = ("r", "rstar", "eis", "frisch", "B", "mu", "rho_s", "sigma_s", "kappa", "phi")
    given = {name: example[name] for name in (*names, "Y", "Z", "pi", "amax")}
    given |= {"nS": 7, "nA": points}

    def theirs():
        calibrated = stationary.solve_steady_state(
            given,
            {"beta": 0.98, "vphi": 0.8},
            {"asset_mkt": 0.0, "NE": 1.0},
            solver="broyden_custom",
            ttol=CLEARING,
        )
        news = {"rstar": -0.0025 * 0.61 ** np.arange(periods)}
        targets = ["asset_mkt", "labor_mkt", "nkpc_res"]
        steady = dynamic.steady_state(calibrated)
        return dynamic.solve_impulse_nonlinear(
            steady, unknowns, targets, news, tol=CLEARING, verbose=False
        )["Y"][0]

    def ours():
        overrides = {
            "model.states.a": {"values": grids.agrid(150, points)},
            "equilibrium.transition.periods": periods,
        }
        return mdpcli.equilibrium(HANK, overrides=overrides).transition["Y"][0] - 1

    runs = {"ours": ours, "theirs": theirs}
    for run in runs.values():
        run()
    found = take_turns({name: timed(run) for name, run in runs.items()}, race.rounds, race.budget)
    (our_seconds, our_rise), (their_seconds, their_rise) = found["ours"], found["theirs"]
    print(f"output rises by {our_rise:.7f}, and by {their_rise:.7f} for sequence-jacobian")
    if not race.tiny and abs(our_rise / their_rise - 1) > 5e-3:
        raise RuntimeError("our HANK transition is not the peer's")
    problem = f"HANK {points} × 7 as formulas, calibration and {periods} periods"
    yield Row(problem, our_seconds, "sequence-jacobian", their_seconds, 3)


def _pension_reform_row(race: Race) -> Row:
    overrides = {}
    if race.tiny:
        overrides = {"model.states.a.size": 20, "equilibrium.transition.periods": 3}
    household = {"household": timed(lambda: mdpcli.solve(PENSION_REFORM, overrides=overrides))}
    household["household"]()
    one_solve, _ = take_turns(household, race.rounds, race.budget)["household"]
    # This takes minutes, so it runs once.
    seconds, reform = timed(lambda: mdpcli.equilibrium(PENSION_REFORM, overrides=overrides))()
    if not race.tiny:
        capital = reform.transition["K"][list(CAPITAL_LIMITS)]
        error = np.abs(capital / list(CAPITAL_LIMITS.values()) - 1).max()
        winners = reform.transition["winners"][0]
        print(f"capital is within {error:.3%} of its limits, and {winners:.1%} gain at date 0")
        if not reform.converged or error > 0.003 or round(winners, 3) != WINNERS:
            raise RuntimeError("the pension reform has not converged, or is not at its limits")
    problem = "A pension reform, 55 ages and 150 periods"
    return Row(problem, seconds, "one solve of its household", one_solve, 3000, limit=True)
