"""The one form that all layouts are read to, and the checks that it must pass."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.rows import check_sums
from mdpcli.engine.operators.pair_search import PairTable
from mdpcli.engine.runtime import Array
from mdpcli.errors import DEAD_END_REMEDY, InputError, quoted


@dataclass
class UncheckedPairs:
    """Pairs in any order, unchecked. Rewards are to be maximised: costs are negated.

    In the lottery, a target past the last state stands for the end of the process.
    """

    state_labels: Array
    action_labels: Array
    states: Array
    actions: Array
    rewards: Array
    lottery: Lottery
    warnings: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)  # the file's other columns
    absorbing: dict[int, float | None] = field(default_factory=dict)  # and any value, as given

    def pair(self, index: int) -> str:
        state, action = (
            self.state_labels[self.states[index]],
            self.action_labels[self.actions[index]],
        )
        return f"state {state}, action {action}"

    def staying(self, rewards: Mapping[int, float], ends: bool = False) -> Self:
        """With one pair at each of these states in place of their own: it pays that reward, and
        stays there or `ends`."""
        if not rewards:
            return self
        states = np.array(list(rewards))
        kept = np.flatnonzero(~np.isin(self.states, states))
        targets = np.full(len(states), len(self.state_labels)) if ends else states
        return replace(
            self,
            states=np.append(self.states[kept], states),
            actions=np.append(self.actions[kept], np.zeros_like(states)),
            rewards=np.append(self.rewards[kept], list(rewards.values())),
            lottery=Lottery.stacked([self.lottery.take(kept), Lottery.certain(targets)]),
        )


def _refuse(listed: UncheckedPairs, wrong: Array, message: str) -> None:
    if wrong.any():
        count = np.count_nonzero(wrong)
        others = f" ({count - 1:,} more like it)" if count > 1 else ""
        raise InputError(message.replace("@", listed.pair(int(wrong.argmax())), 1) + others)


def blame(ignored: list[str]) -> str:
    """Rows that only an ignored column tells apart look like repeats."""
    names = " or ".join(map(quoted, ignored))
    return f"the likely cause is the ignored column {names}: keep the rows for one of its values"


def repeats(codes: Array) -> Array:
    """Whether each entry has appeared before."""
    repeated = np.ones(len(codes), bool)
    repeated[np.unique(codes, return_index=True)[1]] = False
    return repeated


def row_sums(lottery: Lottery, entries: Array) -> Array:
    sums, filled = np.zeros(lottery.rows), lottery.lengths > 0
    if filled.any():
        sums[filled] = np.add.reduceat(
            entries, lottery.starts[:-1][filled].view(np.int64), dtype=float
        )
    return sums


def checked(
    given: UncheckedPairs, sign: int, allows_dead_ends: bool
) -> tuple[PairTable, float, list[str]]:
    """Drop the infeasible pairs, refuse what is wrong, and rescale rows that are nearly right.
    Also gives the least chance of a row that ends the process, which is infinite if none does.

    Also returns whether the process may end, and warnings.
    """
    kind, barred = ("reward", "-inf") if sign > 0 else ("cost", "inf")
    remedy = f"give a number, or {barred} if the action is infeasible"
    _refuse(given, np.isnan(given.rewards), f"the {kind} of @ is NaN; {remedy}")
    _refuse(given, given.rewards == np.inf, f"the {kind} of @ is {sign * np.inf:+}; {remedy}")
    codes = given.states.astype(np.int64) * len(given.action_labels) + given.actions
    if (codes[1:] <= codes[:-1]).any():
        _refuse(given, repeats(codes), "@ is listed twice; keep one")

    feasible = np.flatnonzero(given.rewards > -np.inf)
    listed = UncheckedPairs(
        given.state_labels,
        given.action_labels,
        given.states[feasible],
        given.actions[feasible],
        given.rewards[feasible],
        given.lottery if len(feasible) == len(codes) else given.lottery.take(feasible),
    )
    count = len(listed.state_labels)
    stuck = np.flatnonzero(np.bincount(listed.states, minlength=count) == 0)
    if len(stuck) and not allows_dead_ends:
        raise InputError(
            f"no action is feasible at state {listed.state_labels[stuck[0]]}; give it one, with a "
            f"finite {kind}, {DEAD_END_REMEDY}"
        )

    lottery = listed.lottery
    sums = row_sums(lottery, lottery.weights) if np.isfinite(lottery.weights).all() else None
    if sums is None or lottery.weights.min(initial=0) < 0:
        for wrong, what in (
            (~np.isfinite(lottery.weights), "NaN or infinite"),
            (lottery.weights < 0, "negative"),
        ):
            _refuse(listed, row_sums(lottery, wrong) > 0, f"a probability of @ is {what}; mend it")
    assert sums is not None
    try:
        warning = check_sums(sums, listed.pair)
    except ValueError as error:
        fault, _, remedy = str(error).rpartition("; ")
        if given.ignored and sums.max() > 1.5:
            remedy = f"{blame(given.ignored)}, or {remedy}"
        raise InputError(f"{fault}; {remedy}") from None
    weights, ends = lottery.weights / sums.repeat(lottery.lengths), lottery.targets == count
    least_ending = float(weights[ends & (weights > 0)].min(initial=np.inf))
    weights[ends] = 0  # only now, as the sums count what ends
    listed.lottery = lottery._replace(weights=weights)
    # The operator needs a pair at every state, if only an infeasible one.
    listed = listed.staying(dict.fromkeys(stuck.tolist(), -np.inf))
    table = PairTable.of(count, listed.states, listed.actions, listed.rewards, listed.lottery)
    return table, least_ending, given.warnings + ([warning] if warning else [])
