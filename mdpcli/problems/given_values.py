"""Value functions given in a config: `initial` and `terminal`."""

import numpy as np

from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import FormulaError
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import Data, ValueFormula
from mdpcli.problems.problem import Problem


def value_function(problem: Problem, given: float | Data | ValueFormula | None, key: str) -> Array:
    """Flat, as the operator takes it."""
    found: object = given or 0.0
    if isinstance(given, ValueFormula):
        mesh = problem.space.mesh()
        numeric = {axis.name: mesh[axis.name] for axis in problem.space.axes if axis.is_numeric}
        values = {**problem.config.model.constants(), **numeric}
        try:
            (result,) = evaluate([Linker(values, {}).link(given.formula)], values)
        except FormulaError as error:
            raise InputError(str(error), key) from None
        found = np.broadcast_to(result, problem.space.shape)
    elif isinstance(given, Data):
        found = given.load("value")
    return problem.value_in(found, key)
