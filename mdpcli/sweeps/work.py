"""The work for one point of a sweep, as a task that can run in another process or on a cluster.

A *point* is one combination of the varied keys' values. The task writes nothing to disk.
It returns the point's row of the table, and its files as bytes.
"""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, Literal

from mdpcli.equilibria.result import REPORT as EQUILIBRIUM_REPORT
from mdpcli.parallel.task import Outcome, Task
from mdpcli.results.writers import as_bytes, json_file, npz_file
from mdpcli.sweeps.key_results import KeyResults
from mdpcli.sweeps.presentation import curves_of
from mdpcli.version import __version__

CURVES_FILE = "curves.npz"

# The kinds of optional file that a point can have:
# - "arrays": its solution and simulation;
# - "curves": its policy, distribution and path, for the sweep's figures;
# - "csv": its long-format CSV files.
Output = Literal["arrays", "curves", "csv"]

# A task's fingerprint keeps this many hexadecimal digits of a hash.
_HASH_DIGITS = 16


@dataclass(frozen=True)
class PointTask(Task):
    """Solves one config, and makes the files that `outputs` asks for."""

    outputs: frozenset[Output]

    @property
    def key(self) -> str:
        """The fingerprint of the point's row: of its solution, and all else that the row uses."""
        # The version is included because another release may write other columns.
        parts = [__version__, self.config.simulate.recorded]
        if self.config.equilibrium:
            parts.append(self.config.equilibrium.model_dump())
        digest = hashlib.sha256(json.dumps(parts).encode()).hexdigest()
        return f"{self.config.key}-{digest[:_HASH_DIGITS]}"

    def run(self) -> Outcome:
        """Solve the point, and return its row and its files."""
        solved = KeyResults(self.config)
        return Outcome(_row(solved), self._files(solved), solved.solution.key)

    def _files(self, solved: KeyResults) -> dict[str, bytes]:
        """Return the content of each file of the point's result folder."""
        wants_arrays = "arrays" in self.outputs
        wants_csv = "csv" in self.outputs
        files = solved.solution.files(arrays=wants_arrays, csv=wants_csv)
        if wants_arrays:
            files |= solved.simulation.files(wants_csv)
            files["simulation.json"] = json_file(solved.simulation.summary)
        if solved.equilibrium:
            files[EQUILIBRIUM_REPORT] = json_file(solved.equilibrium.summary)
            if wants_arrays:
                files |= solved.equilibrium.files()
        if "curves" in self.outputs:
            files[CURVES_FILE] = npz_file(curves_of(solved.simulation))
        summary = {**solved.solution.summary, "files": [*files, "summary.json"]}
        files["summary.json"] = json_file(summary, indent=None)
        return {name: as_bytes(content) for name, content in files.items()}


def _row(solved: KeyResults) -> dict[str, Any]:
    """Return a point's row of `sweep.csv`, without the varied keys."""
    summary = solved.solution.summary
    return {
        "status": "converged" if solved.converged else "not_converged",
        # Keep an equilibrium's columns before `converged`: `varying_columns` finds them by that.
        **solved.prices,
        "converged": solved.converged,
        "error_bound": summary["error_bound"],
        "iterations": summary["iterations"],
        "states": summary["states"],
        **solved.results,
        "warnings": "; ".join(solved.warnings),
    }
