"""The three numbers that say which mdpcli wrote a result.

- The version names the release.
- The format version says how a result's files are laid out.
- The solver revision says what its numbers mean. It rises whenever a correction makes the same
  config and data give other numbers. A result's fingerprint, which is a hash of its config and
  data, stays the same after such a correction, and so cannot show that the result is outdated.

To make such a correction, add it to `CORRECTIONS` under the next revision.
"""

from typing import NamedTuple

__version__ = "0.1.0"
FORMAT_VERSION = 1


class Correction(NamedTuple):
    """A fault that results of earlier revisions may have."""

    revision: int  # the first solver revision that is known to be free of the fault
    affects_solutions: bool  # False if only statistics computed from solutions were wrong
    fault: str  # as a clause for a message


OLDEST_REVISION = 0  # assumed for a result that records no revision

CORRECTIONS = (
    Correction(1, affects_solutions=True, fault="rounding had decided what was feasible"),
    Correction(1, affects_solutions=True, fault="a data file had been misread"),
    Correction(1, affects_solutions=False, fault="an IID shock was not drawn at the first date"),
    Correction(1, affects_solutions=False, fault="statistics took a noise's mean for its outcomes"),
    Correction(1, affects_solutions=False, fault="a condition with tiny sides always held"),
)

SOLVER_REVISION = max(correction.revision for correction in CORRECTIONS)


def possible_faults_in_solution(revision: int) -> list[str]:
    """Return the faults, corrected since, that a solution of this revision may have."""
    later_corrections = [correction for correction in CORRECTIONS if correction.revision > revision]
    return [correction.fault for correction in later_corrections if correction.affects_solutions]
