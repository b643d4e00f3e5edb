"""A policy from a result folder, an array file, or a table such as `--csv` writes."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError, quoted
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import own_series
from mdpcli.problems.stored_values import view_of
from mdpcli.reading.arrays import read_array, read_npz
from mdpcli.reading.cells import Labels
from mdpcli.reading.headers import header_key
from mdpcli.reading.sheets import Column, Sheet, read_sheet
from mdpcli.reading.tables.labels import find_labels, places_among
from mdpcli.results.solution import Solution, load


def _places(ours: Array, theirs: Array, name: str) -> Array:
    """Where each of our points is among theirs, which must be the same points."""
    if ours.shape == theirs.shape:
        if "U" in (ours.dtype.kind, theirs.dtype.kind):
            places = places_among(ours, theirs)
            if np.array_equal(np.sort(places), np.arange(len(ours))):
                return places
        elif np.allclose(ours, theirs, rtol=1e-9, atol=1e-15 * np.abs(ours).max()):
            return np.arange(len(ours))
    raise InputError(
        f"its `{name}` differs from this model's; solve it on the same grids", "policy"
    )


class DatedPolicy(NamedTuple):
    """One date at a time, as all of them together may be too large."""

    dates: int
    at: Callable[[int], Array]


def policy_of(solution: Solution, problem: Problem) -> Array | DatedPolicy:
    if "policy" in solution:
        return _matched(solution.arrays, problem)
    theirs = solution.problem
    axes = {
        "axes": np.array(theirs.space.names),
        **{f"grid_{a.name}": a.values for a in theirs.space.axes},
    }

    def at(date: int) -> Array:
        view = view_of(theirs, solution.arrays, date)
        found = {
            "policy": view.policy,
            "action": view.amounts,
            "choice_probabilities": view.probabilities,
        }
        arrays = {name: array for name, array in found.items() if array is not None}
        return _matched({**axes, **arrays, "action_grid": solution.action_grid}, problem)

    horizon = theirs.config.model.horizon
    return DatedPolicy(horizon, at) if horizon else at(0)


def _matched(arrays: Mapping[str, Array], problem: Problem) -> Array:
    """Shocks may take other values than they did there, and labels may come in another order."""
    space = problem.space
    if (names := tuple(arrays["axes"].tolist())) != space.names:
        raise InputError(f"its axes are {', '.join(names)}, not {', '.join(space.names)}", "policy")
    kind = problem.choice_name if problem.choice_name in arrays else "policy"
    choice, lead = arrays[kind], arrays["policy"].ndim - len(names)
    for dimension, axis in enumerate(space.axes, lead):
        if not axis.is_shock:
            name = f"grid_{axis.name}"
            choice = choice.take(_places(axis.values, arrays[name], name), dimension)
    actions = _places(problem.primitives.actions.values, arrays["action_grid"], "action_grid")
    if kind == "policy":  # -1 marks dead ends, and the dates that are not solved yet
        return np.where(choice < 0, choice, np.argsort(actions)[choice])
    return choice if kind == "action" else choice.take(actions, -1)


class _PolicySheet:
    def __init__(self, problem: Problem, path: Path) -> None:
        self._problem, self._file = problem, str(path)
        primitives, names = problem.primitives, problem.space.names
        self._labels = {axis.name: Labels() for axis in problem.space.axes if not axis.is_numeric}
        parts = {"action": primitives.actions.values} | {
            f"action_{n}": v for n, v in primitives.components.items()
        }
        self._labels |= {
            name: Labels() for name, values in parts.items() if values.dtype.kind == "U"
        }
        optional = {
            "action": (primitives.actions.name,),
            "policy": (),
            **({"date": ("t",)} if problem.config.model.horizon else {}),
        }
        optional |= {f"action_{name}": (name,) for name in primitives.components}
        short: dict[str, tuple[str, ...]] = {name: (f"{name}_index",) for name in names}
        short["policy"] = ("action_index",)
        if len(names) == 1:
            short[names[0]] += ("state_index",)
        if names == ("state",):
            short |= {"state": ("state_index", "s", "idstate"), "action": ("a", "idaction")}
        wanted = {
            name: Column(aliases, self._labels.get(name), name in names, short.get(name, ()))
            for name, aliases in (dict.fromkeys(names, ()) | optional).items()
        }
        ours = "value", "choice_probability", *own_series(problem)
        code_page = getattr(problem.config.model, "encoding", None)
        self.sheet: Sheet = read_sheet(path, wanted, code_page, ours)

    def _fail(self, message: str, column: str | None, row: int) -> InputError:
        return InputError(message, column, self._file, int(self.sheet.lines[row]))

    def _indices(self, column: str, axis: Axis) -> Array:
        """A spreadsheet rounds numbers, so one near a grid point is that point."""
        given, heading = self.sheet.columns[column], header_key(self.sheet.headings[column])
        among = f"this model's values of {axis.name}"
        if column == "policy" or (
            heading in ("stateindex", header_key(f"{column}_index"))
            and heading != header_key(column)
        ):
            axis = Axis(axis.name, np.arange(len(axis.values)))
            among = f"the indices of {axis.name}, which run from 0 to {len(axis.values) - 1}"
        if labels := self._labels.get(column):
            found = find_labels(labels.spellings(), axis.values)[given]
            given = np.array(labels.spellings())[given]
        else:
            order = np.argsort(axis.values, kind="stable")
            grid = axis.values[order]
            place = np.searchsorted((grid[1:] + grid[:-1]) / 2, given)
            gaps = (
                np.diff(grid, prepend=np.inf, append=np.inf)
                if len(grid) > 1
                else np.full(2, 0.01 * abs(grid[0]))
            )
            spacing = np.minimum(np.abs(gaps[:-1]), np.abs(gaps[1:]))[place]
            near = np.abs(given - grid[place]) <= 0.05 * spacing * (grid.dtype.kind == "f")
            found = np.where(near, order[place], -1)
        if (found < 0).any():
            row = int((found < 0).argmax())
            raise self._fail(f"{quoted(given[row])} is not among {among}", column, row)
        return found

    def _choices(self) -> Array:
        primitives, columns = self._problem.primitives, self.sheet.columns
        readings = {}
        if primitives.components and all(
            f"action_{name}" in columns for name in primitives.components
        ):
            axes = [
                Axis(name, np.array(list(dict.fromkeys(values.tolist()))))
                for name, values in primitives.components.items()
            ]
            parts = tuple(self._indices(f"action_{axis.name}", axis) for axis in axes)
            readings[f"action_{axes[0].name}"] = np.ravel_multi_index(
                parts, [len(axis.values) for axis in axes]
            )
        if "action" in columns:
            if self._problem.is_continuous:
                return columns["action"]
            readings["action"] = self._indices("action", primitives.actions)
        if "policy" in columns:
            readings["policy"] = self._indices("policy", primitives.actions)
        if not readings:
            raise InputError(
                "no column is headed `action` (values) or `policy` (indices)", file=self._file
            )
        (used, choices), *others = readings.items()
        for name, other in others:
            if (other != choices).any():
                line = self.sheet.lines[(other != choices).argmax()]
                self.sheet.warnings.append(
                    f"`{name}` disagrees with `{used}`, first on line {line}; `{used}` was used"
                )
        return np.asarray(choices)

    def policy(self) -> Array:
        axes = list(self._problem.space.axes)
        if "date" in self.sheet.columns:
            axes.insert(0, Axis("date", np.arange(self._problem.config.model.horizon or 0)))
        shape = [len(axis.values) for axis in axes]
        places = np.ravel_multi_index(tuple(self._indices(axis.name, axis) for axis in axes), shape)
        counts, choices = np.bincount(places, minlength=np.prod(shape)), self._choices()
        if (counts != 1).any():
            at = int(counts.argmax() if counts.max() > 1 else counts.argmin())
            state = ", ".join(
                f"{a.name} {a.label(int(i))}"
                for a, i in zip(axes, np.unravel_index(at, shape), strict=True)
            )
            if counts[at]:
                raise self._fail(
                    f"{state} is listed twice; keep one", None, np.flatnonzero(places == at)[1]
                )
            raise InputError(
                f"{state} has no row; a policy needs an action at every state", file=self._file
            )
        return np.asarray(choices[np.argsort(places)].reshape(shape))


def read_policy(problem: Problem, path: Path) -> tuple[Array | DatedPolicy, list[str]]:
    """The policy as `policy_operator_from` takes it, perhaps by date, and any warnings."""
    suffix = path.suffix.lower()
    if path.is_dir() or (suffix == ".npz" and read_npz(path, {"format_version"})):
        return policy_of(load(path), problem), []
    if suffix in (".npy", ".npz"):
        return read_array(path, "policy"), []
    reader = _PolicySheet(problem, path)
    return reader.policy(), reader.sheet.warnings
