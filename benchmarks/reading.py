"""From a CSV to a built table: against pandas, and as the rows grow."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import problems
from measuring import Row, python, take_turns, timed
from scaling import PEAK

import mdpcli

READ = (
    PEAK
    + """
began = time.perf_counter()
mdpcli.build({"model": {"name": "table", "beta": 0.9, "file": sys.argv[1]}})
print(time.perf_counter() - began, peak())
"""
)
WORDS = "s%d,a%d,s%d,%.9f,%.6f"
KINDS = {
    "numbers for labels": "%d,%d,%d,%.9f,%.6f",
    "words for labels": WORDS,
    "numbers of 17 digits": "%d,%d,%d,%.17g,%.17g",
    "quoted words and CRLF": '"state %d","action %d","state %d",%.9f,%.6f\r',
}


def _write(path: Path, rows: int, spelling: str) -> None:
    table = problems.sparse_table(rows // 100)
    columns = (
        table.states.repeat(10),
        table.actions.repeat(10),
        table.transitions.indices,
        table.transitions.data,
        table.reward.repeat(10),
    )
    header = "state,action,next_state,probability,reward"
    with path.open("wb") as stream:
        np.savetxt(stream, np.column_stack(columns), spelling, header=header, comments="")


def against_pandas(tiny: bool, path: Path) -> Iterator[Row]:
    import pandas

    rows, model = 1000 if tiny else 10**6, {"name": "table", "beta": 0.9, "file": path}
    runs = {
        "ours": timed(partial(mdpcli.build, {"model": model})),
        "theirs": timed(partial(pandas.read_csv, path)),
    }
    for kind, spelling in KINDS.items():
        _write(path, rows, spelling)
        (ours, _), (theirs, _) = take_turns(runs, 1 if tiny else 4, 0).values()
        problem = f"a CSV of {rows:,} rows, {kind}"
        yield Row(problem, ours, "`pandas.read_csv`", theirs, target=2, limit=True)


def growth(tiny: bool, path: Path) -> Iterator[Row]:
    measured = []
    for rows in (1000, 10_000) if tiny else (10**6, 10**7):
        _write(path, rows, WORDS)
        measured.append(
            (rows, *min(tuple(map(float, python("-c", READ, path).split())) for _ in range(2)))
        )
    (few, *small), (many, *large) = measured
    problem, against = f"reading a CSV of {many:,} rows", f"{few:,} rows"
    yield Row(problem, large[0], against, small[0], limit=True)
    yield Row(f"peak {problem}", large[1], against, small[1], limit=True, unit="B")


def tables(tiny: bool, scratch: Path) -> Iterator[Row]:
    yield from against_pandas(tiny, scratch / "table.csv")
    yield from growth(tiny, scratch / "table.csv")
