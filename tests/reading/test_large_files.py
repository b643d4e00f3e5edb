"""pyarrow reads large files only, is not needed, and treats missing values as the rest do."""

import random
import sys

import numpy as np
import pytest
from support import write

from mdpcli.reading import arrow_csv, blocks, text_parts
from mdpcli.reading.cells import Labels
from mdpcli.reading.sheets import Column, read_sheet


@pytest.fixture
def parsed_parts(monkeypatch):
    """Count a few hundred bytes as large, and list what pyarrow makes of each part."""
    results = []
    parse_part = arrow_csv.parse_part

    def recording(*arguments):
        result = parse_part(*arguments)
        results.append(result)
        return result

    monkeypatch.setattr(text_parts, "BYTES_AT_ONCE", 400)
    monkeypatch.setattr(blocks, "MIN_LARGE_PART_BYTES", 300)
    monkeypatch.setattr(arrow_csv, "parse_part", recording)
    return results


@pytest.mark.parametrize("mark", ".,")
def test_missing_values_and_blank_rows(mark, parsed_parts):
    rng = random.Random(0)
    missing = dict.fromkeys(["", "NA", ".", "nan", "N/A"], np.nan)
    meanings = missing | {f"0{mark}25": 0.25, "-3": -3, f"1{mark}125": 1.125}
    rows = [(rng.choice(["a", "b"]), rng.choice(list(meanings))) for _ in range(600)]
    rows[200] = ("a", " n/A")
    rows[300] = ("b", "TRUE")
    meanings |= {" n/A": np.nan, "TRUE": 1}
    lines = ["who;x", *map(";".join, rows[:400]), ";", *map(";".join, rows[400:])]

    labels = Labels()
    wanted = {"who": Column(labels=labels, may_be_blank=True), "x": Column(may_be_blank=True)}
    sheet = read_sheet(write("t.csv", "\n".join(lines)), wanted)
    np.testing.assert_array_equal(sheet.columns["x"], [meanings[cell] for _, cell in rows])
    assert labels.spellings_of(sheet.columns["who"]) == [who for who, _ in rows]
    assert sheet.lines.tolist() == [*range(2, 402), *range(403, 603)]
    assert sheet.decimal_mark == mark
    assert len(parsed_parts) > 5 and sum(part is None for part in parsed_parts) == 1


def test_a_small_file_does_not_ask_for_pyarrow(monkeypatch):
    monkeypatch.delattr(arrow_csv, "is_available")
    sheet = read_sheet(write("t.csv", "x\n" + "0.5\n" * 20_000), {"x": Column()})
    assert sheet.columns["x"].sum() == 10_000


def test_a_large_file_is_read_without_pyarrow(parsed_parts, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.csv", None)
    monkeypatch.setattr(arrow_csv, "is_available", arrow_csv.is_available.__wrapped__)
    sheet = read_sheet(write("t.csv", "x\n" + "0.5\n" * 1000), {"x": Column()})
    assert sheet.columns["x"].sum() == 500 and parsed_parts == []
