"""The *series* of a `custom` model: its reward and its definitions, at state-action pairs.

A `Program` holds the model's formulas, each of which is a `Node`. `program.series` has those under
`define`. A `Scope` evaluates formulas at one date, either at given pairs or at all pairs, and
`scope.number(formula)` is the resulting array.

*Noise* is drawn after the decision, so a formula that uses it is random even at a given pair.
`program.averaged(formula)` is the formula for its mean over the noise. A *label* is a value that is
a word, which formulas hold as a number, its *code*. *Mass* is probability. `sign` is -1 if the user
minimises a cost, which the program holds as a negative reward, and otherwise 1.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import cast

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.outcomes import joint_outcomes, marginal_outcomes
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, FixedAction, Program, Scope
from mdpcli.engine.formulas.sampling import Steps, sample_formulas
from mdpcli.engine.formulas.simplifying import simplified
from mdpcli.engine.formulas.tabulation import Table
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import NoiseOutcomes, Pairs, Places, WeightedValues

# With fewer states, building a table costs more than evaluating the formulas at every pair.
_MIN_STATES_TO_TALLY = 10_000
# A table must be this many times smaller than the state space to be worth building.
_MIN_SAVING_TO_TALLY = 4
# With at most this many actions, each gets a table of its own.
_MAX_ACTIONS_TABULATED_APART = 32


def _as_reported(program: Program, formula: Node, numbers: Array) -> Array:
    """Return a formula's values, as words if they are the codes of labels."""
    if not program.linker.labels_of(formula):
        return numbers
    labels = np.array(list(program.linker.codes))  # a label's code is its position here
    return np.asarray(labels[numbers.astype(int)])


def _signed(sign: int, rewards: Array) -> Array:
    """Return rewards as the user wrote them. The program holds a cost as its negative."""
    return rewards if sign > 0 else 0.0 - rewards  # `-rewards` would turn 0.0 into -0.0


def definitions_with_a_mean(program: Program) -> dict[str, Node]:
    """Return the definitions, except any that is a random label, since labels have no mean."""
    definitions = {}
    for name, formula in program.series.items():
        uses_noise = not formula.uses.isdisjoint(program.noises)
        is_random_label = uses_noise and bool(program.linker.labels_of(formula))
        if not is_random_label:
            definitions[name] = formula
    return definitions


def mean_definitions(program: Program, places: Places, date: int) -> dict[str, Array]:
    """Return each definition at some pairs, averaged over any noise that it uses."""
    indices_by_axis = program.places(places.indices, places.policy)
    scope = Scope(program, date, indices_by_axis)
    means = {}
    for name, formula in definitions_with_a_mean(program).items():
        numbers = scope.number(program.averaged(formula))
        means[name] = _as_reported(program, formula, numbers)
    return means


def tally_means(
    program: Program, sign: int, pairs: Pairs, mass: Array, date: int
) -> dict[str, WeightedValues] | None:
    """Return the distribution of the reward and the definitions, each averaged over the noise.

    This is a shortcut for models with IID shocks. A formula's `Table` has an entry for each
    combination of only the variables that the formula needs. A formula seldom needs all the shocks,
    so many pairs share an entry, and their mass can be added up by entry, or *tallied*. Return
    None if that would save no work.
    """
    shocks = program.space.shocks
    has_iid_shocks = len(shocks.draw_probabilities) > 1
    if program.continuous or not has_iid_shocks or program.space.size < _MIN_STATES_TO_TALLY:
        return None
    formulas = {"reward": program.reward, **definitions_with_a_mean(program)}
    tables = {}
    for name, formula in formulas.items():
        table = _table_of_means(program, date, formula)
        if table is None:
            return None
        tables[name] = table

    tallies = {}
    for name, table in tables.items():
        mass_by_entry = np.bincount(table.positions(shocks.points, *pairs), mass)
        entries = np.flatnonzero(mass_by_entry > 0)
        values = sign * table.data[entries] if name == "reward" else table.data[entries]
        values = _as_reported(program, formulas[name], values)
        tallies[name] = WeightedValues(values, mass_by_entry[entries])
    return tallies


def _table_of_means(program: Program, date: int, formula: Node) -> Table | None:
    """Return the table of a formula's mean, or None if it would be too large to save work."""
    cache_key = (Table, formula)
    if cache_key in program.cache:
        return cast(Table | None, program.cache[cache_key])

    # Under one action a formula often needs fewer shocks than it does under all of them together.
    parts = [replace(program, reward=formula)]
    is_by_action = program.actions <= _MAX_ACTIONS_TABULATED_APART and not program.is_plain
    if is_by_action:
        for action in program.layout.choices:
            values = [FixedAction(np.array(index)) for index in range(program.sizes[action])]
            parts = [part.fixing(action, value) for part in parts for value in values]
        parts = [simplified(part) for part in parts]

    points = program.layout.points
    entries = sum(part.size(part.axes_of(part.mean_reward).union(points)) for part in parts)
    table = None
    # `MAX_INTERPRETED_ENTRIES` is the largest table that NumPy is allowed to evaluate.
    if entries <= min(budget.MAX_INTERPRETED_ENTRIES, program.space.size / _MIN_SAVING_TO_TALLY):
        layout = program.layout._replace(choices=()) if is_by_action else program.layout
        means = [Scope(part, date).number(part.mean_reward) for part in parts]
        tables = [Table.of(program, layout, mean, by_point=True) for mean in means]
        table = Table.side_by_side(tables) if is_by_action else tables[0]
    if DATE not in program.axes_of(formula):
        program.cache[cache_key] = table  # it is the same at every date
    return table


def formula_noise(program: Program, sign: int) -> "FormulaNoise | None":
    """Return the series that use noise, or None if there are none."""
    noise = FormulaNoise(program, sign)
    return noise if noise.series else None


class FormulaNoise:
    """The distributions of the series that use noise. This implements `primitives.Noise`.

    A method that takes `max_outcomes` raises `TooLarge` rather than list more outcomes than that.
    """

    def __init__(self, program: Program, sign: int) -> None:
        # `replace` with no changes makes a copy without the tables that solving has cached. A
        # transition path keeps one `FormulaNoise` for every date, so each must be small.
        self._program = replace(program)
        self._sign = sign
        every_formula = {"reward": program.reward, **program.series}
        self._formulas = {
            name: formula
            for name, formula in every_formula.items()
            if not formula.uses.isdisjoint(program.noises)
        }

    @property
    def series(self) -> dict[str, list[str]]:
        """The name of each series that uses noise, with its labels, or [] if it is numeric."""
        labels_of = self._program.linker.labels_of
        return {name: sorted(labels_of(formula)) for name, formula in self._formulas.items()}

    def distribution(
        self, name: str, pairs: Pairs, mass: Array, date: int, max_outcomes: float
    ) -> WeightedValues:
        """Return the exact distribution of one series, given the mass on each pair."""
        scope = self._scope(pairs, date)
        values, weights = marginal_outcomes(scope, self._formulas[name], mass, max_outcomes)
        return WeightedValues(self._as_reported(name, values), weights)

    def outcomes(
        self, names: Collection[str], pairs: Pairs, date: int, with_moves: bool, max_outcomes: float
    ) -> NoiseOutcomes:
        """Return a row for each pair and each joint outcome of these series at that pair.

        If `with_moves`, also return the probability of each post-decision state given each row.
        """
        formulas = [self._formulas[name] for name in names]
        scope = self._scope(pairs, date)
        joint = joint_outcomes(scope, formulas, len(pairs.states), with_moves, max_outcomes)
        columns = {
            name: self._as_reported(name, values)
            for name, values in zip(names, joint.values, strict=True)
        }
        moves = joint.moves
        if moves is not None:
            # These lead to grid points. A post-decision state also has the row's Markov shocks.
            state_of_row = pairs.states[joint.pairs]
            moves = self._program.space.shocks.to_post_states(state_of_row, moves)
        return NoiseOutcomes(joint.pairs, joint.probabilities, columns, moves)

    def sample(self, steps: Steps, seed: int) -> dict[str, Array]:
        """Return a random value of every series at each step (period) of some simulated paths."""
        sampled = sample_formulas(self._program, list(self._formulas.values()), steps, seed)
        return {
            name: self._as_reported(name, values)
            for name, values in zip(self._formulas, sampled, strict=True)
        }

    def _scope(self, pairs: Pairs, date: int) -> Scope:
        program = self._program
        indices_by_axis = program.places(program.space.indices(pairs.states), pairs.actions)
        return Scope(program, date, indices_by_axis)

    def _as_reported(self, name: str, numbers: Array) -> Array:
        if name == "reward":
            return _signed(self._sign, numbers)
        return _as_reported(self._program, self._formulas[name], numbers)
