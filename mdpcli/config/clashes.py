"""Finding keys of different sections that are each valid, but cannot be used together."""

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
        for feature in _features_beyond_lp(model):
            yield Mistake(f"`lp` cannot solve a model with {feature}; use `auto`", "algorithm.name")
    if algorithm.form == "q_factor" and model.is_continuous:
        message = (
            "a continuous choice has no table of Q-factors; use `expected_value`, or `choice: grid`"
        )
        yield Mistake(message, "algorithm.form")


def _clashes_with_averaging(model: Model, algorithm: AlgorithmSettings) -> Iterator[Mistake]:
    """Yield the clashes with `output.average_iid`, which stores only means over the IID shocks."""
    for preference in _recursive_preferences(model):
        message = f"under {preference} a plain mean does not give the policy back; keep one"
        yield Mistake(message, "output.average_iid")
    message = "stores arrays on every state, which `output.average_iid` leaves out; keep one"
    if algorithm.form != "value":
        yield Mistake(message, "algorithm.form")
    if algorithm.keep_iterates:
        yield Mistake(message, "algorithm.keep_iterates")


def _features_beyond_lp(model: Model) -> list[str]:
    """Name the features of a model that the linear program cannot express."""
    features = []
    if model.horizon:
        features.append("a horizon")
    if model.taste_shock:
        features.append("taste shocks (`taste_shock: 0` turns them off)")
    if model.is_continuous:
        features.append("a continuous choice")
    return features + _recursive_preferences(model)


def _recursive_preferences(model: Model) -> list[str]:
    """Name the model's keys that value the future by something other than its plain mean."""
    keys = []
    if model.risk_sensitivity:
        keys.append("`risk_sensitivity`")
    if model.recursive_utility:
        keys.append("`epstein_zin`")
    return keys
