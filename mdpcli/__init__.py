"""Solve, simulate and benchmark finite Markov decision processes.

Only the names in `__all__` are public. They load on first use, so that `mdp --help` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mdpcli.errors import InputError, MDPError
from mdpcli.version import __version__

if TYPE_CHECKING:
    from mdpcli.problems.mdp import MDP, build, from_arrays
    from mdpcli.results.solution import Solution, load
    from mdpcli.tasks.bench import bench
    from mdpcli.tasks.catalogue import catalogue, init, schema
    from mdpcli.tasks.check.check import check
    from mdpcli.tasks.equilibrium.equilibrium import Equilibrium, equilibrium
    from mdpcli.tasks.estimate.estimate import Estimates, estimate
    from mdpcli.tasks.evaluate import Evaluation, evaluate
    from mdpcli.tasks.report import report
    from mdpcli.tasks.simulate import Simulation, simulate, stationary
    from mdpcli.tasks.solve import solve
    from mdpcli.tasks.sweep.sweep import sweep
    from mdpcli.tasks.validate import validate

__all__ = [
    "MDP",
    "Equilibrium",
    "Estimates",
    "Evaluation",
    "InputError",
    "MDPError",
    "Simulation",
    "Solution",
    "__version__",
    "bench",
    "build",
    "catalogue",
    "check",
    "equilibrium",
    "estimate",
    "evaluate",
    "from_arrays",
    "init",
    "load",
    "report",
    "schema",
    "simulate",
    "solve",
    "stationary",
    "sweep",
    "validate",
]

_HOMES = {
    "tasks.evaluate": ("Evaluation", "evaluate"),
    "tasks.simulate": ("Simulation", "simulate", "stationary"),
    "tasks.equilibrium.equilibrium": ("Equilibrium", "equilibrium"),
    "tasks.estimate.estimate": ("Estimates", "estimate"),
    "tasks.check.check": ("check",),
    "tasks.solve": ("solve",),
    "tasks.bench": ("bench",),
    "tasks.report": ("report",),
    "tasks.validate": ("validate",),
    "tasks.catalogue": ("catalogue", "init", "schema"),
    "problems.mdp": ("MDP", "build", "from_arrays"),
    "results.solution": ("Solution", "load"),
    "tasks.sweep.sweep": ("sweep",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"mdpcli.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'mdpcli' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
