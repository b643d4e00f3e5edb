"""The steady state of an economy at trial values of its unknowns, and the search among them.

A *steady state* is the solved model with its stationary distribution. Its *inputs* are the keys of
the model that the `equilibrium` section sets. An input may use a *shock moment* such as
`mean(income)`, which no policy affects, but which is known only once the model is built and solved.
Shock moments are therefore guessed, and the guesses are checked after each solve.

- A *block* is a group of unknowns that must be found together, with as many conditions.
- A condition's *residual* is `abs(left - right) / max(abs(left), abs(right), floor)`. The *floor*
  keeps the divisor above zero for a condition whose sides both vanish.
- A *series* is a quantity that varies across agents, such as `wealth`.
- `OutOfReach` means that the model is invalid, or has no answer, at the values that were tried.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.coordinates import Point
from mdpcli.equilibria.numbers import SteadyNumbers, moment_spread
from mdpcli.equilibria.residuals import Sides
from mdpcli.equilibria.roots import find_root
from mdpcli.equilibria.search import Block
from mdpcli.equilibria.system import Subsystem, System
from mdpcli.errors import InputError
from mdpcli.problems.problem import Problem
from mdpcli.results.solution import Solution
from mdpcli.solving.trials import OutOfReach, Trials
from mdpcli.statistics.distribution import Distribution
from mdpcli.statistics.moment_formulas import moment_series
from mdpcli.statistics.population import Baseline, Population

# Each solve is held to this share of `tol`, so that its error does not show in the conditions.
_SOLVER_SHARE_OF_TOL = 0.01
# A shock moment that does not depend on the inputs is right at the second guess. One that is still
# wrong after this many is taken to be circular.
MAX_GUESSES = 4
# A guess at a shock moment is right if it is this close, relative to the moment's size. That is
# far below the default `tol`, and leaves room for the error in a distribution.
_GUESS_TOLERANCE = 1e-9

# An observer is called after each step, with a description and the least residual so far.
Observer = Callable[[str, float], None]


def ignore_progress(description: str, residual: float) -> None:
    """Do nothing; this is the observer for when nobody is watching."""


class SteadyState(NamedTuple):
    """The economy at some values of its unknowns, which need not meet the conditions."""

    values: Mapping[str, float]  # of the parameters and the unknowns
    numbers: SteadyNumbers  # of every name
    inputs: Mapping[str, float]
    solution: Solution
    distribution: Distribution
    population: Population

    @property
    def numeric_series(self) -> list[str]:
        """The names of the model's series whose means are reported."""
        problem = self.solution.problem
        skipped = {"value", "t"}
        if problem.primitives.action_components:
            skipped.add("action")  # the index of a compound action means nothing
        labels_of = moment_series(problem)  # a numeric series has no labels
        numeric = [name for name, labels in labels_of.items() if not labels]
        return [name for name in numeric if name not in skipped]


class SteadyOutcome(NamedTuple):
    """Where the search for a steady state ended."""

    steady: SteadyState
    floors: dict[str, float]  # by the name of the condition
    failure: str | None  # why the conditions do not hold; None if they do


class Economy:
    """A model with its `equilibrium` section, which can be solved at any values of the unknowns."""

    def __init__(self, problem: Problem, observe: Observer = ignore_progress) -> None:
        assert problem.config.equilibrium
        self.system = System(problem.config.equilibrium, problem)
        self.tol = self.system.settings.tol
        self.observe = observe
        self.trials = Trials(problem, _SOLVER_SHARE_OF_TOL * self.tol)
        # Whether the agents' choices, and so the moments, move smoothly with the inputs.
        self.is_smooth = problem.config.model.has_smooth_policy
        self.smoothing_advice = None if self.is_smooth else _smoothing_advice(problem)
        self.shock_moments = self.system.moments_behind(*self.system.inputs.values())
        self._guesses: dict[str, float] | None = None  # of the shock moments; None before any solve
        # The steady state that comes nearest to meeting the conditions of the latest block.
        self.best: SteadyState | None = None
        self._best_residual = math.inf
        self._latest: SteadyState | None = None
        # The steady state that `before` refers to. While it is None, each refers to itself.
        self._initial: SteadyState | None = None

    @contextmanager
    def following(self, initial: SteadyState) -> Iterator[None]:
        """Make `before` refer to `initial`, in the steady states found in the `with` block."""
        self._initial = initial
        try:
            yield
        finally:
            self._initial = None

    def _numbers(self, known: Mapping[str, float], population: Population | None) -> SteadyNumbers:
        initial_numbers = self._initial.numbers if self._initial else None
        return SteadyNumbers(self.system, known, population, initial_numbers)

    def find(self, start: Mapping[str, float], subsystem: Subsystem) -> SteadyOutcome:
        """Search for the steady state in which a subsystem's conditions hold, block by block.

        `start` has a value for every parameter and unknown. Only the subsystem's unknowns move.
        """
        values = dict(start)
        floors: dict[str, float] = {}
        first_failure = None
        for part in self.system.blocks(subsystem):
            self._best_residual = math.inf
            root = find_root(self._block(part, dict(values)))
            values.update(zip(part.unknowns, root.point, strict=True))
            floors.update(zip(part.conditions, root.floors.tolist(), strict=True))
            if first_failure is None:
                first_failure = root.failure
        try:
            return SteadyOutcome(self.steady_state(values), floors, first_failure)
        except OutOfReach as error:
            clauses = [f"{name} = {values[name]:.7g}" for name in subsystem.unknowns]
            values_text = ", ".join(clauses) if clauses else "these values"
            message = f"the model cannot be used at {values_text}: {error}"
            raise InputError(message, "equilibrium") from None

    def _block(self, part: Subsystem, values: Mapping[str, float]) -> Block:
        """Pose a part of the system for the root finder, with all other values held fixed."""

        def sides(point: Point) -> Sides:
            trial = dict(zip(part.unknowns, point, strict=True))
            return self.sides(part.conditions, {**values, **trial})

        low, high = np.array([self.system.bounds(name) for name in part.unknowns]).T
        start = np.array([values[name] for name in part.unknowns], float)
        # Conditions that use no moment are not affected by the agents' discrete choices.
        is_smooth = self.is_smooth or not self.system.needs_solving(part.conditions)
        return Block(
            unknowns=part.unknowns,
            conditions=part.conditions,
            sides=sides,
            start=start,
            low=low,
            high=high,
            tol=self.tol,
            is_smooth=is_smooth,
            smoothing_advice=None if is_smooth else self.smoothing_advice,
        )

    def sides(self, conditions: list[str], values: Mapping[str, float]) -> Sides:
        """Evaluate some conditions, solving the model only if they use its moments.

        This also keeps `best` up to date, and reports progress to the observer.
        """
        steady = self.steady_state(values) if self.system.needs_solving(conditions) else None
        numbers = steady.numbers if steady else self._numbers(values, population=None)
        sides = numbers.sides(conditions)
        for name, left, right in zip(conditions, sides.left, sides.right, strict=True):
            if not (math.isfinite(left) and math.isfinite(right)):
                raise OutOfReach(f"the sides of `{name}` are {left:g} and {right:g}")
        if steady and sides.largest_residual <= self._best_residual:
            self.best = steady
            self._best_residual = sides.largest_residual
        self.observe(f"solve {self.trials.solves:,}", self._best_residual)
        return sides

    def steady_state(self, values: Mapping[str, float]) -> SteadyState:
        """Return the steady state at some values of the parameters and the unknowns."""
        for known in (self.best, self._latest):
            if known and known.values == values:
                return known
        if self._guesses is None:
            self._guesses = self._first_guesses(values)
        for _ in range(MAX_GUESSES):
            numbers = self._numbers({**values, **self._guesses}, population=None)
            inputs = {key: numbers.evaluate(formula) for key, formula in self.system.inputs.items()}
            steady = self._solve(values, inputs)
            actual = {name: steady.numbers[name] for name in self.shock_moments}
            wrong_moment = self.first_wrong_guess(self._guesses, actual, steady)
            if wrong_moment is None:
                self._latest = steady
                return steady
            self._guesses = actual
        raise InputError(
            f"this is circular: {wrong_moment} moves with the keys that it helps to set; "
            "put an unknown in its place",
            "equilibrium.set",
        )

    def first_wrong_guess(
        self,
        guesses: Mapping[str, Array | float],
        actual: Mapping[str, Array | float],
        steady: SteadyState,
    ) -> str | None:
        """Return the name of a shock moment that was guessed wrongly, or None.

        The values are numbers, or arrays by date. For a moment such as `mean(x)`, the error is
        relative to `max(abs(guess), sd(x))`, so that a moment near zero can be guessed rightly.
        """
        for name, guess in guesses.items():
            error = np.abs(actual[name] - guess)
            if np.all(error <= _GUESS_TOLERANCE * np.abs(guess)):
                continue  # the spread need not be computed
            spread = moment_spread(self.system.moments[name], steady.population, steady.numbers)
            if np.any(error > _GUESS_TOLERANCE * np.maximum(np.abs(guess), spread)):
                return name
        return None

    def _first_guesses(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return first guesses at the shock moments, from one solve of the model.

        In that solve, each input whose formula uses a moment is left unset.
        """
        if not self.shock_moments:
            return {}
        numbers = self._numbers(values, population=None)
        inputs = {}
        for key, formula in self.system.inputs.items():
            if not self.system.moments_behind(formula):
                inputs[key] = numbers.evaluate(formula)
        steady = self._solve(values, inputs)
        return {name: steady.numbers[name] for name in self.shock_moments}

    def _solve(self, values: Mapping[str, float], inputs: Mapping[str, float]) -> SteadyState:
        solution = self.trials.solve(inputs)
        distribution = self.trials.distribution(solution)
        baseline = Baseline(self._initial.solution) if self._initial else None
        population = Population(solution, distribution, baseline)
        numbers = self._numbers(values, population)
        return SteadyState(values, numbers, inputs, solution, distribution, population)


def _smoothing_advice(problem: Problem) -> str:
    """Return advice on how to smooth the moments of a model whose choice is discrete."""
    model = problem.config.model
    remedies = []
    if hasattr(model, "choice"):
        remedies.append("`choice: continuous`")
    if model.name == "custom":
        remedies.append("a continuous action such as {grid: a, continuous: true}")
    if model.taste_action is None:
        remedies.append("a `taste_shock` or finer grids")
    else:
        remedies.append(f"finer grids, as the shock smooths only {model.taste_action.name}")
    return (
        f"moments jump where a discrete choice changes; smooth them with {', '.join(remedies)}; "
        "or raise `tol`"
    )
