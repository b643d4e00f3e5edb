"""The ways in which one branch's maximum might be taken in steps, cheapest first.

Some of the states and IID shocks have no effect on the future. Any set of those can be the
*points*. That choice divides the payoff into three parts:

- The *state's part* varies with no action, so it can be added after the maximum.
- The *action's part* varies with no point, so it can be added to the future before the maximum.
- The *joint part* varies with both. Only its own actions need to be searched at every point.

A candidate is found from the formulas' shape alone, so it serves every date. Whether its conditions
hold depends on their values, and `planning` checks that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from mdpcli.engine.formulas.program import Program
from mdpcli.engine.planner import costs
from mdpcli.engine.planner.terms import Budget, Payoff, Separator


@dataclass(frozen=True, eq=False)
class Division:
    """A payoff in its three parts, for one choice of the points."""

    program: Program
    points: tuple[str, ...]
    of_state: Payoff
    of_action: Payoff
    joint: Payoff

    @cached_property
    def joint_actions(self) -> frozenset[str]:
        return self.program.axes_of(*self.joint.formulas) & self.program.action_names

    @cached_property
    def gain_axes(self) -> frozenset[str]:
        """The axes of the action's part and the future together."""
        axes = future_axes(self.program) | self.program.axes_of(*self.of_action.formulas)
        return axes.intersection(self.program.sizes)

    @cached_property
    def first_actions(self) -> frozenset[str]:
        """The actions that are maximised over first, since the joint part has none of them."""
        return (self.gain_axes & self.program.action_names) - self.joint_actions

    @property
    def has_first_step(self) -> bool:
        return bool(self.first_actions) or self.joint.is_empty

    @cached_property
    def joint_step_axes(self) -> frozenset[str]:
        """The axes of the search over the joint actions, including those actions."""
        axes = (self.gain_axes - self.first_actions) | self.program.axes_of(*self.joint.formulas)
        return axes.intersection(self.program.sizes)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A division, and a way to search its joint part."""

    division: Division
    searched: tuple[str, ...] = ()  # the actions of a monotone search; none for a full search
    is_sorted: bool = False  # whether that search is by cash and cost, and not along two grids

    @cached_property
    def regrouped(self) -> tuple[Payoff, Budget | None]:
        """The joint part with its sums regrouped for a monotone search, and its first budget."""
        separator = Separator(self.division.program, self.division.points, self.searched)
        payoff = separator.regroup(self.division.joint)
        return payoff, separator.budgets[0] if separator.budgets else None

    @cached_property
    def cost(self) -> float:
        """The rough time for a greedy step, with its share of the time for any sorting."""
        division = self.division
        program = division.program
        cost = 0.0
        if not division.of_state.is_empty or division.joint.is_empty:
            cost += costs.STEP + costs.COMPARISON * program.space.size
        if division.has_first_step:
            cost += costs.STEP + costs.PAIR * program.size(division.gain_axes)
        if division.joint.is_empty:
            return cost
        if not self.searched:
            return cost + costs.STEP + costs.PAIR * program.size(division.joint_step_axes)

        point_count = program.size(division.points)
        choice_count = program.size(self.searched)
        line_count = program.size(
            division.joint_step_axes.difference(division.points, self.searched)
        )
        for_a_line = costs.MONOTONE_POINT * point_count + costs.MONOTONE_CHOICE * choice_count
        if self.is_sorted:
            uses = costs.uses_of(program, *division.joint.formulas)
            for_a_line += costs.SORTING * (point_count + choice_count) / uses
        return cost + costs.STEP + line_count * for_a_line


def future_axes(program: Program) -> frozenset[str]:
    """Return the axes with which the expected value of the next state varies."""
    moving_axes = program.axes_of(*program.motion).difference(program.noises)
    return moving_axes.union(program.markov_shocks).intersection(program.sizes)


def list_candidates(program: Program, payoff: Payoff) -> list[Candidate]:
    """Return the candidates for a branch's payoff, with the cheapest first."""
    state_axes = frozenset(program.space.names)
    possible_points = (program.axes_of(*payoff.formulas) & state_axes) - future_axes(program)
    candidates: list[Candidate] = []
    divisions_seen = set()
    for points in [*_subsets(program, possible_points), ()]:
        division = _divide(program, payoff, points)
        sizes = (division.points, division.gain_axes, division.joint_step_axes)
        if sizes not in divisions_seen:
            divisions_seen.add(sizes)
            candidates += _candidates_for(division)
    return sorted(candidates, key=lambda candidate: candidate.cost)


def _subsets(program: Program, axes: frozenset[str]) -> list[tuple[str, ...]]:
    """Return all the axes, then fewer and fewer of the largest, and then each axis alone.

    There are too many subsets to try them all. Leaving out a small axis costs least.
    """
    by_size = sorted(program.in_mesh_order(axes), key=lambda name: -program.sizes[name])
    subsets = [by_size[:count] for count in range(len(by_size), 1, -1)]
    subsets += [[name] for name in by_size]
    return [program.in_mesh_order(frozenset(subset)) for subset in subsets]


def _divide(program: Program, payoff: Payoff, points: tuple[str, ...]) -> Division:
    separator = Separator(program, points, program.action_names)
    terms = separator.terms(payoff.reward)

    def part(has_choices: bool, is_joint: bool) -> Payoff:
        kind = (has_choices, is_joint)
        its_tests = [
            t for t in payoff.tests if (separator.has_choices(t), separator.is_joint(t)) == kind
        ]
        its_terms = [t for t in terms if (separator.has_choices(t), separator.is_joint(t)) == kind]
        return Payoff(tuple(its_tests), separator.total(its_terms))

    joint = part(has_choices=True, is_joint=True)
    joint_axes = program.axes_of(*joint.formulas)
    return Division(
        program,
        points=tuple(name for name in points if name in joint_axes),
        of_state=part(has_choices=False, is_joint=False),
        of_action=part(has_choices=True, is_joint=False),
        joint=joint,
    )


def _candidates_for(division: Division) -> Iterator[Candidate]:
    if division.has_first_step:
        yield Candidate(division)
    for searched in _subsets(division.program, division.joint_actions):
        if len(division.points) == 1 and len(searched) == 1:
            yield Candidate(division, searched)
        yield Candidate(division, searched, is_sorted=True)
