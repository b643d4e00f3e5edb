"""Describing in words the searches over continuous actions, and what their maximum assumes.

`doubts` has the text of each obstacle to a proof of concavity, with whether the reward's values
show that it is not concave.
"""

from collections.abc import Mapping, Sequence

from mdpcli.engine.formulas.program import Program
from mdpcli.engine.formulas.unparsing import unparse
from mdpcli.engine.planner.continuous.step import PIECES, ContinuousSearch
from mdpcli.engine.planner.description import Explanation, listed, obstacle_in_moves
from mdpcli.engine.planner.moves import Moves


def method_of(searches: Sequence[ContinuousSearch], doubts: Mapping[str, bool]) -> str:
    """Return the names of the shortcuts that are taken, for a result's `structure`."""
    phrases = ["expectations once a step"]
    if len(searches) > 1:
        phrases.append(f"split into {len(searches)} branches")
    phrases.append("Newton's method on the continuous actions")
    if any(search.moving and search.thoroughness.tries_every_segment for search in searches):
        phrases.append("in every gap of the grid")
    phrases.append("concavity assumed" if doubts else "concavity verified from the reward's form")
    return ", ".join(phrases)


def assumption_of(doubts: Mapping[str, bool]) -> str | None:
    """Return the warning that the error bound rests on concavity, or None if that is proved."""
    if not doubts:
        return None
    refuted = [obstacle for obstacle, is_refuted in doubts.items() if is_refuted]
    if refuted:
        return (
            "the error bound is not guaranteed, as the model is not concave in its continuous "
            f"actions: see `{refuted[0]}`. Each gap of an action's grid, or each of {PIECES} parts "
            "of its range, was searched by itself, and the bound assumes concavity within each. "
            "If there are separate cases, make them a label action"
        )
    return (
        "the error bound is not guaranteed: it assumes that the reward is concave in the "
        f"continuous actions, which could not be proved for `{next(iter(doubts))}`. The values "
        "that were tried agree with it. To test it further, compare with `search: full`"
    )


def explain(program: Program, moves: Moves, searches: Sequence[ContinuousSearch]) -> Explanation:
    """Return a sentence for the expectation, one for each branch, and one for their comparison."""
    post_state_count = program.space.shocks.markov_states * moves.key_count
    sentences = [f"Take expectations at {post_state_count:,} post-decision states."]
    for search in searches:
        sentence = _describe(search)
        conditions = [
            f"{axis.name} is {axis.label(int(search.program.fixed[axis.name].indices))}"
            for axis in program.action_axes
            if axis.name in search.program.fixed and axis.name not in program.continuous
        ]
        for test, answer in search.formulas.case.answers:
            conditions.append(f"`{unparse(search.program, test)}` is {str(answer).lower()}")
        if conditions:
            sentence = f"if {listed(conditions)}, {sentence}"
        sentences.append(f"{sentence[0].upper()}{sentence[1:]}.")
    if len(searches) > 1:
        sentences.append(f"Compare these {len(searches)} branches at each state.")

    slowest = max(searches, key=lambda search: search.cost)
    if slowest.thoroughness.tries_every_segment:
        reason = "`search: full` is set" if program.is_plain else "the reward is not concave"
        return Explanation(sentences, f"{reason}, so every gap of the grid is searched")
    return Explanation(sentences, obstacle_in_moves(slowest.program))


def _describe(search: ContinuousSearch) -> str:
    names = [name for name in search.variables if name not in search.program.fixed]
    choices = search.layout.choices
    if not names:
        return f"try every {listed(choices)}" if choices else "there is nothing more to choose"
    clause = f"find the best {listed(names)} by Newton's method"
    if search.moving is None:
        clause += ", once for the whole solve"
    return f"{clause}, for each {listed(choices)}" if choices else clause
