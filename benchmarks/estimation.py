"""Whole estimates, against the time of plain solves of the same model."""

from collections.abc import Iterator
from pathlib import Path

from against_peers import Race, model, ours
from measuring import Row, python, take_turns, timed
from scaling import PEAK

import mdpcli
from mdpcli.engine.runtime.jit import compile_clock

_COSTS = {"model.replacement_cost": 5, "model.maintenance_cost": 0.001}
BUSES = model("renewal") | {"estimate": {"unknowns": _COSTS, "where": "period > 0"}}
_TRUTH = {"a": 1.0, "b": 0.3, "fee": 2.0, "unit": 0.05, "wear": 0.02, "idle": 0.4}
_PEAK = f"{PEAK}assert mdpcli.estimate({BUSES!r}, sys.argv[1]).converged; print(peak())"


def plant(points: int) -> dict:
    return model(
        "custom",
        beta=0.95,
        taste_shock=1,
        parameters=_TRUTH,
        states={"age": f"0..{points - 1}"},
        shocks={"z": {"rho": 0.9, "nu": 0.3, "size": 50}},
        actions={"do": ["run", "rest", "renew"]},
        noise={"use": {"dist": "binomial", "n": 6, "p": 0.5}},
        reward="a*z + b*z^2 - wear*age if do == run else -idle if do == rest else -fee - unit*age",
        next={"age": f"0 if do == renew else min({points - 1}, age + use*(do == run))"},
    )


def _fit(target, data):
    def run():
        found = mdpcli.estimate(target, data)
        if not found.converged or found.warnings:
            raise RuntimeError(found.warnings)

    run()
    return timed(run)


def _records(folder: Path, buses: int) -> Path:
    paths = mdpcli.simulate(mdpcli.solve("renewal"), 117, buses).to_pandas()
    paths[["path", "period", "mileage", "action"]].to_csv(
        file := folder / f"{buses}.csv", index=False
    )
    return file


def estimation(race: Race, folder: Path) -> Iterator[Row]:
    many, most = (40, 40) if race.tiny else (3700, 85_500)
    runs = {buses: _fit(BUSES, _records(folder, buses)) for buses in {37, many}}
    found = take_turns(runs | {"solve": ours("renewal")}, race.rounds, race.budget)
    yield Row("estimating 37 buses' costs", found[37][0], "a solve", found["solve"][0], 30, True)
    yield Row(
        f"the same from {117 * many:,} rows", found[many][0], "37 buses", found[37][0], None, True
    )
    peak = float(python("-c", _PEAK, _records(folder, most)))
    yield Row(f"the same from {117 * most:,} rows, peak memory", peak, unit="B")

    truth = plant(race.points(200))
    data = mdpcli.simulate(mdpcli.solve(truth), 50, 400)
    unknowns = {f"model.parameters.{name}": x / 2 for name, x in _TRUTH.items()}
    runs = {"fit": _fit(truth | {"estimate": {"unknowns": unknowns}}, data), "solve": ours(truth)}
    compiled = compile_clock.seconds
    found = take_turns(runs, race.rounds, race.budget)
    if compile_clock.seconds > compiled:
        raise RuntimeError("estimating compiled something again")
    title = f"estimating six unknowns of a `custom` model, {50 * race.points(200):,} states"
    yield Row(title, found["fit"][0], "a solve", found["solve"][0], 100, True)
