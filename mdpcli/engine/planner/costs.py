"""The rough times, in nanoseconds, by which one plan is preferred to another.

They were measured on one processor. They affect how fast a solve is, and never its answer.
"""

from mdpcli.engine.formulas.parser import Node
from mdpcli.engine.formulas.program import DATE, Program

# The time that Python spends on any step, however small.
STEP = 2e4
# Preparing one more branch: simplifying its formulas, and listing its moves.
BRANCH = 1e6
# Looking for a better plan than a full search.
PLANNING = 1e6

# Trying one choice at one point, in a full search.
PAIR = 2.0
# Comparing one branch with the others at one state.
COMPARISON = 0.4
# A monotone search's time for each of its points, and for each of its choices.
MONOTONE_POINT = 10.0
MONOTONE_CHOICE = 8.0
# Sorting takes this long for each entry.
SORTING = 60.0
# Finding where the formulas lead from one place.
LISTING_A_MOVE = 60.0

# The number of greedy steps that a solve without a horizon typically takes.
_TYPICAL_GREEDY_STEPS = 12


def greedy_steps_of(program: Program) -> int:
    """Return roughly how many greedy steps a solve takes."""
    return program.dates or _TYPICAL_GREEDY_STEPS


def uses_of(program: Program, *formulas: Node) -> int:
    """Return the number of greedy steps that can share a table of these formulas."""
    if DATE in program.axes_of(*formulas):
        return 1
    return greedy_steps_of(program)


def is_worth_planning(pairs_tried: int) -> bool:
    """Return whether trying this many pairs takes longer than planning would."""
    return PAIR * pairs_tried > PLANNING
