"""From a `custom` model's linked formulas to the engine's `Program`.

The *linked* formulas are one graph of `Node`s, built by a `Linker`, in which every name has been
resolved. A `Program` is that graph together with its numbers: the grids, the shocks' chains, the
noises' distributions and the parameters' values, some of which are read from files.

An *axis* is a state, a shock or an action, with the values that it takes. A *noise* is a random
variable that is drawn after the decision. An argument of its distribution *varies* if it is a
formula in more than constants, such as `p: 1 / (1 + stock)`. A *label* is a value that is a word.
Formulas compute with floats, so each label has a number, its *code*.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdpcli.engine.formulas.expected_values import expectation_in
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
from mdpcli.modelling.conditional_actions import applies_or_is_first_point
from mdpcli.modelling.declared_model import DeclaredModel, continuous_actions, grid_of
from mdpcli.modelling.foresight import zero_expectations
from mdpcli.modelling.iid_shocks import IidShock, coarse_lognormal_warning
from mdpcli.modelling.linking import LinkedModel
from mdpcli.modelling.parameters import Varying

# A rough figure for the memory that it takes to list one outcome of a noise.
_BYTES_FOR_AN_OUTCOME = 100.0
# A rough figure for the memory that it takes to evaluate a noise's arguments at one point.
_BYTES_FOR_AN_ENTRY = 50.0


def compile_program(
    model: DeclaredModel, linked: LinkedModel, full_search: bool
) -> tuple[Program, list[str]]:
    """Return the model's program, and any warnings about its parameters and its noise.

    With `full_search`, the program takes no shortcuts when it is solved.
    """
    linker = linked.linker
    # `whole` keeps a range such as 0..40 as integers. `open_above` says that the top of the grid
    # is only a cut-off, unless the grid itself says otherwise.
    states = [grid.axis(name, whole=True, open_above=True) for name, grid in model.states.items()]
    shocks = [shock.axis(name) for name, shock in model.shocks.items()]
    actions = [_action_axis(model, name) for name in model.actions]
    noises = {name: _noise(linked, name, part) for name, part in model.noise.items()}
    leaves, warnings = _leaves(model, linked, [*states, *shocks, *actions])
    feasible = list(linked.feasible)
    for action in actions:
        if action.name in linked.when:
            feasible.append(applies_or_is_first_point(linker, action, linked.when[action.name]))
    # The engine always maximises, so a cost is negated.
    reward = linked.reward if model.objective == "max" else linker.node("negate", linked.reward)
    program = Program(
        linker=linker,
        feasible=feasible,
        reward=reward,
        moves=[linked.moves[name] for name in model.states],  # each state's next value
        survival=_survival(linker, linked.ends),
        series={name: linker.defined[name] for name in model.define},
        noises=noises,
        leaves=leaves,
        space=Space(*states, *shocks),
        action_axes=actions,
        dates=model.horizon or 0,
        is_plain=full_search,
        continuous=continuous_actions(model),
        expectations=linked.expectations,
    )
    if linked.expectations.payoffs:
        expectations = replace(linked.expectations, values=zero_expectations(program))
        program = replace(program, expectations=expectations, expectation_in=expectation_in)
    for name, part in model.noise.items():
        # A noise is sized after the earlier ones, since its arguments may use their outcomes.
        if part.varying and part.is_sized_by_arguments:
            program = _with_enough_outcomes(program, name)
        warnings += part.warnings(name)
        if part.dist == "lognormal" and part.varying and not part.round:
            warnings += _varying_lognormal_warnings(program, name)
    distinct_warnings = list(dict.fromkeys(warnings))
    return program, distinct_warnings


def _as_numbers(linker: Linker, values: Array) -> Array:
    """Return the values, with each label replaced by its code."""
    has_labels = values.dtype.kind == "U"
    if not has_labels:
        return values
    return np.array([linker.codes[label] for label in values.tolist()])


def _action_axis(model: DeclaredModel, name: str) -> Axis:
    """Return an action's axis, with each gap in its grid cut into `refine` equal parts."""
    grid, refine = grid_of(model, name)
    axis = grid.axis(name, whole=True)
    if refine == 1 and name not in continuous_actions(model):
        return axis
    points = axis.values.astype(float)
    return replace(axis, values=points if refine == 1 else refine_grid(points, refine))


def _noise(linked: LinkedModel, name: str, part: IidShock) -> Noise:
    """Return the engine's form of the noise that the config declares as `part`."""
    linker = linked.linker
    draw = linker.defined[name]  # the node that stands for the noise's value in formulas
    varying_keys = [argument.key for argument in linked.noise_arguments[name]]
    if varying_keys:
        fixed = {
            key: _as_numbers(linker, values)
            for key, values in part.arguments.items()
            if key not in varying_keys
        }
        distribution = part.distribution
        if part.is_sized_by_arguments:  # `_with_enough_outcomes` does that once there is a program
            distribution = distribution._replace(size=1)
        return Noise(draw, distribution, fixed, varying_keys)

    # No argument varies, so the distribution is the same everywhere. Its outcomes are listed once.
    size = _BYTES_FOR_AN_OUTCOME * part.count
    require_memory(size, "listing its outcomes", "use fewer", f"model.noise.{name}")
    axis = part.axis(name)
    fixed = {"values": _as_numbers(linker, axis.values), "probs": np.asarray(axis.probs)}
    return Noise(draw, NamedDistribution("listed", len(axis.values)), fixed)


def _leaves(
    model: DeclaredModel, linked: LinkedModel, axes: list[Axis]
) -> tuple[dict[str, Leaf], list[str]]:
    """Return a `Leaf` for every variable and parameter, and any warnings from reading files.

    A leaf of the graph is an array, with the name of the axis along each dimension. `Value.given`
    pairs an array with its rounding error. A leaf whose value is None stands for its own index:
    the number of a noise's outcome, or the date.
    """
    leaves = {name: Leaf(value=None, axes=(name,)) for name in model.noise}
    for axis in axes:
        numbers = _as_numbers(linked.linker, axis.values)
        leaves[axis.name] = Leaf(value=Value.given(numbers), axes=(axis.name,))
    points = {axis.name: axis.values for axis in axes}
    if model.horizon:
        leaves["t"] = Leaf(value=None, axes=(DATE,))
        points["t"] = np.arange(model.horizon)

    warnings: list[str] = []
    for name, parameter in (linked.constants | model.parameters).items():
        if not isinstance(parameter, Varying):  # a single number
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
    is_at_least_zero = linker.node("<=", zero, ends)
    is_at_most_one = linker.node("<=", ends, one)
    is_probability = linker.node("and", is_at_least_zero, is_at_most_one)
    survival = linker.node("-", one, ends)
    return linker.node("if", is_probability, survival, linker.number(np.nan))


def _argument_values(program: Program, name: str) -> Iterator[dict[str, Array]]:
    """Yield the arguments of a noise's distribution at every state and action, date by date.

    Each argument is an array shaped (n,), which also covers the possible outcomes of earlier noise.
    Points at which any argument is invalid, such as a negative standard deviation, are left out.
    """
    noise = program.noises[name]
    axes = program.axes_of(*noise.formulas).difference(program.noises)
    size = _BYTES_FOR_AN_ENTRY * program.size(axes)
    require_memory(size, "tabulating its distribution", "use smaller grids", f"model.noise.{name}")
    date_count = program.dates if DATE in axes else 1
    for date in range(date_count):
        arguments, _ = Scope(program, date).arguments_of(noise)
        is_allowed = noise.distribution.allowed(arguments)
        if is_allowed.any():
            # The last dimension is for the entries of a list. Here each argument is one number.
            yield {
                key: np.broadcast_to(values[..., 0], is_allowed.shape)[is_allowed]
                for key, values in arguments.items()
            }


def _varying_lognormal_warnings(program: Program, name: str) -> list[str]:
    """Return a warning if a lognormal noise has too few points where its `sd_log` is largest."""
    mean_log = 0.0
    sd_log = 0.0
    for arguments in _argument_values(program, name):
        widest = arguments["sd_log"].argmax()
        if arguments["sd_log"][widest] > sd_log:
            mean_log = float(arguments["mean_log"][widest])
            sd_log = float(arguments["sd_log"][widest])
    warning = coarse_lognormal_warning(program.sizes[name], mean_log, sd_log)
    return [f"{name}: where `sd_log` is {sd_log:.3g}, {warning}"] if warning else []


def _with_enough_outcomes(program: Program, name: str) -> Program:
    """Set the number of outcomes of a count or a rounded noise whose arguments vary.

    It gets enough outcomes to leave a negligible tail at the point where it is widest.
    """
    noise = program.noises[name]
    family, _, is_rounded = noise.distribution
    needed = 2  # the fewest outcomes that it may have
    for arguments in _argument_values(program, name):
        needed = max(needed, count_needed(family, arguments, is_rounded))
    keys = " and ".join(f"`{key}`" for key in noise.keys)
    require_memory(
        _BYTES_FOR_AN_OUTCOME * needed,
        f"its widest distribution has {needed:,} outcomes, which",
        f"bound {keys} with `min` or `max`",
        f"model.noise.{name}",
    )
    noise = noise._replace(distribution=noise.distribution._replace(size=needed))
    return replace(program, noises={**program.noises, name: noise})
