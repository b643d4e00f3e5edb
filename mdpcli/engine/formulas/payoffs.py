"""Evaluating the payoffs of expectations under a policy. `expectations.py` explains the terms."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.amounts import with_amounts
from mdpcli.engine.formulas.interpreter import broadcast_flat
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Program, Scope
from mdpcli.engine.formulas.tabulation import PairIndex, axes_in
from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.operators.options import lottery_over_pairs
from mdpcli.engine.runtime import Array
from mdpcli.errors import InputError


class PairsTaken:
    """The state-action pairs that a policy may take, in the order of their states.

    `choice` is shaped (states,), or (states, options) if the policy is mixed. `dead` marks the dead
    ends, which nobody reaches.

    Attributes:
        states: The state of each pair, shaped (pairs,).
        actions: The action of each pair.
        by_state: The lottery from each state to its pairs, or None if each has just one.
    """

    def __init__(self, choice: Array, dead: Array | None = None) -> None:
        self.dead = dead
        self.by_state: Lottery | None = None
        if choice.ndim == 1:
            self.states = np.arange(len(choice))
            self.actions = choice
        else:
            self.states, self.actions, self.by_state = lottery_over_pairs(choice)

    def without_dead_ends(self, by_pair: Array) -> Array:
        """Return an array over the pairs, with 0 at those whose state is a dead end."""
        return by_pair if self.dead is None else np.where(self.dead[self.states], 0.0, by_pair)

    def mean_by_state(self, by_pair: Array) -> Array:
        """Return the mean of an array over each state's pairs, shaped (states,)."""
        return by_pair if self.by_state is None else self.by_state.expect(by_pair)


class Payoffs:
    """Some formulas, each under the name of the expectation that it belongs to."""

    def __init__(self, program: Program, formulas: Mapping[str, Node]) -> None:
        at_pairs = with_amounts(replace(program, series=formulas))
        formulas = at_pairs.series
        # As terms of a reward, they have rounding errors tracked only where those decide something.
        total = reduce(partial(program.linker.node, "+"), formulas.values())
        self._program = replace(at_pairs, reward=total, feasible=[], series={})
        self._means = {name: self._program.averaged(formulas[name]) for name in formulas}

    def expectations(self, pairs: PairsTaken, date: int) -> dict[str, Array]:
        """Return what is expected of a date's policy a period before, each as (post_states,)."""
        shocks = self._program.space.shocks
        by_pair = self.at_pairs(pairs, date)
        return {name: shocks.expect(pairs.mean_by_state(by_pair[name])) for name in by_pair}

    def on_mesh(self, date: int) -> list[Array] | None:
        """Return each formula's mean over the noise on the mesh, or None if one is too large."""
        program = self._program
        sizes = [program.size(program.axes_of(formula)) for formula in self._means.values()]
        if max(sizes) > budget.MAX_INTERPRETED_ENTRIES:
            return None
        scope = Scope(program, date)
        means = [scope.number(formula) for formula in self._means.values()]
        scope.keep_undated()
        return means

    def at_pairs(self, pairs: PairsTaken, date: int) -> dict[str, Array]:
        """Return each formula's mean over the noise, shaped (pairs,). It must be finite."""
        program = self._program
        on_mesh = Scope(program, date)
        at_pairs = None
        by_pair = {}
        for name, formula in self._means.items():
            is_small = program.size(program.axes_of(formula)) <= len(pairs.states)
            if is_small and not program.continuous:
                values = self._pick(on_mesh.number(formula), pairs)
            else:
                at_pairs = at_pairs or self._scope_at(pairs, date)
                values = broadcast_flat(at_pairs.number(formula), pairs.states.shape)
            by_pair[name] = pairs.without_dead_ends(values)
            self._require_finite(name, by_pair[name], pairs, date)
        return by_pair

    def _pick(self, on_mesh: Array, pairs: PairsTaken) -> Array:
        """Return the entries of an array on the mesh at the pairs."""
        program = self._program
        index = PairIndex.of(program, program.in_mesh_order(axes_in(program, on_mesh)))
        offsets = (index.by_shocks[:, None] + index.by_point).ravel()
        if pairs.by_state is not None:
            offsets = offsets.take(pairs.states)
        return np.asarray(on_mesh.take(offsets + index.by_action.take(pairs.actions)))

    @cached_property
    def _indices_of_states(self) -> list[Array]:
        """For each axis, the index of every state along it."""
        space = self._program.space
        return list(space.indices(np.arange(space.size)))

    def _scope_at(self, pairs: PairsTaken, date: int) -> Scope:
        indices = self._indices_of_states
        if pairs.by_state is not None:
            indices = [along_axis.take(pairs.states) for along_axis in indices]
        return Scope(self._program, date, self._program.places(indices, pairs.actions))

    def _require_finite(self, name: str, values: Array, pairs: PairsTaken, date: int) -> None:
        is_finite = np.isfinite(values)
        if is_finite.all():
            return
        program = self._program
        pair = is_finite.argmin()
        state = pairs.states[pair]
        place = program.places(program.space.indices(state), pairs.actions[pair])
        where = program.space.describe(int(state))
        if program.dates and not program.expectations.is_iterated:
            where += f", date {date}"
        raise InputError(
            f"what `{name}` averages is {values[pair]} at {where}, with the action "
            f"{program.describe_action(place)}; keep it finite with `if`, `min` or `max`, also "
            "where expectations are 0, as they are in the last period",
            f"model.{program.expectations.keys[name]}",
        )
