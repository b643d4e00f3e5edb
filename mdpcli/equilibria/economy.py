"""The stationary economy at trial values of its unknowns, and the search among them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.roots import Block, find_root
from mdpcli.equilibria.system import Numbers, System, miss
from mdpcli.errors import InputError
from mdpcli.problems.problem import Problem
from mdpcli.results.solution import Solution
from mdpcli.solving.trials import OutOfReach, Trials
from mdpcli.statistics.distribution import Distribution
from mdpcli.statistics.moment_formulas import series_of
from mdpcli.statistics.moments import Undefined, value_of
from mdpcli.statistics.population import Population

_INNER_SHARE = 0.01  # of `tol`, for each solve
_ROUNDS_FOR_SHOCKS = 4
SAME_MOMENT = 1e-9

# Told of each step: what to say, and the largest miss so far.
Observer = Callable[[str, float], None]


class Steady(NamedTuple):
    given: Mapping[str, float]  # the parameters and the unknowns
    numbers: Numbers
    inputs: Mapping[str, float]
    solution: Solution
    distribution: Distribution
    population: Population


def mean_series(steady: Steady) -> list[str]:
    """Those that have a mean."""
    problem = steady.solution.problem
    skipped = {"value", "t", *["action"] * bool(problem.primitives.components)}
    return [n for n, labels in series_of(problem).items() if not labels and n not in skipped]


class Economy:
    def __init__(self, problem: Problem, observe: Observer = lambda text, worst: None) -> None:
        assert problem.config.equilibrium
        self.system = system = System(problem.config.equilibrium, problem)
        self.tol, self.observe = system.settings.tol, observe
        self.trials = Trials(problem, _INNER_SHARE * self.tol)
        model = problem.config.model
        self.is_smooth = bool(model.is_continuous or model.taste_shock)
        # Moments of the shocks, which `set` uses. They are guessed, and checked after each solve.
        self.early = sorted(system.uses(*system.inputs.values()) & system.moments.keys())
        self._guesses: dict[str, float] | None = None
        self.best: Steady | None = None
        self._last: Steady | None = None
        self._least = math.inf

    def _numbers(self, given: Mapping[str, float], population: Population | None) -> Numbers:
        def other(name: str, numbers: Numbers) -> float:
            if name in self.system.shifts:
                return float(numbers[self.system.shifts[name][0]])
            assert population
            try:
                return value_of(self.system.moments[name], population, numbers)
            except Undefined as error:
                raise OutOfReach(f"{name} is undefined: {error}") from None

        return Numbers(self.system, given, other)

    def _solved(self, given: Mapping[str, float], inputs: Mapping[str, float]) -> Steady:
        solution = self.trials.solve(inputs)
        distribution = self.trials.distribution(solution)
        population = Population(solution, distribution)
        numbers = self._numbers(given, population)
        return Steady(given, numbers, inputs, solution, distribution, population)

    def _first_guesses(self, given: Mapping[str, float]) -> dict[str, float]:
        """From the model with only those keys set that need no guess."""
        numbers, system = self._numbers(given, None), self.system
        plain = {k: x for k, x in system.inputs.items() if not system.uses(x) & set(self.early)}
        steady = self._solved(given, {key: numbers.of(node) for key, node in plain.items()})
        return {name: steady.numbers[name] for name in self.early}

    def at(self, given: Mapping[str, float]) -> Steady:
        for known in (known for known in (self.best, self._last) if known and known.given == given):
            return known
        if self._guesses is None:
            self._guesses = self._first_guesses(given) if self.early else {}
        for _ in range(_ROUNDS_FOR_SHOCKS):
            before = self._numbers({**given, **self._guesses}, None)
            steady = self._solved(given, {k: before.of(x) for k, x in self.system.inputs.items()})
            found = {name: steady.numbers[name] for name in self.early}
            wrong = [n for n, x in found.items() if abs(miss(x, self._guesses[n])) > SAME_MOMENT]
            if not wrong:
                self._last = steady
                return steady
            self._guesses = found
        message = f"this is circular: {wrong[0]} moves with the keys that it helps to set"
        raise InputError(f"{message}; put an unknown in its place", "equilibrium.set")

    def sides(self, conditions: list[str], given: Mapping[str, float]) -> Array:
        steady = self.at(given) if self.system.needs_solving(conditions) else None
        numbers = steady.numbers if steady else self._numbers(given, None)
        sides = np.array(numbers.sides(conditions), float).reshape(-1, 2)
        for name, pair in zip(conditions, sides, strict=True):
            if not np.isfinite(pair).all():
                raise OutOfReach(f"the sides of `{name}` are {pair[0]:g} and {pair[1]:g}")
        if steady and (worst := float(np.abs(miss(*sides.T)).max())) <= self._least:
            self.best, self._least = steady, worst
        self.observe(f"solve {self.trials.solves:,}", self._least)
        return sides

    def find(
        self, given: Mapping[str, float], unknowns: list[str], conditions: list[str]
    ) -> tuple[Steady, str | None]:
        """From these values. Also says why, if the conditions do not hold."""
        system, found, reason = self.system, dict(given), None
        for names, equations in system.blocks(unknowns, conditions):
            low, high = np.array([system.bounds(name) for name in names]).T
            start, self._least = np.array([found[name] for name in names]), math.inf
            sides = partial(self._sides_at, equations, dict(found), names)
            is_smooth = self.is_smooth or not system.needs_solving(equations)
            block = Block(names, equations, sides, start, low, high, self.tol, is_smooth)
            x, failure = find_root(block)
            found, reason = found | dict(zip(names, x.tolist(), strict=True)), reason or failure
        try:
            return self.at(found), reason
        except OutOfReach as error:
            place = ", ".join(f"{name} = {found[name]:.7g}" for name in unknowns) or "these values"
            raise InputError(
                f"the model cannot be used at {place}: {error}", "equilibrium"
            ) from None

    def _sides_at(
        self, conditions: list[str], given: dict[str, float], names: list[str], x: Array
    ) -> Array:
        return self.sides(conditions, given | dict(zip(names, x.tolist(), strict=True)))
