"""Linking a `custom` model's formulas into one graph, or listing all their mistakes.

To link a formula is to replace each name in it by what the name stands for. That needs no grid and
no file, so it is done while the config is validated. `compiling` then adds the numbers.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mdpcli.engine.formulas.linking import Linker
from mdpcli.engine.formulas.parser import FormulaError, Node
from mdpcli.errors import InputError, Mistake
from mdpcli.modelling.constants import built_in_constants, constant_discount
from mdpcli.modelling.declared_model import VARIABLE_GROUPS, DeclaredModel, declaration_mistakes
from mdpcli.modelling.iid_shocks import IidShock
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
    """A model's formulas as one graph. Making it raises `InputError` with all their mistakes."""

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
        self.linker = Linker([*variables, *self.constants], texts, labels, argument_names)
        self._mistakes = declaration_mistakes(model, labels)
        for name, fault in self.linker.faults.items():
            self._mistakes.append(Mistake(str(fault), definitions[name].key))

        for names in argument_names.values():
            for name in names:
                if name not in self.linker.faults:
                    self._check_noise_argument(definitions[name])
        self.feasible = [self._link_before_noise("feasible", text) for text in model.feasible]
        self.reward = self._link("reward", model.reward)
        self.ends = self._link("ends", model.ends) if model.ends else None
        self.discount: Node | None = None
        if has_moving_discount:
            self.discount = self._link_before_noise("beta", str(model.beta))
        self.moves = {
            state: self._link_move(state, text, has_labels=state in labels)
            for state, text in model.next.items()
        }
        if self._mistakes:
            raise InputError(dict.fromkeys(self._mistakes))

    def _labels_by_variable(self) -> dict[str, Sequence[str]]:
        """Return the labels of each variable whose values are labels."""
        model = self._model
        parts: dict[str, Part | None] = {**model.states, **model.shocks}
        for name, action in model.actions.items():
            parts[name] = model.states.get(action) if isinstance(action, str) else action
        for name, noise in model.noise.items():
            if not any(argument.key == "values" for argument in self.noise_arguments[name]):
                parts[name] = noise
        return {name: part.labels for name, part in parts.items() if part and part.labels}

    def _definitions(
        self, names_in_use: set[str], has_moving_discount: bool
    ) -> dict[str, _Definition]:
        """Return the user's definitions, and `next_<state>` and `beta` where those are free."""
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

    def _check_noise_argument(self, argument: _Definition) -> None:
        reason = "is noise, which a distribution cannot use; combine them in `define`"
        self._link(argument.key, argument.text, dict.fromkeys(self._model.noise, reason))

    def _link_before_noise(self, key: str, text: str) -> Node:
        """Link a formula that must be known when the decision is made."""
        reason = f"is noise, drawn after the decision, so `{key}` cannot use it"
        return self._link(key, text, dict.fromkeys(self._model.noise, reason))

    def _link(self, key: str, text: str, forbidden: Mapping[str, str] | None = None) -> Node:
        """Link a formula for a number. `forbidden` has a reason for each name it may not use."""
        try:
            return self.linker.link(text, forbidden)
        except FormulaError as error:
            return self._record_mistake(error, key)

    def _link_move(self, state: str, text: str, has_labels: bool) -> Node:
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
    # Plain words were read as labels. If all of them are variables, they are formulas after all.
    if noise.labels and names_in_use.issuperset(noise.labels):
        formulas["values"] = noise.labels
    arguments = []
    for key, written in formulas.items():
        texts = [written] if isinstance(written, str) else written
        arguments += [NoiseArgument(key, text) for text in texts]
    return arguments
