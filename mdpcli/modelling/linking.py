"""Linking a `custom` model's formulas into one graph, or listing all their mistakes.

To link a formula is to replace each name in it by what the name stands for. That needs no grid and
no file, so it is done while the config is validated. `compiling` then adds the numbers.
The engine's `Linker` does the linking, and each linked formula is a `Node` of its graph.

A *noise* is a random variable that is drawn after the decision. A key of its distribution *varies*
if it is a formula in more than constants, such as `p: 1 / (1 + stock)`. A *label* is a value that
is a word. A discount factor is *moving* if it depends on the state, the action, the noise or the
date.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mdpcli.engine.formulas.expectations import Expectations, expectations_behind
from mdpcli.engine.formulas.linking import Linker, calls_in
from mdpcli.engine.formulas.parser import EXPECT, FormulaError, Node, parse, text_of_call
from mdpcli.errors import InputError, Mistake
from mdpcli.modelling.constants import built_in_constants, constant_discount
from mdpcli.modelling.declarations import OwnGrid, Refined
from mdpcli.modelling.declared_model import (
    VARIABLE_GROUPS,
    DeclaredModel,
    conditions_of,
    continuous_actions,
    declaration_mistakes,
)
from mdpcli.modelling.iid_shocks import IidShock
from mdpcli.modelling.parameters import Varying
from mdpcli.modelling.parts import Part


class NoiseArgument(NamedTuple):
    """A formula in the distribution of a noise. A list has one of these for each entry."""

    key: str  # such as `p`
    text: str


class _Definition(NamedTuple):
    """A formula that other formulas can use by name."""

    text: str
    key: str  # where in the config to report its mistakes


class LinkedModel:
    """A model's formulas as one graph. If they have mistakes, making it raises one `InputError`.

    Attributes:
        linker: Holds the graph. `linker.defined` has the node of each definition and each noise.
        constants: The values of `beta` and `horizon`, unless the user has taken those names.
        noise_arguments: For each noise, the formulas of the keys that vary.
        feasible: The conditions that a state-action pair must meet.
        when: For each action that applies only sometimes, the condition under which it does.
        reward: The reward, as the user wrote it.
        ends: The probability of ending, or None if the model never ends.
        discount: The discount factor if it is moving, and otherwise None.
        moves: For each state, its next value.
        expectations: The uses of `expect`, as yet without values.
    """

    def __init__(self, model: DeclaredModel) -> None:
        self._model = model
        variables = [name for group in VARIABLE_GROUPS for name in getattr(model, group)]
        if model.horizon:
            variables.append("t")
        names_in_use = {*variables, *model.define}
        self.noise_arguments = {
            name: _varying_arguments(part, names_in_use) for name, part in model.noise.items()
        }
        labels = self._labels_by_variable()
        for its_labels in labels.values():
            names_in_use.update(its_labels)
        self.constants = {
            name: value
            for name, value in built_in_constants(vars(model)).items()
            if name not in names_in_use
        }

        has_moving_discount = constant_discount(vars(model)) is None
        definitions = self._definitions(names_in_use, has_moving_discount)
        # Each argument of a noise is a definition too, under a name that no user can write.
        argument_names: dict[str, list[str]] = {noise: [] for noise in model.noise}
        for noise, arguments in self.noise_arguments.items():
            for position, (key, text) in enumerate(arguments):
                name = f"{noise}.{key}.{position}"
                argument_names[noise].append(name)
                definitions[name] = _Definition(text, f"noise.{noise}.{key}")

        texts = {name: definition.text for name, definition in definitions.items()}
        self.linker = Linker(
            variables=[*variables, *self.constants],
            definitions=texts,
            labels=labels,
            distributions=argument_names,
        )
        self._mistakes = declaration_mistakes(model, labels)
        # `faults` has the error of each definition that could not be linked.
        for name, fault in self.linker.faults.items():
            if not any(name in names for names in argument_names.values()):
                self._mistakes.append(Mistake(str(fault), definitions[name].key))

        # If two noises use each other, only the first is to blame. A linker that knows nothing of
        # their distributions has no cycle there, and so can tell.
        checker = self.linker
        if self.linker.faults:
            checker = Linker([*variables, *self.constants], texts, labels)
        for noise, names in argument_names.items():
            for name in names:
                self._check_noise_argument(checker, noise, definitions[name])
        self.feasible = [self._link_before_noise("feasible", text) for text in model.feasible]
        self.when = {
            action: self._link_when(action, text) for action, text in conditions_of(model).items()
        }
        self.reward = self._link("reward", model.reward)
        self.ends = self._link("ends", model.ends) if model.ends else None
        self.discount: Node | None = None
        if has_moving_discount:
            self.discount = self._link("beta", str(model.beta))
        self.moves = {
            state: self._link_move(state, text, has_labels=state in labels)
            for state, text in model.next.items()
        }
        self.expectations = self._link_expectations()
        self._require_moves_without_expectations()
        self._require_grids_for_moving_actions()
        if self._mistakes:
            # A formula that is linked twice, such as a state's next value, reports a mistake twice.
            distinct_mistakes = dict.fromkeys(self._mistakes)
            raise InputError(distinct_mistakes)

    def _link_expectations(self) -> Expectations:
        """Link the argument of each call of `expect`, which may use any definition."""
        model = self._model
        formulas = [(f"define.{name}", text) for name, text in model.define.items()]
        formulas += [("reward", model.reward), *(("feasible", text) for text in model.feasible)]
        payoffs = {}
        keys: dict[str, str] = {}
        for key, text in formulas:
            for call in calls_in(parse(text, EXPECT)):
                name = text_of_call(call, text)
                keys.setdefault(name, key)
                try:
                    payoffs[name] = self.linker.link(text, tree=call.args[0])
                except FormulaError as error:
                    payoffs[name] = self._record_mistake(error, key)
        deciding = expectations_behind([self.reward, *self.feasible], payoffs)
        return Expectations(payoffs, keys, tuple(name for name in payoffs if name in deciding))

    def _require_moves_without_expectations(self) -> None:
        """Record a mistake wherever a definition brings `expect` into a key that cannot use it."""
        formulas = {"ends": self.ends, "beta": self.discount}
        formulas |= {f"next.{state}": move for state, move in self.moves.items()}
        formulas |= {f"actions.{action}.when": test for action, test in self.when.items()}
        formulas |= {f"noise.{name}": self.linker.defined.get(name) for name in self._model.noise}
        expectations = self.expectations
        for key, formula in formulas.items():
            if formula is not None and expectations.are_used_by(formula):
                name = min(formula.uses.intersection(expectations.payoffs))
                message = (
                    f"this uses `{name}`, through `{expectations.keys[name]}`, but only `define`, "
                    "`reward` and `feasible` may; make the next state an action, and use it there"
                )
                self._mistakes.append(Mistake(message, key))

    def _require_grids_for_moving_actions(self) -> None:
        """Record a mistake for each continuous action that affects the future, but has no grid."""
        future = [*self.moves.values(), self.ends, self.discount]
        for name, declared in self._model.actions.items():
            moves = any(formula is not None and name in formula.uses for formula in future)
            if moves and isinstance(declared, OwnGrid) and declared.is_bare_span:
                message = (
                    "this action affects the future, which is worked out at grid points; add "
                    "`size`, or use a state's grid with `grid`"
                )
                self._mistakes.append(Mistake(message, f"actions.{name}"))

    def _labels_by_variable(self) -> dict[str, Sequence[str]]:
        """Return the labels of each variable whose values are labels."""
        model = self._model
        parts: dict[str, Part | None] = {**model.states, **model.shocks}
        for name, action in model.actions.items():
            # An action that names a state has that state's values.
            if isinstance(action, str):
                parts[name] = model.states.get(action)
            elif isinstance(action, Refined):
                parts[name] = model.states.get(action.grid)
            else:
                parts[name] = action
        for name, noise in model.noise.items():
            varying_keys = [argument.key for argument in self.noise_arguments[name]]
            if "values" not in varying_keys:  # words in `values` that vary are not labels
                parts[name] = noise
        return {name: part.labels for name, part in parts.items() if part and part.labels}

    def _definitions(
        self, names_in_use: set[str], has_moving_discount: bool
    ) -> dict[str, _Definition]:
        """Return the user's definitions, and the ones that are built in.

        Those are `next_<state>` and a moving `beta`, unless the user has taken their names.
        """
        model = self._model
        definitions = {
            name: _Definition(text, f"define.{name}") for name, text in model.define.items()
        }
        for state, text in model.next.items():
            if f"next_{state}" not in names_in_use:
                definitions[f"next_{state}"] = _Definition(text, f"next.{state}")
        if has_moving_discount:
            for name in ("beta", "β"):
                if name not in names_in_use:
                    definitions[name] = _Definition(str(model.beta), "beta")
        return definitions

    def _check_noise_argument(self, linker: Linker, noise: str, argument: _Definition) -> None:
        """Record any mistake in an argument of a distribution, which may use only earlier noise."""
        noises = list(self._model.noise)
        forbidden = {noise: "is this noise itself, so its distribution cannot use it"}
        for name in noises[noises.index(noise) + 1 :]:
            forbidden[name] = (
                f"is written after `{noise}`, so `{noise}` cannot use it; reorder the noises"
            )
        try:
            linker.link(argument.text, forbidden)
        except FormulaError as error:
            self._record_mistake(error, argument.key)

    def _link_before_noise(self, key: str, text: str) -> Node:
        """Link a formula that must be known when the decision is made."""
        reason = f"is noise, drawn after the decision, so `{key}` cannot use it"
        forbidden = dict.fromkeys(self._model.noise, reason)
        return self._link(key, text, forbidden)

    def _link_when(self, action: str, text: str) -> Node:
        """Link an action's condition, which may use only what is known before that action."""
        model = self._model
        actions = list(model.actions)
        later_actions = actions[actions.index(action) + 1 :]
        forbidden = {action: "is this action itself, so its `when` cannot use it"}
        for name in continuous_actions(model):
            reason = "is continuous, so `when` cannot use it; make the cases a label action"
            forbidden.setdefault(name, reason)
        for name in later_actions:
            forbidden[name] = (
                f"is written after `{action}`, so this `when` cannot use it; reorder the actions"
            )
        for name in model.noise:
            forbidden[name] = "is noise, drawn after the decision, so `when` cannot use it"
        for name, parameter in model.parameters.items():
            if not isinstance(parameter, Varying):
                continue
            for axis in parameter.over:
                if axis == action or axis in later_actions:
                    forbidden[name] = f"varies over `{axis}`, which {forbidden[axis]}"
        return self._link(f"actions.{action}.when", text, forbidden)

    def _link(self, key: str, text: str, forbidden: Mapping[str, str] | None = None) -> Node:
        """Link a numeric formula, and record any mistake in it under the config key `key`.

        `forbidden` maps each name that the formula may not use to the reason.
        """
        try:
            return self.linker.link(text, forbidden, parse(text, EXPECT))
        except FormulaError as error:
            return self._record_mistake(error, key)

    def _link_move(self, state: str, text: str, has_labels: bool) -> Node:
        """Link the formula for a state's next value."""
        if not has_labels:
            return self._link(f"next.{state}", text)
        try:
            return self.linker.link_label(text, state)
        except FormulaError as error:
            return self._record_mistake(error, f"next.{state}")

    def _record_mistake(self, error: FormulaError, key: str) -> Node:
        """Record a mistake, and return a placeholder, so that the search for others can go on."""
        self._mistakes.append(Mistake(str(error), key))
        return self.linker.number(0)


def _varying_arguments(noise: IidShock, names_in_use: set[str]) -> list[NoiseArgument]:
    """Return the formulas in a noise's distribution that use more than the parameters."""
    formulas = {key: noise.formulas[key] for key in noise.varying}
    # `values: [a, b]` was read as a list of labels. If every word in it is the name of a variable
    # or a definition, it is a list of formulas instead.
    if noise.labels and names_in_use.issuperset(noise.labels):
        formulas["values"] = noise.labels
    arguments = []
    for key, written in formulas.items():
        texts = [written] if isinstance(written, str) else written
        arguments += [NoiseArgument(key, text) for text in texts]
    return arguments
