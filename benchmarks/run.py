"""Time mdpcli against its peers and its targets, and write a table and a figure.

pip install -e ".[bench]"
python benchmarks/run.py [--only SECTION ...] [--tiny] [--out DIR]
"""

import argparse
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

import against_numpy
import households
import plans
import reading
import scaling
from against_peers import Race
from criteria import criteria
from equilibria import equilibria
from estimation import estimation
from measuring import Row

from mdpcli.engine.runtime.memory import format_bytes
from mdpcli.engine.runtime.threads import core_count
from mdpcli.reporting.drawing import render

HEADER = (
    "| Problem | mdp | Against | Which takes | Ratio | Target |\n| :-- | --: | :-- | --: "
    "| --: | :-- |"
)


def _amount(number: float | None, unit: str) -> str:
    """Return a time or a number of bytes, in a unit that suits its size."""
    if number is None:
        return ""
    if unit == "B":
        return format_bytes(number)
    if number < 1e-3:
        return f"{1e6 * number:.3g} µs"
    if number < 0.9995:  # anything more would round to 1000 ms
        return f"{1e3 * number:.3g} ms"
    return f"{number:.3g} s"


def _line(row: Row) -> str:
    """Return one row of the Markdown table."""
    ratio = ""
    if row.ratio is not None:
        rounded = float(f"{row.ratio:.3g}")
        ratio = f"{rounded:,g}× as much" if row.limit else f"{rounded:,g}× as fast"
    target = ""
    if row.target is not None:
        target = f"≤ {row.target:g}" if row.limit else f"≥ {row.target:g}"
    if row.met is False:
        target += ", **missed**"
    cells = (
        row.problem,
        _amount(row.ours, row.unit),
        row.against,
        _amount(row.theirs, row.unit),
        ratio,
        target,
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--tiny", action="store_true", help="only check that everything runs")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    parser.add_argument("--only", nargs="+", metavar="SECTION", help="run just these sections")
    options = parser.parse_args()
    race, tiny = Race(options.tiny), options.tiny
    with tempfile.TemporaryDirectory() as folder:
        sections = {
            "defaults": race.defaults(),
            "savings": race.larger_savings(),
            "parameters": race.other_parameters(),
            "inventory": race.inventory(),
            "tables": race.tables(),
            "criteria": criteria(race),
            "equilibria": equilibria(race),
            "estimation": estimation(race, Path(folder)),
            "simulation": race.simulation(),
            "formulas": against_numpy.formulas(tiny, Path(folder)),
            "plans": plans.plans(tiny),
            "households": households.against_sequence_jacobian(tiny),
            "choices": households.fine_choices(tiny),
            "distributions": households.distributions(tiny),
            "algorithms": race.own_algorithms(),
            "states": scaling.states(tiny),
            "step": scaling.policy_step(tiny),
            "start": scaling.start_up(tiny, Path(folder)),
            "reading": reading.tables(tiny, Path(folder)),
            "sweeps": scaling.sweeps(tiny, Path(folder)),
            "figure": (),
        }
        chosen = options.only or list(sections)
        if unknown := set(chosen) - sections.keys():
            parser.error(f"no section {', '.join(unknown)}; there are {', '.join(sections)}")
        packages = ", ".join(
            f"{name} {version(name)}"
            for name in ("numba", "quantecon", "jax", "mdpsolver", "sequence-jacobian")
        )
        lines = [
            f"{core_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
            f"{packages}\n",
            HEADER,
        ]
        print(*lines, sep="\n")
        for row in (row for name in chosen for row in sections[name]):
            lines.append(_line(row))
            print(lines[-1], flush=True)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "table.md").write_text("\n".join([*lines, ""]), encoding="utf-8")
    if "figure" in chosen:
        (options.out / "scaling.png").write_bytes(render(scaling.time_against_states(tiny), "png"))


if __name__ == "__main__":
    main()
