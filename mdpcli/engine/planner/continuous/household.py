"""A formula model as the endogenous grid method sees it, on one date.

This checks that the method applies, arranges the states by row, and takes expectations of the
marginal value. `operators/euler.py` explains the terms.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mdpcli.engine.formulas.derivatives import Derivative, is_number
from mdpcli.engine.formulas.motion import Transitions
from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import Layout, Program, Scope
from mdpcli.engine.formulas.tabulation import PairIndex, flatten
from mdpcli.engine.operators.euler import refusal
from mdpcli.engine.planner.continuous.branches import moving_actions
from mdpcli.engine.planner.description import listed
from mdpcli.engine.planner.step import positions_in
from mdpcli.engine.runtime import Array


class Household:
    """Making it raises `InputError` if the method does not apply.

    Attributes:
        saving: The name of the action that moves the asset.
        actions: That name, followed by those of the static actions.
        asset: The name of the asset.
        assets: Its grid.
        knots: The grid of saving.
        next_asset: The formula for the asset's next value.
        layout: Its rows, with the asset as its points.
        saves_the_asset: Whether saving is itself the next value of the model's only state.
    """

    def __init__(self, beta: float, scope: Scope) -> None:
        self.beta = beta
        self.scope = scope
        self.program = program = scope.program
        self.saving = _saving_of(program)
        self.actions = [self.saving, *(name for name in program.continuous if name != self.saving)]
        position = _position_of_asset(program, self.saving)
        self.asset = program.states[position].name
        self.assets = program.grids[position]
        self.knots = program.continuous_grids[self.saving]
        self.next_asset = program.moves[position]
        whole = program.layout
        rows = whole.rows + tuple(name for name in whole.points if name != self.asset)
        self.layout = Layout(rows, (), (self.asset,))
        self.saves_the_asset = (
            self.next_asset.op == "name"
            and len(program.motion) == 1
            and np.array_equal(self.knots, self.assets)
        )

    # Between formulas, rows and states.

    def by_row(self, formula: Node) -> Array:
        """Return the values of a formula that holds no action and no asset, shaped (rows,)."""
        return flatten(self.program, self.scope.number(formula), self.layout.rows)

    def by_point(self, array: Array) -> Array:
        """Return an array on the mesh that holds no action, shaped (rows, points)."""
        flat = flatten(self.program, array, self.layout.rows + self.layout.points)
        return flat.reshape(-1, len(self.assets))

    @cached_property
    def _cell_of_state(self) -> Array | None:
        """Each state's position in an array by row and point, or None if that is its own."""
        if self.program.layout.points[-1] == self.asset:
            return None
        index = PairIndex.of(self.program, self.layout.rows + self.layout.points)
        return np.add.outer(index.by_shocks, index.by_point).ravel()

    def by_state(self, cells: Array) -> Array:
        """Return an array that is by row and point in the order of the states."""
        flat = cells.ravel()
        return flat if self._cell_of_state is None else flat[self._cell_of_state]

    def from_states(self, by_state: Array) -> Array:
        """Return an array over the states, shaped (rows, points)."""
        if self._cell_of_state is not None:
            by_state = by_state[np.argsort(self._cell_of_state)]
        return by_state.reshape(-1, len(self.assets))

    # Expectations.

    def future(self, marginal_value: Array) -> Array:
        """Return the discounted marginal value of saving, shaped (rows, knots)."""
        shocks = self.program.space.shocks
        h = self.beta * shocks.expect(marginal_value)
        if self.saves_the_asset:
            by_markov_state = h.reshape(shocks.markov_states, -1)
            return by_markov_state.repeat(shocks.rows // shocks.markov_states, axis=0)
        transitions, keys = self._weighted_moves
        return np.asarray(transitions.expect(h).take(keys))

    @cached_property
    def _weighted_moves(self) -> tuple[Transitions, Array]:
        """The moves, each times the slope of the next asset in saving, and their keys by knot."""
        program = self.program
        make = program.linker.node
        number = program.linker.number
        slope = Derivative(program.linker, self.saving)(self.next_asset)
        weight = make("if", make("<=", number(0), slope), slope, number(np.nan))
        # Beyond the top of the grid v is flat, so more is worth nothing.
        is_within = make("<=", self.next_asset, number(self.assets[-1]))
        weight = make("if", is_within, weight, number(0))
        if program.survival is not None and not is_number(program.survival, 1):
            weight = make("*", weight, program.survival)
        transitions = Transitions(Scope(replace(program, survival=weight), self.scope.date))
        if transitions.faulty is not None:
            raise refusal(f"`next.{self.asset}` does not rise with `{self.saving}` at every amount")
        markov_state = sum(positions_in(program, program.markov_shocks))
        keys = np.asarray(transitions.key_count * markov_state + sum(transitions.key_parts))
        keys = flatten(program, keys, (*self.layout.rows, self.saving))
        return transitions, keys.reshape(-1, len(self.knots))


def _saving_of(program: Program) -> str:
    discrete = [f"`{name}`" for name in program.layout.choices if name not in program.continuous]
    if discrete:
        raise refusal(f"it needs every action to be continuous, unlike {listed(discrete)}")
    moving = moving_actions(program)
    if not moving:
        raise refusal("no action moves a state")
    return moving[0]


def _position_of_asset(program: Program, saving: str) -> int:
    """Return the position, among the states, of the one that saving moves."""
    positions = [k for k, move in enumerate(program.moves) if saving in move.uses]
    if program.survival is not None and saving in program.survival.uses:
        raise refusal(f"`{saving}` affects the discount, or the chance of ending")
    if len(positions) > 1:
        raise refusal(f"`{saving}` moves more than one state")
    asset = program.states[positions[0]]
    if any(saving in noise.draw.uses for noise in program.noises.values()):
        raise refusal(f"the distribution of a noise depends on `{saving}`")
    if not asset.is_numeric or len(asset.values) < 2:
        raise refusal(f"`{asset.name}` is not a grid of amounts")
    if asset.name in program.axes_of(*program.motion):
        raise refusal(
            f"the future depends on `{asset.name}` as well as on `{saving}` (make the amount that "
            "is saved the action)"
        )
    used_names = frozenset().union(*(node.uses for node in (program.reward, *program.feasible)))
    for name in sorted(used_names - {asset.name}):
        if asset.name in program.leaves[name].axes:
            raise refusal(f"`{name}` is a list over `{asset.name}`, and has no derivative")
    return positions[0]
