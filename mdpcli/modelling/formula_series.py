"""The series of a `custom` model: its reward and its definitions, at state-action pairs."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.outcomes import joint_outcomes, marginal_outcomes
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program, Scope
from mdpcli.engine.formulas.sampling import Steps, sample_formulas
from mdpcli.engine.formulas.tabulation import Table, tabulate
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import NoiseOutcomes, Pairs, Places, WeightedValues

# With fewer states, building a table costs more than evaluating the formulas at every pair.
_MIN_STATES_TO_TALLY = 10_000
# A table must be this many times smaller than the state space to be worth building.
_MIN_SAVING_TO_TALLY = 4


def _as_reported(program: Program, formula: Node, numbers: Array) -> Array:
    """Return a formula's values, as words if they are the codes of labels."""
    if not program.linker.labels_of(formula):
        return numbers
    labels = np.array(list(program.linker.codes))
    return np.asarray(labels[numbers.astype(int)])


def _signed(sign: int, rewards: Array) -> Array:
    """Return rewards as the user wrote them. The program holds a cost as its negative."""
    return rewards if sign > 0 else 0.0 - rewards


def _definitions_with_a_mean(program: Program) -> dict[str, Node]:
    """Return every definition but the labels that use noise, since labels have no mean."""
    definitions = {}
    for name, formula in program.series.items():
        uses_noise = not formula.uses.isdisjoint(program.noises)
        if not (uses_noise and program.linker.labels_of(formula)):
            definitions[name] = formula
    return definitions


def mean_definitions(program: Program, places: Places, date: int) -> dict[str, Array]:
    """Return each definition at some pairs, averaged over any noise that it uses."""
    scope = Scope(program, date, program.places(places.indices, places.policy))
    return {
        name: _as_reported(program, formula, scope.number(program.averaged(formula)))
        for name, formula in _definitions_with_a_mean(program).items()
    }


def tally_means(
    program: Program, sign: int, pairs: Pairs, mass: Array, date: int
) -> dict[str, WeightedValues] | None:
    """Return the distribution of the reward and the definitions, each averaged over the noise.

    This is a shortcut for models with many IID draws. There a formula seldom depends on all the
    shocks, so most pairs share an entry of its table, and the mass can be added up by entry.
    Return None where that would save nothing.
    """
    shocks = program.space.shocks
    if len(shocks.draws) == 1 or shocks.states < _MIN_STATES_TO_TALLY:
        return None
    formulas = {"reward": program.reward, **_definitions_with_a_mean(program)}
    scope = Scope(program, date)
    tables = {}
    for name, formula in formulas.items():
        table = _table_of_means(scope, formula)
        if table is None:
            return None
        tables[name] = table

    tallies = {}
    for name, table in tables.items():
        values, weights = table.tally(shocks.points, pairs.states, pairs.actions, mass)
        if name == "reward":
            values = sign * values
        tallies[name] = WeightedValues(_as_reported(program, formulas[name], values), weights)
    return tallies


def _table_of_means(scope: Scope, formula: Node) -> Table | None:
    """Return the table of a formula's mean, or None if it would be too large to save work."""
    program = scope.program
    mean = program.averaged(formula)
    table: Table | None = program.cache.get((Table, mean))
    if table is None:
        max_entries = min(budget.MAX_INTERPRETED_ENTRIES, program.space.size / _MIN_SAVING_TO_TALLY)
        table = tabulate(scope, mean, max_entries)
        if table is not None and DATE not in program.axes_of(mean):
            program.cache[Table, mean] = table
    return table


def formula_noise(program: Program, sign: int) -> "FormulaNoise | None":
    """Return the series that use noise, or None if there are none."""
    noise = FormulaNoise(program, sign)
    return noise if noise.series else None


class FormulaNoise:
    """The series that use noise, over its outcomes. `primitives.Noise` describes each method."""

    def __init__(self, program: Program, sign: int) -> None:
        # A copy has none of the tables that solving left in the program. A transition keeps one
        # of these objects for every date, so it must be small.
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
        labels_of = self._program.linker.labels_of
        return {name: sorted(labels_of(formula)) for name, formula in self._formulas.items()}

    def distribution(
        self, name: str, pairs: Pairs, mass: Array, date: int, max_outcomes: float
    ) -> WeightedValues:
        scope = self._scope(pairs, date)
        values, weights = marginal_outcomes(scope, self._formulas[name], mass, max_outcomes)
        return WeightedValues(self._as_reported(name, values), weights)

    def outcomes(
        self, names: Collection[str], pairs: Pairs, date: int, with_moves: bool, max_outcomes: float
    ) -> NoiseOutcomes:
        formulas = [self._formulas[name] for name in names]
        scope = self._scope(pairs, date)
        joint = joint_outcomes(scope, formulas, len(pairs.states), with_moves, max_outcomes)
        columns = {
            name: self._as_reported(name, values)
            for name, values in zip(names, joint.values, strict=True)
        }
        moves = joint.moves
        if moves is not None:
            moves = self._program.space.shocks.to_post_states(pairs.states[joint.pairs], moves)
        return NoiseOutcomes(joint.pairs, joint.probabilities, columns, moves)

    def sample(self, steps: Steps, seed: int) -> dict[str, Array]:
        sampled = sample_formulas(self._program, list(self._formulas.values()), steps, seed)
        return {
            name: self._as_reported(name, values)
            for name, values in zip(self._formulas, sampled, strict=True)
        }

    def _scope(self, pairs: Pairs, date: int) -> Scope:
        program = self._program
        places = program.places(program.space.indices(pairs.states), pairs.actions)
        return Scope(program, date, places)

    def _as_reported(self, name: str, numbers: Array) -> Array:
        if name == "reward":
            return _signed(self._sign, numbers)
        return _as_reported(self._program, self._formulas[name], numbers)
