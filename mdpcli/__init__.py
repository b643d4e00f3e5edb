"""Solve, simulate and benchmark finite Markov decision processes.

Only the names in `__all__` are public. They load on first use, so that `mdp --help` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mdpcli.errors import InputError, MDPError
from mdpcli.version import __version__

if TYPE_CHECKING:
    from mdpcli.analysis.evaluation import Evaluation, evaluate
    from mdpcli.analysis.simulation import Simulation, simulate, stationary
    from mdpcli.analysis.solving import solve
    from mdpcli.analysis.timing import bench
    from mdpcli.analysis.validation import validate
    from mdpcli.problems.catalogue import catalogue, init, schema
    from mdpcli.problems.mdp import MDP, build, from_arrays
    from mdpcli.results.solution import Solution, load
    from mdpcli.sweeps.sweep import sweep

__all__ = [
    "MDP",
    "Evaluation",
    "InputError",
    "MDPError",
    "Simulation",
    "Solution",
    "__version__",
    "bench",
    "build",
    "catalogue",
    "evaluate",
    "from_arrays",
    "init",
    "load",
    "schema",
    "simulate",
    "solve",
    "stationary",
    "sweep",
    "validate",
]

_HOMES = {
    "analysis.evaluation": ("Evaluation", "evaluate"),
    "analysis.simulation": ("Simulation", "simulate", "stationary"),
    "analysis.solving": ("solve",),
    "analysis.timing": ("bench",),
    "analysis.validation": ("validate",),
    "problems.catalogue": ("catalogue", "init", "schema"),
    "problems.mdp": ("MDP", "build", "from_arrays"),
    "results.solution": ("Solution", "load"),
    "sweeps.sweep": ("sweep",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"mdpcli.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'mdpcli' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
