"""Using a folder's stored solution in place of a solve, or as the start of one.

A stored solution must be of the same problem. Its `key` shows that: a key is a fingerprint of the
model and its data (the `model_key`), followed by a fingerprint of the algorithm's settings. The
solution must also be correct, which is in doubt if another release of mdp wrote it.
`reason_to_distrust` checks that.
"""

from collections.abc import Callable
from pathlib import Path

from mdpcli.config.config import Config
from mdpcli.config.loading import load_config, with_settings
from mdpcli.config.outline import Overrides
from mdpcli.errors import InputError
from mdpcli.problems.mdp import problem_from
from mdpcli.problems.problem import Problem
from mdpcli.reading.typed_paths import one_path, quote_argument
from mdpcli.results.folder import Folder
from mdpcli.results.manifest import SOLUTION, model_of
from mdpcli.results.solution import Solution, load
from mdpcli.results.verification import has_shape_of, reason_to_distrust


def find_reusable(folder: Folder, problem: Problem) -> tuple[Solution | None, str]:
    """Return the folder's solution if it solves this problem, and a note for the user.

    The note says why the solution is used or is not. It is empty if the folder has none.
    """
    if not (folder.path / SOLUTION).exists():
        return None, ""
    try:
        stored = load(folder.path)
    except InputError:
        return None, "the stored solution is damaged, so solving again"
    if stored.key != problem.config.key:
        return None, "the stored solution is of other settings or data, so solving again"
    if not stored.converged:
        return None, "the stored solution had not converged, so solving again"
    reason = reason_to_distrust(stored, problem)
    if reason:
        return None, f"{reason}, so solving again"
    stored.adopt(problem)
    _update_first_date(stored, problem)
    return stored, f"using the solution stored in {folder.path}"


def find_resumable(folder: Folder, problem: Problem) -> Solution | None:
    """Return the folder's solution, finished or not, if a solve can go on from it.

    It may come from any algorithm, but a solution of another model is an error.
    """
    if not (folder.path / SOLUTION).exists():
        return None
    stored = load(folder.path)
    if model_of(stored.key) != problem.config.model_key:
        remedies = _remedies_for_other_model(folder, stored, problem)
        message = f"this holds a different model, or its data has changed; {remedies}"
        raise InputError(message, file=str(folder.path))
    if problem.config.model.horizon:
        # The dates that are solved go into the new result unchanged, so they must be right.
        return None if reason_to_distrust(stored, problem) else stored
    # Otherwise the stored values are only a starting guess.
    return stored if has_shape_of(stored, problem) else None


def _remedies_for_other_model(folder: Folder, stored: Solution, problem: Problem) -> str:
    """Say what can be done when `--resume` finds another model, leaving out what would fail."""
    config = problem.config
    remedies = "leave out --resume to solve this one"
    takes_starting_guess = not config.model.horizon  # backward induction has none
    has_starting_guess = config.algorithm.initial != 0
    if takes_starting_guess and not has_starting_guess:
        setting = quote_argument(f"algorithm.initial={folder.path}")
        remedies += f" (--set {setting} then starts from the stored values)"
    if _folder_config_is_of(folder, stored):
        command = f"mdp solve {quote_argument(folder.path)} --resume"
        remedies += f", or go on with that one by `{command}` alone"
    return remedies


def _folder_config_is_of(folder: Folder, stored: Solution) -> bool:
    """Return whether the folder's `config.yaml`, with its data, is still the stored model's."""
    try:
        return load_config(folder.path).model_key == model_of(stored.key)
    except InputError:
        return False


def open_target(
    target: str, overrides: Overrides, notify: Callable[[str], None]
) -> tuple[Problem, Solution | None]:
    """Build a target's problem, and return it with its solution if the target has a usable one.

    A target is a config's path, a model's name or a result folder, and only a folder can have a
    solution. If the solution is unfinished or wrong, or the overrides change the problem, then the
    problem is built from the folder's `config.yaml`, to be solved again. `notify` is given any
    message for the user about that.
    """
    folder = one_path(target)
    if not (folder / SOLUTION).exists():
        return problem_from(target, overrides), None
    stored = load(folder)
    overrides = [("output.dir", str(folder)), *overrides]
    config = _config_keeping_solution(folder, stored, overrides, notify)
    if config is not None:
        problem = _problem_solved_by(stored, config, notify)
        if problem is not None:
            return problem, stored
    return problem_from(folder / "config.yaml", overrides), None


def _config_keeping_solution(
    folder: Path, stored: Solution, overrides: Overrides, notify: Callable[[str], None]
) -> Config | None:
    """Return the stored config with the overrides, or None if it would need a new solve."""
    if not stored.converged:
        return None
    try:
        stored_config = stored.stored_config
    except InputError as error:  # as when a data file has changed
        notify(str(error))
        return None
    try:
        config = with_settings(stored_config, overrides)
        return config if config.has_same_solution_as(stored_config) else None
    except InputError:
        if (folder / "config.yaml").exists():
            # The caller will load `config.yaml`, and report the same mistake with a line number.
            return None
        raise


def _problem_solved_by(
    stored: Solution, config: Config, notify: Callable[[str], None]
) -> Problem | None:
    """Build a config's problem. Return None if the stored solution turns out not to solve it."""
    try:
        problem = Problem.build(config)
        reason = reason_to_distrust(stored, problem)
    except InputError as error:  # the user may have mended this in the folder's `config.yaml`
        notify(str(error))
        return None
    if reason:
        notify(f"{reason}, so solving again")
        return None
    # An earlier release may have solved it, so add any warnings about the model that it lacks.
    for warning in problem.primitives.warnings:
        if warning not in stored.warnings:
            stored.summary["warnings"].append(warning)
    _update_first_date(stored, problem)
    return problem


def _update_first_date(stored: Solution, problem: Problem) -> None:
    """Have a stored summary name its first date as the config now does. No number depends on it."""
    stored.summary.pop("first_date", None)
    if problem.config.output.first_date:
        stored.summary["first_date"] = problem.config.output.first_date
