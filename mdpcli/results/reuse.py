"""When a stored solution may stand in for a solve."""

from collections.abc import Callable

import numpy as np

from mdpcli.config.loading import load_config, with_settings
from mdpcli.config.outline import Overrides
from mdpcli.errors import InputError
from mdpcli.problems.mdp import problem_from
from mdpcli.problems.problem import Problem
from mdpcli.reading.typed_paths import one_path
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import SOLUTION, model_of
from mdpcli.results.solution import Solution, load
from mdpcli.version import __version__

_WAS_WRONG = "rounding had decided part of the stored solution, so solving again"


def _is_still_right(stored: Solution) -> bool:
    """A result whose config has no `dead_ends` is from a release in which rounding could decide
    what is feasible. It stands if it solves the model as that is read now."""
    if "dead_ends:" in str(stored["config"]):
        return True
    horizon, mdp, value = stored.problem.config.model.horizon, stored.mdp, stored.value
    slack = 2 * stored.error_bound + 1e-11 * np.abs(value)
    if not horizon:
        return bool((np.abs(mdp.bellman(value) - value) <= slack).all())
    again = [mdp.bellman(value[date + 1], date=date) for date in range(horizon)]
    return bool((np.abs(again - value[:-1]) <= slack[:-1]).all())


def _folder_config_is_of(folder: Folder, stored: Solution) -> bool:
    """Return whether the folder's `config.yaml`, with its data, is still the stored model's."""
    try:
        return load_config(folder.path).model_key == model_of(stored.key)
    except InputError:
        return False


def _remedies_for_other_model(folder: Folder, stored: Solution, problem: Problem) -> str:
    """Say what can be done when `--resume` finds another model, leaving out what would fail."""
    config = problem.config
    remedies = "leave out --resume to solve this one"
    # Backward induction has no starting guess.
    if not config.model.horizon and config.algorithm.initial == 0:
        remedies += f" (--set algorithm.initial={folder.path} then starts from the stored values)"
    if _folder_config_is_of(folder, stored):
        remedies += f", or go on with that one by `mdp solve {folder.path} --resume` alone"
    return remedies


def resumable(folder: Folder, problem: Problem) -> Solution | None:
    """Any iterate of the same model will do, whatever the algorithm."""
    if not (folder.path / SOLUTION).exists():
        return None
    stored = load(folder.path)
    if model_of(stored.key) != problem.config.model_key:
        remedies = _remedies_for_other_model(folder, stored, problem)
        raise InputError(
            f"this holds a different model, or its data has changed; {remedies}",
            file=str(folder.path),
        )
    return stored


def reusable(folder: Folder, problem: Problem) -> tuple[Solution | None, str]:
    """The folder's solution if it is this problem's, and in any case a word on why."""
    if not (folder.path / SOLUTION).exists():
        return None, ""
    try:
        stored = load(folder.path)
    except InputError:
        return None, "the stored solution is damaged, so solving again"
    if stored.key != problem.config.key or stored.summary["versions"]["mdpcli"] != __version__:
        return None, "the stored solution is of other settings or data, so solving again"
    if not stored.converged:
        return None, "the stored solution had not converged, so solving again"
    stored.problem = problem
    if not _is_still_right(stored):
        return None, _WAS_WRONG
    return stored, f"using the solution stored in {folder.path}"


def open_target(
    target: str, overrides: Overrides, notify: Callable[[str], None]
) -> tuple[Problem, Solution | None]:
    """A result folder brings its solution, unless that is stale or the overrides change it."""
    folder = one_path(target)
    if not (folder / SOLUTION).exists():
        return problem_from(target, overrides), None
    stored, overrides = load(folder), [("output.dir", str(folder)), *overrides]
    is_unchanged = all(key.lower().startswith(("simulate", "output")) for key, _ in overrides)
    is_unchanged &= not any("average" in key.lower() for key, _ in overrides)
    if stored.converged and is_unchanged:
        try:
            problem = stored.problem
            if not _is_still_right(stored):
                raise InputError(_WAS_WRONG)
        except InputError as error:
            notify(str(error))
        else:
            for warning in problem.primitives.warnings:
                if warning not in stored.warnings:  # as for a stored result that maximised costs
                    stored.summary["warnings"].append(warning)
            return problem.under(with_settings(problem.config, overrides)), stored
    return problem_from(folder / "config.yaml", overrides), None
