"""An estimation's findings in words and tables: for the terminal, the HTML page and a paper.

A moment's *gap* is its value in the model minus its target. The gap is divided by the target's
standard error (`se`) if every target has one. Otherwise the gaps are called *relative*.
"""

import math
from typing import Any, NamedTuple

from mdpcli.estimation.findings import Estimate, Findings
from mdpcli.estimation.overidentification import GapTest
from mdpcli.estimation.tex import to_tex
from mdpcli.reporting.summaries import format_count
from mdpcli.reporting.tables import format_number, table

# Significant digits of a moment, and of an estimate that has no standard error.
_DIGITS = 6
# Significant digits of a standard error. Its estimate and interval get the same decimal places.
_STANDARD_ERROR_DIGITS = 4
# Significant digits of a target's standard error.
_TARGET_ERROR_DIGITS = 3
# The conventional significance level.
_SIGNIFICANCE = 0.05
# A smaller p-value is shown as "p < 0.001", since the test's approximation is unreliable there.
_MIN_PRINTED_P_VALUE = 0.001

_METHODS_OF_ERRORS = {
    "outer_product": "from the outer product of the scores",
    "hessian": "from the Hessian",
    "clustered": "clustered by id",
    "bootstrap": "from a bootstrap by id",
    "moments": "from those of the moments",
}


class _Printed(NamedTuple):
    """An estimate as text. The standard error and the interval may be empty."""

    name: str
    estimate: str
    standard_error: str = ""
    interval: str = ""


def _format_estimate(row: Estimate) -> _Printed:
    name = row.unknown.removeprefix("model.").removeprefix("parameters.")
    if not row.standard_error:
        return _Printed(name, format_number(row.estimate, _DIGITS))
    leading_exponent = math.floor(math.log10(row.standard_error))  # -2 for 0.034
    decimals = max(0, _STANDARD_ERROR_DIGITS - 1 - leading_exponent)
    return _Printed(
        name,
        estimate=f"{row.estimate:.{decimals}f}",
        standard_error=f"{row.standard_error:.{decimals}f}",
        interval=f"{row.low_95:.{decimals}f} to {row.high_95:.{decimals}f}",
    )


def _footer(findings: Findings) -> dict[str, str]:
    """Return the numbers that go below the estimates in a paper's table, by their labels."""
    if findings.log_likelihood is not None:
        footer = {"Log-likelihood": format_number(findings.log_likelihood)}
    else:
        footer = {"Objective": format_number(findings.objective)}
    if findings.observations:
        footer["Observations"] = f"{findings.observations:,}"
    return footer


def _note(findings: Findings) -> str:
    """Return the note under a paper's table, which may be empty."""
    notes = []
    if findings.standard_errors_by:
        method = _METHODS_OF_ERRORS[findings.standard_errors_by]
        notes.append(f"Standard errors, {method}, in parentheses.")
    if not findings.converged:
        notes.append("The optimiser did not converge.")
    return " ".join(notes)


def markdown(findings: Findings) -> bytes:
    """Return the table of estimates in Markdown."""
    headings = ["", "Estimate", ""]
    alignments = [":--", "--:", ":--"]  # left, right, left
    rows = [headings, alignments]
    for printed in map(_format_estimate, findings.estimates):
        error = f"({printed.standard_error})" if printed.standard_error else ""
        rows.append([f"`{printed.name}`", printed.estimate, error])
    rows += [[label, number, ""] for label, number in _footer(findings).items()]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([*lines, "", _note(findings), ""]).encode()


def latex(findings: Findings) -> bytes:
    """Return the table of estimates as a LaTeX `tabular`, which needs no package."""

    def in_math(number: str) -> str:
        return "$" + number.replace(",", "{,}") + "$"  # LaTeX puts a space after a bare comma

    lines = [r"\begin{tabular}{lc}", r"\hline", r" & Estimate \\", r"\hline"]
    for printed in map(_format_estimate, findings.estimates):
        lines.append(rf"{to_tex(printed.name)} & {in_math(printed.estimate)} \\")
        if printed.standard_error:
            lines.append(rf" & $({printed.standard_error})$ \\")
    lines.append(r"\hline")
    lines += [rf"{label} & {in_math(number)} \\" for label, number in _footer(findings).items()]
    lines.append(r"\hline")
    note = _note(findings)
    if note:
        lines.append(rf"\multicolumn{{2}}{{l}}{{\footnotesize {note}}}")
    lines.append(r"\end{tabular}")
    return "\n".join([*lines, ""]).encode()


def _has_relative_gaps(findings: Findings) -> bool:
    return any(moment.se is None for moment in findings.moments.values())


def _explain_relative_gap(findings: Findings) -> str:
    exceptions = []
    if findings.has_given_se:
        exceptions.append("by its `se`, if it has one")
    if any(moment.target == 0 for moment in findings.moments.values()):
        exceptions.append("by 1, if it is zero")
    aside = f" (or {'; or else '.join(exceptions)})" if exceptions else ""
    return (
        "A relative gap is the model's value less the target, "
        f"divided by the size of the target{aside}."
    )


def _describe_gap_test(test: GapTest) -> str:
    if test.p_value < _SIGNIFICANCE:
        verdict = "The gaps are larger than chance would explain"
    else:
        verdict = "The gaps are no larger than chance would explain"
    if test.p_value < _MIN_PRINTED_P_VALUE:
        p_value = f"p < {_MIN_PRINTED_P_VALUE}"
    else:
        p_value = f"p = {test.p_value:.3f}"
    restrictions = format_count(test.degrees_of_freedom, "overidentifying restriction")
    return (
        f"{verdict}, at the {_SIGNIFICANCE:.0%} level: "
        f"the test of {restrictions} gives {test.statistic:.4g}, with {p_value}."
    )


def sentences(findings: Findings) -> list[str]:
    """Return the sentences that say how good the fit is."""
    data = f" from {findings.observations:,} observations" if findings.observations else ""
    if findings.objective is None:  # the fit is of a likelihood, and not of moments
        lines = [f"The log-likelihood{data} is {format_number(findings.log_likelihood)}."]
    else:
        objective = round(findings.objective, 8)  # so that an exact fit shows as 0
        lines = [f"The sum of squared gaps in the moments{data} is {objective:.4g}."]
    if _has_relative_gaps(findings):
        lines.append(_explain_relative_gap(findings))
    if findings.gap_test:
        lines.append(_describe_gap_test(findings.gap_test))
    if findings.why_no_gap_test:
        lines.append(
            "Whether the gaps are larger than chance would explain cannot be tested, "
            f"because {findings.why_no_gap_test}."
        )
    if findings.starts > 1:
        lines.append(
            f"{findings.starts_agreeing} of {findings.starts} starts reached these estimates."
        )
    return lines


def _table_of_estimates(findings: Findings) -> list[dict[str, Any]]:
    rows = [_format_estimate(row) for row in findings.estimates]
    if any(row.standard_error for row in rows):
        headings = ["", "estimate", "standard error", "95% interval"]
        return table("Estimates", headings, [list(row) for row in rows])
    return table("Estimates", ["", "estimate"], [[row.name, row.estimate] for row in rows])


def _table_of_moments(findings: Findings) -> list[dict[str, Any]]:
    gap_heading = "relative gap" if _has_relative_gaps(findings) else "gap / se"
    headings = ["", "target", "model", "se", gap_heading]
    if findings.observations:
        headings.append("rows")
    rows = []
    for text, moment in findings.moments.items():
        gap = round(moment.gap, 3) + 0.0  # adding zero turns -0.0 into 0.0
        row = [
            text,
            format_number(moment.target, _DIGITS),
            format_number(moment.model, _DIGITS),
            format_number(moment.se, _TARGET_ERROR_DIGITS),
            f"{gap:.3f}",
        ]
        if moment.rows is not None:
            row.append(f"{moment.rows:,}")
        rows.append(row)
    return table("Moments", headings, rows)


def tables(findings: Findings) -> list[dict[str, Any]]:
    """Return the table of estimates, and that of moments if any were fitted."""
    # Each of these is a list that holds one table, or is empty if the table would have no rows.
    return _table_of_estimates(findings) + _table_of_moments(findings)
