"""Reading the value functions that a config can give: `algorithm.initial` and `model.terminal`."""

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

# The code for a label that formulas cannot name. No label that they can name has this code.
_UNNAMED_LABEL = -1


def as_array(
    primitives: Primitives, model: Model, setting: float | Data | ValueFormula | None, key: str
) -> Any:
    """Return the value function that the config's `key` is set to, as a number or an array.

    `setting` is a number, `Data` (an array, or a file that holds one), a formula, or None for 0.
    An array is meant to be shaped by the model's axes, but the caller must check that.
    """
    if isinstance(setting, ValueFormula):
        try:
            return _evaluate_on_states(setting.formula, primitives, model)
        except FormulaError as error:
            raise InputError(str(error), key) from None
    if isinstance(setting, Data):
        return setting.load("value")  # the name of the array to take from a file of several
    return setting or 0.0


def _evaluate_on_states(formula: str, primitives: Primitives, model: Model) -> Array:
    """Return a formula's value at every state, in an array that is shaped by the axes.

    The formula may name the axes, the model's constants, and arrays that the model offers.
    """
    space = primitives.space
    mesh = space.mesh()  # each axis's points, by name, shaped to broadcast against one another
    variables: dict[str, Any] = {**model.constants(), **primitives.find_named_arrays(), **mesh}
    labels_by_axis = {axis.name: axis.values.tolist() for axis in space.axes if not axis.is_numeric}

    # A formula may name a label, as in `status == employed`, unless a variable has that name.
    nameable_labels = {}
    for name, labels in labels_by_axis.items():
        nameable_labels[name] = [label for label in labels if label not in variables]
    # The linker resolves the names in a formula, and gives each label a number, called its code.
    linker = Linker(variables, {}, nameable_labels)

    # Formulas compute with numbers, so each label is replaced by the linker's code for it.
    for name, labels in labels_by_axis.items():
        codes = [linker.codes.get(label, _UNNAMED_LABEL) for label in labels]
        variables[name] = np.reshape(codes, mesh[name].shape)

    (values,) = evaluate([linker.link(formula)], variables)
    return np.broadcast_to(values, space.shape)
