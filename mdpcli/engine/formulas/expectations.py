"""The uses of `expect` in a model, and the numbers that they stand for.

`expect(x)` is the mean of x next period, under next period's policy. x is its *payoff*. Like the
continuation value, an expectation is held as an array over the post-decision states. In a formula
it is a leaf, whose name is the text of the call. `expected_values.py` evaluates that leaf.

An expectation is *deciding* if the reward or `feasible` uses it, directly or through the payoff of
another. The others are only *reported*, so they can be found once the policy is known.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.runtime import Array

# The values of some expectations, by name. Each is shaped (dates, post_states), and has one date if
# the model has no horizon.
ExpectationValues = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Expectations:
    """A model's expectations. Most models have none."""

    payoffs: Mapping[str, Node] = field(default_factory=dict)
    keys: Mapping[str, str] = field(default_factory=dict)  # where each is written, as `define.q`
    deciding: tuple[str, ...] = ()
    values: ExpectationValues = field(default_factory=dict)
    # Whether an iteration without a horizon overwrites the values at each of its steps. To the
    # planner those steps are dates, so that it keeps whatever the expectations do not affect.
    is_iterated: bool = False

    @property
    def reported(self) -> tuple[str, ...]:
        """The names of the expectations on which no decision depends."""
        return tuple(name for name in self.payoffs if name not in self.deciding)

    def are_used_by(self, formula: Node) -> bool:
        return not formula.uses.isdisjoint(self.payoffs)

    def at_date(self, name: str, date: int) -> Array:
        """Return one expectation at a date, shaped (post_states,)."""
        by_date = self.values[name]
        return by_date[0 if len(by_date) == 1 else date]  # type: ignore[no-any-return]


def expectations_behind(formulas: Iterable[Node], payoffs: Mapping[str, Node]) -> Collection[str]:
    """Return the expectations that some formulas use, directly or through each other's payoffs."""
    found: set[str] = set()
    waiting = list(formulas)
    while waiting:
        new_names = waiting.pop().uses.intersection(payoffs) - found
        found |= new_names
        waiting += [payoffs[name] for name in new_names]
    return found
