"""Solve, simulate and benchmark finite Markov decision processes.

Only the names in `__all__` are public. They load on first use, so that `mdp --help` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mdpcli import errors
from mdpcli.errors import InputError, MDPError
from mdpcli.version import __version__

if TYPE_CHECKING:
    from mdpcli.equilibria.result import Equilibrium
    from mdpcli.estimation.result import Estimates
    from mdpcli.evaluation.result import Evaluation
    from mdpcli.problems.mdp import MDP, build, from_arrays
    from mdpcli.results.solution import Solution, load
    from mdpcli.statistics.simulation import Simulation
    from mdpcli.tasks.bench import bench
    from mdpcli.tasks.catalogue import catalogue, init, schema
    from mdpcli.tasks.check import check
    from mdpcli.tasks.equilibrium import equilibrium
    from mdpcli.tasks.estimate import estimate
    from mdpcli.tasks.evaluate import evaluate
    from mdpcli.tasks.report import report
    from mdpcli.tasks.simulate import simulate, stationary
    from mdpcli.tasks.solve import solve
    from mdpcli.tasks.sweep import sweep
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

# The module that defines each public name.
_MODULES = {
    "MDP": "problems.mdp",
    "Equilibrium": "equilibria.result",
    "Estimates": "estimation.result",
    "Evaluation": "evaluation.result",
    "Simulation": "statistics.simulation",
    "Solution": "results.solution",
    "bench": "tasks.bench",
    "build": "problems.mdp",
    "catalogue": "tasks.catalogue",
    "check": "tasks.check",
    "equilibrium": "tasks.equilibrium",
    "estimate": "tasks.estimate",
    "evaluate": "tasks.evaluate",
    "from_arrays": "problems.mdp",
    "init": "tasks.catalogue",
    "load": "results.solution",
    "report": "tasks.report",
    "schema": "tasks.catalogue",
    "simulate": "tasks.simulate",
    "solve": "tasks.solve",
    "stationary": "tasks.simulate",
    "sweep": "tasks.sweep",
    "validate": "tasks.validate",
}


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used. Python calls this for any name not yet here."""
    if name not in _MODULES:
        raise AttributeError(f"module 'mdpcli' has no attribute {name!r}")
    try:
        module = import_module(f"mdpcli.{_MODULES[name]}")
    except (ImportError, OSError) as error:
        if errors.is_runtime_missing(error):
            raise errors.MissingRuntimeError(errors.MISSING_RUNTIME) from None
        raise
    public_object = getattr(module, name)
    globals()[name] = public_object  # so that Python finds it next time without coming here
    return public_object


def __dir__() -> list[str]:
    return sorted(__all__)
