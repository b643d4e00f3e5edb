"""Define the form to which every layout of a user's table is read, and check it.

That form is a list of state-action pairs. Each pair has a reward, and a row in a *lottery*: a
sparse matrix of the probabilities (`weights`) of next states (`targets`).

A *pair* is always a state-action pair. An *entry* of the lottery is one next state of one pair,
with its probability. The entries of row i start at `starts[i]`, and there are `lengths[i]` of them.
`sign` is 1 if the user gave rewards, and -1 if the user gave costs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.rows import check_sums
from mdpcli.engine.operators.pair_search import PairTable
from mdpcli.engine.runtime import Array
from mdpcli.errors import DEAD_END_REMEDY, InputError, quoted

# A sum of probabilities above this is nearer to 2 than to 1, which suggests repeated rows.
_MAX_SUM_OF_ONE_ROW = 1.5


@dataclass
class UncheckedPairs:
    """State-action pairs in any order. Rewards are to be maximised, so costs are negated.

    In the lottery, a target one past the last state stands for the end of the process.
    """

    state_labels: Array
    action_labels: Array
    states: Array  # Each pair's index into `state_labels`.
    actions: Array  # Each pair's index into `action_labels`.
    rewards: Array  # For each pair. It is -inf if the pair is infeasible.
    lottery: Lottery  # With a row for each pair.
    warnings: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)  # The headings of the file's other columns.
    # The absorbing states by index, each with the value that the user gave it, if any.
    absorbing: dict[int, float | None] = field(default_factory=dict)

    def describe(self, pair: int) -> str:
        state = self.state_labels[self.states[pair]]
        action = self.action_labels[self.actions[pair]]
        return f"state {state}, action {action}"

    def pair_codes(self) -> Array:
        """Return a number for each pair, which sorts pairs by state and then by action."""
        return np.asarray(self.states.astype(np.int64) * len(self.action_labels) + self.actions)

    def select(self, pairs: Array) -> Self:
        """Return a copy with only the pairs at these indices."""
        return replace(
            self,
            states=self.states[pairs],
            actions=self.actions[pairs],
            rewards=self.rewards[pairs],
            lottery=self.lottery.take(pairs),
        )

    def with_fixed_states(self, rewards: Mapping[int, float], ends: bool = False) -> Self:
        """Return a copy in which each state in `rewards` has one pair, and no others.

        That pair pays `rewards[state]`. It then stays in the state, or with `ends` it ends the
        process.
        """
        if not rewards:
            return self
        states = np.array(list(rewards))
        targets = np.full(len(states), len(self.state_labels)) if ends else states
        others = self.select(np.flatnonzero(~np.isin(self.states, states)))
        return replace(
            self,
            states=np.append(others.states, states),
            actions=np.append(others.actions, np.zeros_like(states)),
            rewards=np.append(others.rewards, list(rewards.values())),
            lottery=Lottery.stacked([others.lottery, Lottery.certain(targets)]),
        )


class CheckedPairs(NamedTuple):
    """A table that is ready to be solved."""

    table: PairTable
    min_ending_probability: float  # Among entries that end the process. Infinite if none does.
    warnings: list[str]


def blame_ignored_columns(headings: list[str]) -> str:
    """Return the remedy for rows that look repeated, but may differ in these ignored columns."""
    names = " or ".join(map(quoted, headings))
    return f"the likely cause is the ignored column {names}: keep the rows for one of its values"


def find_repeats(codes: Array) -> Array:
    """Return whether each entry has appeared before."""
    _, first_places = np.unique(codes, return_index=True)
    is_repeat = np.ones(len(codes), bool)
    is_repeat[first_places] = False
    return is_repeat


def row_sums(lottery: Lottery, entries: Array) -> Array:
    """Return each row's sum of `entries`, which is shaped like the lottery's weights."""
    sums = np.zeros(lottery.rows)
    is_filled = lottery.lengths > 0  # `reduceat` gives a wrong sum for an empty row.
    if is_filled.any():
        starts = lottery.starts[:-1][is_filled].view(np.int64)
        sums[is_filled] = np.add.reduceat(entries, starts, dtype=float)
    return sums


def mean_rewards(lottery: Lottery, rewards: Array) -> Array:
    """Return each row's mean of `rewards`, which is shaped like the lottery's weights.

    The mean is weighted by probability. Entries whose probability is zero, negative or not finite
    are left out, but a NaN reward always makes the mean NaN. `check_pairs` reports any faults.
    """
    is_counted = np.isfinite(lottery.weights) & (lottery.weights > 0)
    weights = lottery.weights
    with np.errstate(invalid="ignore"):
        if not is_counted.all():
            weights = np.where(is_counted, weights, 0)
            rewards = np.where(is_counted | np.isnan(rewards), rewards, 0)
        totals = row_sums(lottery, weights * rewards)
    sums = row_sums(lottery, weights)
    return np.asarray(totals / np.where(sums > 0, sums, 1))


def _refuse_any(pairs: UncheckedPairs, is_wrong: Array, template: str) -> None:
    """Raise an error if any pair is wrong. In the template, `{pair}` is the first such pair."""
    count = np.count_nonzero(is_wrong)
    if count == 0:
        return
    message = template.format(pair=pairs.describe(int(is_wrong.argmax())))
    if count > 1:
        message += f" ({count - 1:,} more like it)"
    raise InputError(message)


def _check_rewards(pairs: UncheckedPairs, sign: int) -> None:
    noun = "reward" if sign > 0 else "cost"
    infeasible = "-inf" if sign > 0 else "inf"
    unbounded = "+inf" if sign > 0 else "-inf"
    remedy = f"give a number, or {infeasible} if the action is infeasible"
    _refuse_any(pairs, np.isnan(pairs.rewards), f"the {noun} of {{pair}} is NaN; {remedy}")
    _refuse_any(pairs, pairs.rewards == np.inf, f"the {noun} of {{pair}} is {unbounded}; {remedy}")


def _refuse_repeated_pairs(pairs: UncheckedPairs) -> None:
    codes = pairs.pair_codes()
    is_increasing = (codes[1:] > codes[:-1]).all()  # As is usual, which spares a sort.
    if not is_increasing:
        _refuse_any(pairs, find_repeats(codes), "{pair} is listed twice; keep one")


def _find_dead_ends(feasible: UncheckedPairs, sign: int, allows_dead_ends: bool) -> list[int]:
    """Return the states that have no feasible action, or refuse them."""
    pair_counts = np.bincount(feasible.states, minlength=len(feasible.state_labels))
    dead_ends: list[int] = np.flatnonzero(pair_counts == 0).tolist()
    if dead_ends and not allows_dead_ends:
        noun = "reward" if sign > 0 else "cost"
        raise InputError(
            f"no action is feasible at state {feasible.state_labels[dead_ends[0]]}; give it one, "
            f"with a finite {noun}, {DEAD_END_REMEDY}"
        )
    return dead_ends


def _check_probabilities(pairs: UncheckedPairs) -> None:
    faults = {
        "NaN or infinite": ~np.isfinite(pairs.lottery.weights),
        "negative": pairs.lottery.weights < 0,
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            is_wrong = row_sums(pairs.lottery, is_faulty) > 0
            _refuse_any(pairs, is_wrong, f"a probability of {{pair}} is {fault}; mend it")


def _rescale_rows(pairs: UncheckedPairs) -> tuple[Array, str | None]:
    """Return the lottery's weights with each row summing to one, and a warning if one is due."""
    lottery = pairs.lottery
    sums = row_sums(lottery, lottery.weights)
    try:
        warning = check_sums(sums, pairs.describe)
    except ValueError as error:
        fault, _, remedy = str(error).rpartition("; ")
        if pairs.ignored and sums.max() > _MAX_SUM_OF_ONE_ROW:
            remedy = f"{blame_ignored_columns(pairs.ignored)}, or {remedy}"
        raise InputError(f"{fault}; {remedy}") from None
    return lottery.weights / sums.repeat(lottery.lengths), warning


def check_pairs(pairs: UncheckedPairs, sign: int, allows_dead_ends: bool) -> CheckedPairs:
    """Drop the infeasible pairs, refuse what is wrong, and rescale rows that are nearly right.

    `sign` is 1 if the user gave rewards and -1 for costs, so that messages use the user's terms.
    A *dead end* is a state with no feasible action.
    """
    _check_rewards(pairs, sign)
    _refuse_repeated_pairs(pairs)
    is_feasible = pairs.rewards > -np.inf
    if not is_feasible.all():
        pairs = pairs.select(np.flatnonzero(is_feasible))
    dead_ends = _find_dead_ends(pairs, sign, allows_dead_ends)
    _check_probabilities(pairs)
    weights, warning = _rescale_rows(pairs)

    # So far each row sums to one, including the entries that end the process. Set those entries to
    # zero, because the solver takes the probability of ending to be 1 - (the row's sum).
    state_count = len(pairs.state_labels)
    endings = np.flatnonzero(pairs.lottery.targets == state_count)
    ending_weights = weights[endings]
    min_ending_probability = float(ending_weights[ending_weights > 0].min(initial=np.inf))
    weights[endings] = 0
    pairs = replace(pairs, lottery=pairs.lottery._replace(weights=weights))

    # The solver needs a pair at every state, if only an infeasible one.
    dead_end_rewards = dict.fromkeys(dead_ends, -np.inf)
    pairs = pairs.with_fixed_states(dead_end_rewards)
    table = PairTable.of(state_count, pairs.states, pairs.actions, pairs.rewards, pairs.lottery)
    warnings = [*pairs.warnings, warning] if warning else pairs.warnings
    return CheckedPairs(table, min_ending_probability, warnings)
