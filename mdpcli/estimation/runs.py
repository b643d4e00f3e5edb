"""Several starts, and bootstrap draws: tasks that run anywhere, and are kept as they finish."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.likelihood import INNER_TOL, Likelihood
from mdpcli.estimation.matching import Matching, Targets
from mdpcli.estimation.optimiser import Fit, minimise
from mdpcli.estimation.tally import Cells
from mdpcli.parallel.pool import Crew
from mdpcli.parallel.task import Outcome, Task
from mdpcli.problems.problem import Problem
from mdpcli.results.folder import Folder
from mdpcli.results.writers import json_file
from mdpcli.solving.trials import Trials
from mdpcli.version import __version__

RUNS, _RECEIPT = "runs", "run.json"
_TOL_FOR_MOMENTS = 1e-8


def objective_for(
    problem: Problem, coordinates: Coordinates, evidence: Cells | Targets
) -> tuple[Likelihood | Matching, Trials]:
    if isinstance(evidence, Cells):
        trials = Trials(problem, INNER_TOL)
        return Likelihood(trials, coordinates, evidence), trials
    trials = Trials(problem, _TOL_FOR_MOMENTS)
    return Matching(trials, coordinates, evidence), trials


@dataclass(frozen=True)
class Run(Task):
    name: str  # of its folder
    evidence: Cells | Targets
    start: Array

    def run(self) -> Outcome:
        coordinates = Coordinates(self.config)
        objective, trials = objective_for(Problem.build(self.config), coordinates, self.evidence)
        x, value, converged, _ = minimise(objective, coordinates, self.start)
        return Outcome(
            {"x": x.tolist(), "value": value, "converged": converged, "solves": trials.solves}
        )

    @property
    def key(self) -> str:
        """Equal for runs with the same result."""
        assert self.config.estimate
        settings = self.config.estimate.model_dump(include={"unknowns", "moments"})
        digest = hashlib.sha256(
            json.dumps([__version__, settings, vars(self.config.simulate)]).encode()
        )
        evidence = self.evidence
        arrays = (
            [*evidence.columns.values(), evidence.counts]
            if isinstance(evidence, Cells)
            else evidence[:2]
        )
        for array in (self.start, *arrays):
            digest.update(np.ascontiguousarray(array, float).data)
        return f"{self.config.key}-{digest.hexdigest()[:16]}"


class Runner:
    """With a `folder`, runs that are there already are not made again."""

    def __init__(
        self,
        crew: Crew,
        folder: Folder | None = None,
        progress: Callable[[str, float | None], None] = lambda text, share: None,
        notify: Callable[[str], None] = lambda message: None,
    ) -> None:
        self._crew, self.progress, self._notify = crew, progress, notify
        self._shelf = folder and Folder(folder.path / RUNS)
        self.threads, self.solves, self.errors = crew.threads, 0, list[str]()

    def _stored(self, run: Run) -> dict[str, Any] | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            if self._shelf:
                receipt = json.loads((self._shelf.path / run.name / _RECEIPT).read_bytes())
                return dict(receipt["row"]) if receipt["key"] == run.key else None
        return None

    def fits(self, runs: Sequence[Run], noun: str) -> list[Fit | None]:
        """None for a run that failed."""
        with ExitStack() as stack:
            if self._shelf:
                self._shelf.check(())
                stack.enter_context(self._shelf.locked())
            rows = [self._stored(run) for run in runs]
            missing = [at for at, row in enumerate(rows) if row is None]
            if len(missing) < len(runs):
                self._notify(f"{len(runs) - len(missing):,} of the {noun}s were stored already")
            finished = self._crew.run([runs[at] for at in missing], self._notify)
            for count, (place, done) in enumerate(stack.enter_context(closing(finished)), 1):
                run = runs[missing[place]]
                self.progress(f"{noun} {count:,} of {len(missing):,}", count / len(missing))
                if "error" in done.row:
                    self.errors.append(done.row["error"])
                    continue
                rows[missing[place]] = done.row
                self.solves += done.row["solves"]
                if self._shelf:
                    receipt = {_RECEIPT: json_file({"key": run.key, "row": done.row}, None)}
                    Folder(self._shelf.path / run.name).create(
                        run.key, receipt, done.row["converged"]
                    )
        return [row and Fit(np.array(row["x"]), row["value"], row["converged"]) for row in rows]  # type: ignore[misc]
