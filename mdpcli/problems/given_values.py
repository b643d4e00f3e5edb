"""Value functions given in a config: `initial` and `terminal`."""

from typing import Any

import numpy as np

from mdpcli.engine.formulas.interpreter import evaluate
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import FormulaError
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError
from mdpcli.modelling.data import Data, ValueFormula
from mdpcli.modelling.primitives import Primitives
from mdpcli.models.shared.model import Model


def _from_formula(primitives: Primitives, model: Model, formula: str) -> Array:
    space, mesh = primitives.space, primitives.space.mesh()
    values: dict[str, Any] = {**model.constants(), **primitives.named(), **mesh}
    words = {axis.name: axis.values.tolist() for axis in space.axes if not axis.is_numeric}
    linker = Linker(
        values, {}, {name: [w for w in listed if w not in values] for name, listed in words.items()}
    )
    for name, listed in words.items():
        values[name] = np.reshape([linker.codes.get(word, -1) for word in listed], mesh[name].shape)
    return np.broadcast_to(evaluate([linker.link(formula)], values)[0], space.shape)


def as_array(
    primitives: Primitives, model: Model, given: float | Data | ValueFormula | None, key: str
) -> Any:
    """A number, or an array in users' terms that is not checked yet."""
    if not isinstance(given, ValueFormula):
        return given.load("value") if isinstance(given, Data) else given or 0.0
    try:
        return _from_formula(primitives, model, given.formula)
    except FormulaError as error:
        raise InputError(str(error), key) from None
