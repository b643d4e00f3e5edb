"""Searches from several starts, and on bootstrap resamples, as tasks for a pool of processes.

A *run* is one such search. Its result is stored as soon as it finishes, so that a command that
was interrupted can go on where it stopped.

The *evidence* that a run fits is either `Cells` (distinct rows of data with their counts), for a
likelihood, or `Targets` for moments. A *trial* is one solve of the model during a search.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpcli.engine.runtime import Array
from mdpcli.estimation.coordinates import Coordinates
from mdpcli.estimation.likelihood import Likelihood
from mdpcli.estimation.matching import Matching
from mdpcli.estimation.optimiser import Fit, minimise
from mdpcli.estimation.tally import Cells
from mdpcli.estimation.targets import Targets
from mdpcli.parallel.pool import Pool
from mdpcli.parallel.task import Outcome, Task
from mdpcli.problems.problem import Problem
from mdpcli.results.folder import Folder
from mdpcli.results.writers import json_file
from mdpcli.solving.trials import Trials
from mdpcli.version import SOLVER_REVISION, __version__

_RUNS_FOLDER = "runs"  # within the result's folder; it has a folder for each run
_RECORD_FILE = "run.json"
# A run's fingerprint keeps this many hexadecimal digits of a hash.
_HASH_DIGITS = 16
# What a `progress` callback is given if the fraction of the work that is done is not known.
UNKNOWN_FRACTION = None
# The tolerance to which each trial is solved for a likelihood. It is a rule of thumb.
_TOL_FOR_LIKELIHOOD = 1e-7
# Moments need a tighter one, since their derivatives are differences between separate solves.
_TOL_FOR_MOMENTS = 1e-8

# A run's result as it travels and is stored, in JSON: `x`, `value`, `converged` and `solves`.
Record = dict[str, Any]


def objective_for(
    problem: Problem, coordinates: Coordinates, evidence: Cells | Targets
) -> tuple[Likelihood | Matching, Trials]:
    """Return the objective that suits the evidence, and the solver of trials that it uses."""
    if isinstance(evidence, Cells):
        trials = Trials(problem, _TOL_FOR_LIKELIHOOD)
        return Likelihood(trials, coordinates, evidence), trials
    trials = Trials(problem, _TOL_FOR_MOMENTS)
    return Matching(trials, coordinates, evidence), trials


@dataclass(frozen=True)
class Run(Task):
    """One search, with everything that another process needs in order to make it."""

    name: str  # of its folder
    evidence: Cells | Targets
    start: Array

    def run(self) -> Outcome:
        coordinates = Coordinates(self.config)
        objective, trials = objective_for(Problem.build(self.config), coordinates, self.evidence)
        fit = minimise(objective, coordinates, self.start)
        record = {
            "x": fit.x.tolist(),
            "value": fit.value,
            "converged": fit.converged,
            "solves": trials.solves,
        }
        return Outcome(record)

    @property
    def key(self) -> str:
        """A fingerprint of all that decides the result."""
        assert self.config.estimate
        section = self.config.estimate.model_dump(include={"unknowns", "moments"})
        simulate = self.config.simulate.recorded
        settings = json.dumps([__version__, SOLVER_REVISION, section, simulate])
        if isinstance(self.evidence, Cells):
            arrays = [*self.evidence.columns.values(), self.evidence.counts]
        else:
            arrays = [self.evidence.values, self.evidence.scales]
        digest = hashlib.sha256(settings.encode())
        for array in (self.start, *arrays):
            digest.update(np.ascontiguousarray(array, float).data)
        return f"{self.config.key}-{digest.hexdigest()[:_HASH_DIGITS]}"


class Runner:
    """Makes runs in a pool. Given the result's `folder`, it stores them there and reuses them.

    `progress` is called with a text and the fraction that is done, or `UNKNOWN_FRACTION`.
    `notify` is called with messages for the user.
    """

    def __init__(
        self,
        pool: Pool,
        folder: Folder | None = None,
        progress: Callable[[str, float | None], None] = lambda text, fraction: None,
        notify: Callable[[str], None] = lambda message: None,
    ) -> None:
        self._pool = pool
        self._folder = Folder(folder.path / _RUNS_FOLDER) if folder else None
        self._notify = notify
        self.progress = progress
        self.threads = pool.threads
        self.solves = 0  # of the model, in all the runs that were made
        self.errors: list[str] = []  # of the runs that failed

    def fits(self, runs: Sequence[Run], noun: str) -> list[Fit]:
        """Return the fits of the runs that do not fail, in order.

        `noun` is what messages call a run, such as "start" or "bootstrap draw".
        """
        if self._folder is None:
            records = self._records(runs, noun)
        else:
            self._folder.check(names=())  # creates the folder, or raises if it cannot be written
            with self._folder.locked():
                records = self._records(runs, noun)
        return [
            Fit(np.array(record["x"]), record["value"], record["converged"])
            for record in records
            if record is not None
        ]

    def _records(self, runs: Sequence[Run], noun: str) -> list[Record | None]:
        """Return each run's record, stored or new, or None if the run failed."""
        records = {run.name: self._load(run) for run in runs}
        to_make = [run for run in runs if records[run.name] is None]
        if len(to_make) < len(runs):
            self._notify(f"{len(runs) - len(to_make):,} of the {noun}s were stored already")

        # The pool yields (index in `to_make`, outcome) pairs. An outcome's `row` is the record.
        with closing(self._pool.run(to_make, self._notify)) as outcomes:
            for count, (index, outcome) in enumerate(outcomes, start=1):
                self.progress(f"{noun} {count:,} of {len(to_make):,}", count / len(to_make))
                if "error" in outcome.row:
                    self.errors.append(outcome.row["error"])
                    continue
                run = to_make[index]
                records[run.name] = outcome.row
                self.solves += outcome.row["solves"]
                self._store(run, outcome.row)
        return list(records.values())

    def _load(self, run: Run) -> Record | None:
        """Return a run's stored record, or None if that is missing, damaged or of another run."""
        if self._folder is None:
            return None
        try:
            stored = json.loads((self._folder.path / run.name / _RECORD_FILE).read_bytes())
            return dict(stored["row"]) if stored["key"] == run.key else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _store(self, run: Run, record: Record) -> None:
        if self._folder is not None:
            files = {_RECORD_FILE: json_file({"key": run.key, "row": record}, indent=None)}
            Folder(self._folder.path / run.name).create(run.key, files, record["converged"])
