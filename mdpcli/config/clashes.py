"""Finding keys of different sections that are each valid, but cannot be used together.

`output.average_iid` saves space by storing only the mean of the value function over the IID shocks,
and no policy. `lp` is the algorithm that solves a model as a linear program. A `Mistake` is a
message, with the config's key that the message is about.
"""

from collections.abc import Iterator

from mdpcli.config.settings import AlgorithmSettings, OutputSettings
from mdpcli.errors import Mistake
from mdpcli.models.shared.model import Model


def find_clashes(
    model: Model, algorithm: AlgorithmSettings, output: OutputSettings | None
) -> Iterator[Mistake]:
    """Yield a mistake for each clash. `output` is None if that section is itself invalid."""
    if output and output.average_iid:
        yield from _clashes_with_averaging(model, algorithm)
    if algorithm.name == "lp":
        for feature in _features_lp_cannot_solve(model):
            message = f"`lp` cannot solve a model with {feature}; use `auto`"
            yield Mistake(message, key="algorithm.name")
    if algorithm.name == "egm":
        yield from _clashes_with_egm(model, algorithm, output)
    if algorithm.form != "value" and model.is_continuous and model.HAS_NAMED_ACTIONS:
        message = "continuous actions have no table of actions to store; delete this key"
        yield Mistake(message, key="algorithm.form")
    elif algorithm.form == "q_factor" and model.is_continuous:
        message = (
            "a continuous choice has no table of Q-factors; use `expected_value`, or `choice: grid`"
        )
        yield Mistake(message, key="algorithm.form")


def _clashes_with_averaging(model: Model, algorithm: AlgorithmSettings) -> Iterator[Mistake]:
    """Yield the clashes with `output.average_iid`, which stores only means over the IID shocks."""
    for preference in _recursive_preferences(model):
        message = (
            f"with {preference}, the policy cannot be recovered from a plain mean of the values "
            f"over the IID shocks; remove either `output.average_iid` or {preference}"
        )
        yield Mistake(message, key="output.average_iid")
    message = (
        "this key stores arrays on every state, but `output.average_iid` stores only means over "
        "the IID shocks; remove one of the two keys"
    )
    if algorithm.form != "value":
        yield Mistake(message, key="algorithm.form")
    if algorithm.keep_iterates:
        yield Mistake(message, key="algorithm.keep_iterates")


def _clashes_with_egm(
    model: Model, algorithm: AlgorithmSettings, output: OutputSettings | None
) -> Iterator[Mistake]:
    """Yield the clashes with `egm` that show in the keys. Its Euler equation finds any others."""
    if not model.is_continuous:
        remedy = "use `auto`"
        if hasattr(model, "choice"):
            remedy = "add `choice: continuous` to the model"
        elif model.HAS_NAMED_ACTIONS:
            remedy = "write the action as in `saving: {grid: a, continuous: true}`"
        yield Mistake(f"`egm` needs a continuous action; {remedy}", key="algorithm.name")
    features = _recursive_preferences(model)
    if model.criterion == "average":
        features.append("`criterion: average`")
    if model.taste_scale:
        features.append("`taste_shock`")
    if output and output.average_iid:
        features.append("`output.average_iid`")
    if algorithm.keep_iterates:
        features.append("`keep_iterates`")
    if algorithm.form != "value":
        features.append(f"`form: {algorithm.form}`")
    for feature in features:
        yield Mistake(f"`egm` cannot be combined with {feature}; use `auto`", key="algorithm.name")


def _features_lp_cannot_solve(model: Model) -> list[str]:
    """Name the features of a model that the linear program cannot express."""
    features = []
    if model.horizon:
        features.append("a horizon")
    if model.taste_scale:
        features.append("taste shocks (`taste_shock: 0` turns them off)")
    if model.is_continuous:
        features.append("a continuous choice")
    return features + _recursive_preferences(model)


def _recursive_preferences(model: Model) -> list[str]:
    """Name the keys in use that make the continuation value differ from the expectation E[v]."""
    keys = []
    if model.risk_sensitivity:
        keys.append("`risk_sensitivity`")
    if model.recursive_utility:  # the config's key for this is `epstein_zin`
        keys.append("`epstein_zin`")
    return keys
