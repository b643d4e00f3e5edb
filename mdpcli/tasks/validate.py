"""The public function `validate`."""

from collections.abc import Mapping
from typing import Any

from mdpcli.checking.validation import validate_problem
from mdpcli.config.outline import overrides_from
from mdpcli.config.sources import Target
from mdpcli.problems.mdp import problem_from


def validate(config: Target, *, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Check a config and build its model, without solving it. Nothing is written.

    Args:
        config: A config's path, a result folder, a model's name, or a dict like the YAML.
        overrides: Keys to set, as `--set` does, such as `{"model.beta": 0.9}`.

    Returns:
        A dict with the `model`'s name; its sizes, as `states`, `axes` and `actions`; the
        `memory_bytes` that a solve needs; the `structure` that it would use; the number of
        `sweep_points`; a report on the discretised `chains`; and the `warnings`.

    Raises:
        InputError: If the config or its data cannot be used. It lists the mistakes.
    """
    return validate_problem(problem_from(config, overrides_from(overrides)))
