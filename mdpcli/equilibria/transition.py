"""The search for the path of an economy after news at date 0, on all its dates at once.

1. Solve a cheap linear model, for a first guess at the paths of the unknowns and a Jacobian.
2. Run a *pass*, which solves the agents' problem along those paths, and evaluate the conditions.
3. Correct the paths by a step of Broyden's method, which starts from that Jacobian, and repeat.
4. If the model is invalid along some trial paths, which raises `OutOfReach`, go back to the best
   paths and take shorter steps.

The paths of the unknowns are one array, with the shape (unknown, date). At each date, a condition's
*gap* is `left - right`, and its *residual* is `abs(gap) / max(abs(left), abs(right), floor)`. The
*floor* keeps that divisor above zero where both sides vanish. A *series* is a quantity that varies
across agents, such as `wealth`.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.equilibria.linear_model import Jacobian, LinearModel, solve_linear_model
from mdpcli.equilibria.passes import DatedEconomy, Pass
from mdpcli.equilibria.residuals import Sides
from mdpcli.equilibria.search import SearchFinished
from mdpcli.solving.trials import OutOfReach

# All these constants are rules of thumb.
# The search aims at residuals of `tol / _MARGIN`, but runs only one more pass once they are within
# `tol`.
_MARGIN = 10
# The search gives up after this many passes in all.
_MAX_PASSES = 60
# A pass is a *setback* unless its residual is below this share of the best residual so far.
_PROGRESS_SHARE = 0.9
# The search gives up after this many setbacks in a row.
_MAX_SETBACKS = 6
# Once the residual is within this many times `tol`, the next pass is likely to be the last.
_NEARLY_DONE_IN_TOLS = 1000
# The length of the first step in each run of Broyden's method, as a share of the Newton step.
_DAMPINGS = 0.5 ** np.arange(8)


class Attempt(NamedTuple):
    """Some paths of the unknowns, and the sides of the conditions along them."""

    unknowns: Array
    sides: Sides


class TransitionSearch:
    """A search for the paths that meet the conditions at every date.

    `steady_floors` holds the floor that each condition had in the steady states. After `run`,
    `best` is the best attempt, or None if no pass succeeded. `obstacle` says why the latest
    unusable paths could not be used, and is empty if all could be.
    """

    def __init__(self, dated: DatedEconomy, steady_floors: Mapping[str, float]) -> None:
        self.best: Attempt | None = None
        self.obstacle = ""
        self._dated = dated
        self._tol = dated.economy.tol
        floors = [steady_floors[name] for name in dated.system.moving.conditions]
        self._floors: Array = np.array(floors).reshape(-1, 1)  # (condition, 1)
        self._reported_series = dated.final.numeric_series
        self._best_pass: Pass | None = None  # kept only if it has all the reported series
        self._pass_count = 0
        self._setback_count = 0

    def run(self) -> None:
        """Search until the conditions hold or progress stops."""
        dated = self._dated
        final_values = [dated.final.values[name] for name in dated.system.moving.unknowns]
        constant_paths = np.outer(final_values, np.ones(dated.periods))
        # `_try_paths` ends the search by raising `SearchFinished`.
        with suppress(SearchFinished), np.errstate(all="ignore"):
            if not final_values:
                self._try_paths(constant_paths)  # there is nothing to find, so one pass is all
                return
            model = LinearModel(dated)
            guess, jacobian = solve_linear_model(model, constant_paths, self._tol / _MARGIN)
            self._floors = np.maximum(self._floors, model.floors(guess))
            start = guess
            for damping in _DAMPINGS:
                try:
                    self._run_broyden(start, jacobian, damping)
                    return
                except OutOfReach as error:
                    # Go back to the best paths, and run again with the next, shorter first step.
                    self.obstacle = str(error)
                    start = self.best.unknowns if self.best else constant_paths

    def best_pass(self) -> Pass:
        """Return the pass along the best paths, with every series that is reported."""
        assert self.best
        return self._best_pass or self._dated.run_pass(self.best.unknowns, self._reported_series)

    def _run_broyden(self, start: Array, jacobian: Jacobian, damping: float) -> None:
        """Take Broyden's steps from some paths, until `_try_paths` raises or the steps vanish."""
        from scipy.optimize import NoConvergence, broyden1

        def newton_step(scaled_unknowns: Array) -> Array:
            unknowns = scaled_unknowns.reshape(start.shape) * jacobian.sizes
            sides = self._try_paths(unknowns)
            return jacobian.newton_step(sides.gaps).ravel()

        # SciPy works on the unknowns divided by `jacobian.sizes`, their ordinary magnitudes. It
        # seeks a zero of the Newton step, which is zero wherever the gaps are zero, and whose own
        # Jacobian is near the identity. SciPy's first guess at that Jacobian is `-1 / alpha` times
        # the identity, so its first step is `damping` times the Newton step.
        with suppress(NoConvergence, ValueError):
            broyden1(
                newton_step,
                (start / jacobian.sizes).ravel(),
                alpha=-damping,
                line_search=None,
                f_tol=0,  # `_try_paths` decides when the search has converged
                maxiter=_MAX_PASSES,
            )

    def _try_paths(self, unknowns: Array) -> Sides:
        """Run a pass and return its sides. Raises `SearchFinished` once the search should end."""
        dated = self._dated
        best_before = self.best.sides.largest_residual if self.best else np.inf
        # A pass that is likely to be the last keeps every series that is reported, so that
        # `best_pass` need not run it again.
        is_only_pass = len(unknowns) == 0
        keeps_every_series = is_only_pass or best_before < _NEARLY_DONE_IN_TOLS * self._tol
        self._pass_count += 1
        self._best_pass = None  # two passes might not fit in memory
        extra_series = self._reported_series if keeps_every_series else ()
        new_pass = dated.run_pass(unknowns, extra_series)
        sides = dated.sides(new_pass.numbers, shape=(dated.periods,)).with_floors(self._floors)
        if not np.isfinite(sides.gaps).all():
            raise OutOfReach("a condition is NaN or infinite at some date")

        residual = sides.largest_residual
        if residual < best_before:
            self.best = Attempt(unknowns, sides)
            if keeps_every_series:
                self._best_pass = new_pass
        if residual < _PROGRESS_SHARE * best_before:
            self._setback_count = 0
        else:
            self._setback_count += 1
        dated.economy.observe(
            f"the transition, pass {self._pass_count}", min(residual, best_before)
        )

        # If `best_before` was within `tol` already, this was the one further pass that is allowed.
        has_converged = residual <= self._tol / _MARGIN or best_before <= self._tol
        has_given_up = self._setback_count >= _MAX_SETBACKS or self._pass_count >= _MAX_PASSES
        if has_converged or has_given_up:
            raise SearchFinished
        return sides
