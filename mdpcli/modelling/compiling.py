"""From a `custom` model's linked formulas to the engine's `Program`.

This adds the numbers to the graph of formulas: the grids, the shocks' chains, the noises'
distributions and the parameters' values, some of which are read from files.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdpcli.engine.formulas.interpreter import Value
from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.noise import Noise
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Leaf, Program, Scope
from mdpcli.engine.markov.named_distributions import NamedDistribution, count_needed
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.markov.spacing import refine_grid
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.modelling.declared_model import DeclaredModel, grid_of
from mdpcli.modelling.iid_shocks import UNBOUNDED_COUNTS, IidShock, coarse_lognormal_warning
from mdpcli.modelling.linking import LinkedModel
from mdpcli.modelling.parameters import Varying

# Rough counts of the arrays that are made for each outcome, and for each entry of a table.
_BYTES_FOR_AN_OUTCOME = 100.0
_BYTES_FOR_AN_ENTRY = 50.0


def compile_program(
    model: DeclaredModel, linked: LinkedModel, full_search: bool
) -> tuple[Program, list[str]]:
    """Return the model's program, and any warnings about its parameters and its noise."""
    linker = linked.linker
    states = [grid.axis(name, whole=True, open_above=True) for name, grid in model.states.items()]
    shocks = [shock.axis(name) for name, shock in model.shocks.items()]
    actions = [_action_axis(model, name) for name in model.actions]
    noises = {name: _noise(linked, name, part) for name, part in model.noise.items()}
    leaves, warnings = _leaves(model, linked, [*states, *shocks, *actions])
    reward = linked.reward if model.objective == "max" else linker.node("negate", linked.reward)
    program = Program(
        linker=linker,
        feasible=linked.feasible,
        reward=reward,
        moves=[linked.moves[name] for name in model.states],
        survival=_survival(linker, linked.ends),
        series={name: linker.defined[name] for name in model.define},
        noises=noises,
        leaves=leaves,
        space=Space(*states, *shocks),
        action_axes=actions,
        dates=model.horizon or 0,
        is_plain=full_search,
    )
    for name, part in model.noise.items():
        warnings += part.warnings(name)
        if part.dist == "lognormal" and part.varying:
            warnings += _varying_lognormal_warnings(program, name)
    return _with_counts_truncated(program), list(dict.fromkeys(warnings))


def _as_numbers(linker: Linker, values: Array) -> Array:
    """Return the values, with each label replaced by its code."""
    if values.dtype.kind != "U":
        return values
    return np.array([linker.codes[label] for label in values.tolist()])


def _action_axis(model: DeclaredModel, name: str) -> Axis:
    grid, refine = grid_of(model, name)
    axis = grid.axis(name, whole=True)
    if refine == 1:
        return axis
    return replace(axis, values=refine_grid(axis.values.astype(float), refine))


def _noise(linked: LinkedModel, name: str, part: IidShock) -> Noise:
    linker = linked.linker
    draw = linker.defined[name]
    varying_keys = [argument.key for argument in linked.noise_arguments[name]]
    if varying_keys:
        fixed = {
            key: _as_numbers(linker, values)
            for key, values in part.arguments.items()
            if key not in varying_keys
        }
        return Noise(draw, part.distribution, fixed, varying_keys)

    # The distribution is the same everywhere, so its outcomes are listed once.
    size = _BYTES_FOR_AN_OUTCOME * part.count
    require_memory(size, "listing its outcomes", "use fewer", f"model.noise.{name}")
    axis = part.axis(name)
    fixed = {"values": _as_numbers(linker, axis.values), "probs": np.asarray(axis.probs)}
    return Noise(draw, NamedDistribution("listed", len(axis.values)), fixed)


def _leaves(
    model: DeclaredModel, linked: LinkedModel, axes: list[Axis]
) -> tuple[dict[str, Leaf], list[str]]:
    """Return the value of every variable and parameter, and any warnings from reading files."""
    leaves = {name: Leaf(None, (name,)) for name in model.noise}
    for axis in axes:
        leaves[axis.name] = Leaf(Value.given(_as_numbers(linked.linker, axis.values)), (axis.name,))
    points = {axis.name: axis.values for axis in axes}
    if model.horizon:
        leaves["t"] = Leaf(None, (DATE,))
        points["t"] = np.arange(model.horizon)

    warnings: list[str] = []
    for name, parameter in (linked.constants | model.parameters).items():
        if not isinstance(parameter, Varying):
            leaves[name] = Leaf(Value.given(parameter))
            continue
        values, file_warnings = parameter.load(name, points)
        warnings += file_warnings
        # Without a horizon, `t` is free to be the name of an ordinary axis.
        over = tuple(DATE if axis == "t" and model.horizon else axis for axis in parameter.over)
        leaves[name] = Leaf(Value.given(values), over)
    return leaves, warnings


def _survival(linker: Linker, ends: Node | None) -> Node | None:
    """Return the formula `1 - ends`, made NaN wherever `ends` is not a probability."""
    if ends is None:
        return None
    zero = linker.number(0)
    one = linker.number(1)
    is_probability = linker.node("and", linker.node("<=", zero, ends), linker.node("<=", ends, one))
    return linker.node("if", is_probability, linker.node("-", one, ends), linker.number(np.nan))


def _argument_values(program: Program, name: str) -> Iterator[dict[str, Array]]:
    """Yield the arguments of a noise's distribution at every state and action, date by date.

    Each is shaped (n,), and holds only the places where the arguments are allowed.
    """
    noise = program.noises[name]
    formulas = noise.draw.args[1:]
    axes = program.axes_of(*formulas)
    size = _BYTES_FOR_AN_ENTRY * program.size(axes)
    require_memory(size, "tabulating its distribution", "use smaller grids", f"model.noise.{name}")
    for date in range(program.dates if DATE in axes else 1):
        arguments = noise.arguments(Scope(program, date)(formulas))
        is_allowed = noise.distribution.allowed(arguments)
        if is_allowed.any():
            yield {
                key: np.broadcast_to(values[..., 0], is_allowed.shape)[is_allowed]
                for key, values in arguments.items()
            }


def _varying_lognormal_warnings(program: Program, name: str) -> list[str]:
    """Return a warning if a lognormal noise has too few points where it is at its widest."""
    mean_log = 0.0
    sd_log = 0.0
    for arguments in _argument_values(program, name):
        widest = arguments["sd_log"].argmax()
        if arguments["sd_log"][widest] > sd_log:
            mean_log = float(arguments["mean_log"][widest])
            sd_log = float(arguments["sd_log"][widest])
    warning = coarse_lognormal_warning(program.sizes[name], mean_log, sd_log)
    return [f"{name}: where `sd_log` is {sd_log:.3g}, {warning}"] if warning else []


def _with_counts_truncated(program: Program) -> Program:
    """Give each unbounded count that varies as many outcomes as it needs at its widest."""
    noises = dict(program.noises)
    for name, noise in program.noises.items():
        family = noise.distribution.family
        if family not in UNBOUNDED_COUNTS:
            continue
        needed = 2
        for arguments in _argument_values(program, name):
            if family == "geometric":
                needed = max(needed, count_needed(p=arguments["p"].min()))
            else:
                needed = max(needed, count_needed(mean=arguments["mean"].max()))
        (key,) = noise.keys
        require_memory(
            _BYTES_FOR_AN_OUTCOME * needed,
            f"its widest distribution has {needed:,} outcomes, which",
            f"bound `{key}` with `min` or `max`",
            f"model.noise.{name}",
        )
        noises[name] = noise._replace(distribution=NamedDistribution(family, needed))
    return replace(program, noises=noises)
