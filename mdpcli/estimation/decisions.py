"""Observed decisions in the model's terms: a date, a state and an action for each row."""

import numpy as np

from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.engine.markov.space import Axis
from mdpcli.engine.runtime import Array
from mdpcli.estimation.columns import Block, Columns, Role
from mdpcli.estimation.panel import Panel, read_panel
from mdpcli.problems.problem import Problem
from mdpcli.reading.observations import Source

_ROUNDING = 1e-4  # of a step; a value that moves less than this was on its point


def _role(axis: Axis, *aliases: str) -> Role:
    labels = () if axis.is_numeric else axis.values.tolist()
    return Role(aliases, labels, len(axis.values) > 1)


def action_axes(problem: Problem) -> list[Axis]:
    """Those whose product the actions are."""
    parts = problem.primitives.components
    if len(parts) < 2:
        return [problem.primitives.actions]
    return [Axis(name, np.array(list(dict.fromkeys(x.tolist())))) for name, x in parts.items()]


def _steps(points: Array) -> Array:
    return np.diff(points) if len(points) > 1 else np.asarray(1e-9 * (1 + np.abs(points)))


def beyond(axis: Axis, x: Array) -> Array:
    """Whether each is more than half a step outside the axis."""
    steps = _steps(points := np.sort(1.0 * axis.values))
    return np.asarray(~((x >= points[0] - steps[0] / 2) & (x <= points[-1] + steps[-1] / 2)))


class _Encoder:
    def __init__(self, problem: Problem, source: Source) -> None:
        self._problem, self._source, self._parts = problem, source, action_axes(problem)
        self.moved: dict[str, float] = {}  # the most, for each axis
        self.roles = {axis.name: _role(axis) for axis in problem.space.axes}
        if len(self._parts) > 1:
            self.roles |= {axis.name: _role(axis) for axis in self._parts}
        else:
            self.roles["action"] = _role(self._parts[0], self._parts[0].name)

    def _refuse(self, block: Block, wrong: Array, role: str, fault: str) -> None:
        if (wrong := wrong & block.counts).any():
            row, count = wrong.argmax(), np.count_nonzero(wrong)
            others = f" (and {count - 1:,} more nearby)" * bool(count > 1)
            message = f"{role} {block.values[role][row]:g} {fault}{others}"
            raise self._source.error(message, int(block.lines[row]))

    def _places(self, block: Block, role: str, axis: Axis) -> Array:
        """-1 where there is none."""
        if role not in block.values:
            return np.zeros(len(block.lines), int)
        if not axis.is_numeric:
            return block.values[role].astype(int)
        order, x = np.argsort(axis.values), block.values[role]
        points = 1.0 * axis.values[order]
        steps, is_beyond = _steps(points), beyond(axis, x)
        fault = f"is beyond the model's grid, {points[0]:g} to {points[-1]:g}"
        self._refuse(block, is_beyond, role, f"{fault}; widen it, or leave the row out by `where`")
        nearest = np.searchsorted((points[1:] + points[:-1]) / 2, x)
        gaps = np.where(block.counts, np.abs(x - points[nearest]), 0)
        own_step = steps[np.minimum(nearest, len(steps) - 1)]
        if (gaps > _ROUNDING * own_step + 1e-6 * np.abs(points[nearest])).any():
            self.moved[role] = max(self.moved.get(role, 0), float(gaps.max()))
        return np.where(is_beyond, -1, order[nearest])

    def __call__(self, block: Block) -> dict[str, Array]:
        space, horizon = self._problem.space, self._problem.config.model.horizon
        states = [self._places(block, axis.name, axis) for axis in space.axes]
        roles = [axis.name for axis in self._parts] if len(self._parts) > 1 else ["action"]
        parts = [self._places(block, *pair) for pair in zip(roles, self._parts, strict=True)]
        is_usable, date = np.min([*states, *parts], axis=0) >= 0, np.zeros(len(block.lines))
        if horizon:
            date = block.values["period"]
            is_date = (date >= 0) & (date < horizon) & (date == np.floor(date))
            self._refuse(block, ~is_date, "period", f"is not a date from 0 to {horizon - 1}")
            is_usable &= is_date
        sizes = [len(axis.values) for axis in self._parts]
        return {
            "date": np.where(is_usable, date, np.nan),
            "state": space.state_at([np.maximum(index, 0) for index in states]),
            "action": np.ravel_multi_index(tuple(parts), sizes, "clip"),
        }


def read_decisions(problem: Problem, settings: EstimateSettings, source: Source) -> Panel:
    encoder, links = _Encoder(problem, source), settings.likelihood == "full"
    by_id, roles = (
        settings.standard_errors == "clustered" or bool(settings.draws),
        dict(encoder.roles),
    )
    if links or problem.config.model.horizon:
        roles["period"] = Role(("date", "t"))
    if links or by_id:
        roles["id"] = Role(("path",), is_required=by_id)
    panel = read_panel(Columns(source, settings, roles), encoder, links, by_id)
    moved = [
        f"{role} was moved to the nearest grid point, by as much as {most:.3g}"
        for role, most in encoder.moved.items()
    ]
    return panel._replace(warnings=panel.warnings + moved)
