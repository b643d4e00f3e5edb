"""The keys of a `custom` model once each is valid, and the checks that they fit together.

A *group* is a key such as `states` or `define`, under which the user gives names. A *label* is a
variable's value that is a word, such as `employed`. Formulas write labels without quotes, so no
label may also be the name of something else. A `Mistake` is a message with the config key to blame.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

from mdpcli.errors import Mistake, suggest
from mdpcli.modelling.declarations import OwnGrid, Refined
from mdpcli.modelling.grids import Grid
from mdpcli.modelling.iid_shocks import IidShock
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.parameters import Varying

# The groups whose names are variables or parameters.
VARIABLE_GROUPS = ("parameters", "states", "shocks", "actions", "noise")
# All the groups. Names under `define` stand for formulas.
_GROUPS = (*VARIABLE_GROUPS, "define")
# These groups' names appear in results, as columns and arrays.
_REPORTED_GROUPS = ("states", "shocks", "actions", "define")
# Results already have columns or arrays with these names.
_NAMES_THAT_RESULTS_USE = (
    "action",
    "reward",
    "value",
    "policy",
    "seed",
    "path",
    "period",
    "date",
    "probability",
    "format_version",
)
# Amounts are stored as `action_<name>`, and results have `action_grid` already.
_NAMES_THAT_STORED_AMOUNTS_USE = ("grid",)


class DeclaredModel(Protocol):
    """The keys of `models.custom.Custom`. That class imports this module, so cannot be imported."""

    horizon: int | None
    beta: float | str | None
    parameters: dict[str, float | Varying]
    states: dict[str, Grid]
    shocks: dict[str, MarkovShock | IidShock]
    actions: dict[str, OwnGrid | Refined | str]
    noise: dict[str, IidShock]
    define: dict[str, str]
    feasible: list[str]
    reward: str
    ends: str | None
    next: dict[str, str]
    objective: Literal["max", "min"]


class ActionGrid(NamedTuple):
    """An action's points: those of `grid`, with each gap cut into `refine` equal parts."""

    grid: Grid
    refine: int

    @property
    def size(self) -> int:
        return (self.grid.count - 1) * self.refine + 1


def grid_of(model: DeclaredModel, action: str) -> ActionGrid:
    """Return an action's points, whether it has a grid of its own or uses a state's."""
    declared = model.actions[action]
    if isinstance(declared, Grid):
        return ActionGrid(declared, refine=1)
    if isinstance(declared, Refined):
        return ActionGrid(model.states[declared.grid], declared.refine)
    return ActionGrid(model.states[declared], refine=1)  # `declared` is the name of a state


def conditions_of(model: DeclaredModel) -> dict[str, str]:
    """Return the text of each `when`, by the name of its action."""
    return {
        name: declared.when
        for name, declared in model.actions.items()
        if not isinstance(declared, str) and declared.when is not None
    }


def continuous_actions(model: DeclaredModel) -> tuple[str, ...]:
    """Return the names of the actions that may be any amount in their range."""
    return tuple(
        name
        for name, declared in model.actions.items()
        if not isinstance(declared, str) and declared.continuous
    )


def declaration_mistakes(
    model: DeclaredModel, labels: Mapping[str, Sequence[str]]
) -> list[Mistake]:
    """Return the mistakes that can be found without reading any formula.

    `labels` gives the labels of each variable whose values are labels.
    """
    return [
        *_clashing_names(model, labels),
        *_mistaken_actions(model, labels),
        *_mistaken_continuous_actions(model, labels),
        *_mistaken_parameters(model),
        *_mistaken_states(model),
    ]


def _clashing_names(model: DeclaredModel, labels: Mapping[str, Sequence[str]]) -> Iterator[Mistake]:
    """Yield a mistake for each name or label that is already in use."""
    # For each name seen so far, the words that complete the message "it is also ...".
    first_use = {"t": "the date"} if model.horizon else {}
    # For each name seen so far, the config key that declared it.
    first_key: dict[str, str] = {}
    for group in _GROUPS:
        for name in getattr(model, group):
            key = f"{group}.{name}"
            if name in first_use:
                yield Mistake(
                    f"`{name}` is used twice: it is also {first_use[name]}; rename one", key
                )
            elif name in _NAMES_THAT_RESULTS_USE and group in _REPORTED_GROUPS:
                yield Mistake(f"results use the name `{name}`; choose another", key)
            first_use.setdefault(name, f"in `{group}`")
            first_key.setdefault(name, key)
    for name, its_labels in labels.items():
        for label in its_labels:
            if label in first_use:
                message = f"the label `{label}` is also {first_use[label]}; rename one"
                yield Mistake(message, first_key[name])


def _mistaken_actions(
    model: DeclaredModel, labels: Mapping[str, Sequence[str]]
) -> Iterator[Mistake]:
    """Yield the mistakes in actions that take their grid from a state."""
    for name, declared in model.actions.items():
        if isinstance(declared, Grid):
            continue
        state = declared.grid if isinstance(declared, Refined) else declared
        if state not in model.states:
            remedy = "give a grid"
            if model.states:
                remedy += f", or {suggest(state, model.states)}"
            yield Mistake(f"`{state}` is not a state; {remedy}", f"actions.{name}")
        elif isinstance(declared, Refined) and declared.refine > 1 and state in labels:
            yield Mistake(f"`{state}` has labels, with nothing between them", f"actions.{name}")


def _mistaken_continuous_actions(
    model: DeclaredModel, labels: Mapping[str, Sequence[str]]
) -> Iterator[Mistake]:
    for name in continuous_actions(model):
        key = f"actions.{name}"
        declared = model.actions[name]
        if isinstance(declared, Refined) and declared.grid not in model.states:
            continue  # that has been reported
        if name in labels:
            yield Mistake("labels have nothing between them; delete `continuous`", key)
        elif grid_of(model, name).size < 2:
            yield Mistake(
                "a continuous action needs a range; widen it, or delete `continuous`", key
            )
        if name in _NAMES_THAT_STORED_AMOUNTS_USE:
            yield Mistake(f"results use the name `action_{name}`; choose another name", key)


def _mistaken_parameters(model: DeclaredModel) -> Iterator[Mistake]:
    """Yield a mistake wherever an array parameter is said to vary `over` an unknown name."""
    axes = [*model.states, *model.shocks, *model.actions]
    if model.horizon:
        axes.append("t")
    for name, parameter in model.parameters.items():
        if not isinstance(parameter, Varying):
            continue
        for axis in parameter.over:
            if axis in continuous_actions(model):
                message = f"`{axis}` is continuous, so no list can give a value at each amount; "
                message += "write a formula under `define`"
            elif axis in axes:
                continue
            elif axis == "t":
                message = "values by date need a `horizon`; add one, or say what they are `over`"
            else:
                message = f"`{axis}` is not a state, a shock or an action; {suggest(axis, axes)}"
            yield Mistake(message, f"parameters.{name}")


def _mistaken_states(model: DeclaredModel) -> Iterator[Mistake]:
    """Yield mistakes unless `states` and `next` match, and there is a state or a shock."""
    for name in model.next:
        if name not in model.states:
            remedy = suggest(name, model.states) if model.states else "add it to `states`"
            yield Mistake(f"`{name}` is not a state; {remedy}", f"next.{name}")
    for name in model.states:
        if name not in model.next:
            yield Mistake(f"the state `{name}` has no formula here; add one", "next")
    if not model.states and not model.shocks:
        yield Mistake("is missing; give a state, or at least a shock", "states")
