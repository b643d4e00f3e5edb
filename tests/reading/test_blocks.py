"""The quick way through clean rows gives exactly what the tolerant way does."""

import gzip
import math
import random
import struct
import tracemalloc
from collections import Counter
from decimal import Decimal, localcontext
from pathlib import Path

import numpy as np
import pytest
from support import write

from mdpcli.errors import InputError
from mdpcli.reading import arrow_csv, blocks, text_parts
from mdpcli.reading.cells import Labels, NumberReader
from mdpcli.reading.sheets import Column, read_blocks, read_sheet
from mdpcli.reading.tables.transitions import _stable_order

LABELS = [
    ["0", "1", "2", "10", "007", "-3"],
    [
        "low",
        "high",
        "eight ch",
        "eight chs",
        "a label of several words",
        "a label of several wordz",
    ],
    ["é", "e\u0301", "状態", "низ", "😀", "x"],
    ["(0, 1)", "(1, 0)", "a;b", "a|b", "a\tb", "0.5"],
]
NUMBERS = [
    lambda rng: repr(rng.uniform(-1, 1) * 10.0 ** rng.randint(-30, 30)),
    lambda rng: str(rng.randint(-2, 2000)),
    lambda rng: f"{rng.uniform(1, 999):.3f}",
    lambda rng: f"{rng.uniform(0.9, 9):.3f}".replace(".", ","),
    lambda rng: rng.choice(["-inf", "Inf", "0.25", "1", "-0", "1E3"]),
]
ODD_CELLS = [
    *("1\x01", "1:", "1f", "1\t", "1e5e", "-Inf"),
    *("", " ", "\xa0", "\u3000", "\x1c", "\x0c", "\x85", "\u2028", "\0", "a\0", " a", "a ", "\ta"),
    *('"', '""', '" "', '" a"', 'a"b', '"a"b', '"a" ', ' "a"', '"a""b"', '"a\nb"', '"a\r\n\r\nb"'),
    *("1,234", "1.234", "0,5", "1,234.5", "1 234", "1_0", "+1", ".5", "5.", "01", "-", "1e", "٣"),
    *("-0", "-0.0", "-0e0", "1e999", "-1e-999", "9" * 30, "0," + "3" * 40, "1/3", "4%", "'-2"),
    *(
        "nan",
        "-infx",
        "NaN",
        "Infinity",
        "true",
        "null",
        "[1]",
        "1]",
        "#",
        "0x1",
        "−2",
        "1 ",
        "w" * 300,
    ),
]


def wanted():
    states = Labels()
    return {
        "s": Column(labels=states),
        "a": Column(labels=Labels(), required=False),
        "t": Column(labels=states, may_be_blank=True),
        "p": Column(),
        "r": Column(required=False),
    }


def outcome(path):
    columns = wanted()
    try:
        sheet = read_sheet(path, columns)
    except InputError as error:
        return str(error)
    return vars(sheet) | {
        "columns": [(name, c.dtype, c.tobytes()) for name, c in sheet.columns.items()],
        "lines": (sheet.lines.dtype, sheet.lines.tolist()),
        "labels": [list(columns[name].labels) for name in "sa"],
    }


def awkward(rng):
    names = ["s", "t", "p", *rng.sample(["a", "r", "note"], rng.randint(0, 3))]
    rng.shuffle(names)
    delimiter, end = rng.choice(",,;\t| "), rng.choice(["\n", "\n", "\r\n", "\r", "\r\r\n"])
    gap, tail = " " * rng.choice([0, 0, 0, 1, 3]), delimiter * rng.choice([0, 0, 0, 1, 2])
    quoting, oddness = rng.choice([0, 0, 0.5, 1]), rng.choice([0, 0.002, 0.02])
    labels, numbers = rng.choice(LABELS), {name: rng.choice(NUMBERS) for name in "pr"}

    def cell(name):
        if rng.random() < oddness:
            return rng.choice(ODD_CELLS)
        text = numbers[name](rng) if name in numbers else rng.choice(labels)
        return f'"{text}"' if delimiter in text or rng.random() < quoting else text

    lines = ["A title", ""] * rng.randint(0, 1) + [delimiter.join(names) + tail * rng.randint(0, 1)]
    has_row_names = rng.random() < 0.1
    for row in range(rng.choice([1, 5, 90])):
        cells = [f'"{row + 1}"'] * has_row_names + [cell(name) for name in names]
        if rng.random() < 2 * oddness:
            blanks = [rng.choice(["", " ", "\xa0", '""'])] * len(cells)
            cells = rng.choice([[], [" "], blanks, cells[:-1], [*cells, ""], [*cells, "1"]])
        lines.append((delimiter + gap).join(cells) + tail)
    return end.join(lines) + end * rng.randint(0, 2)


@pytest.fixture(autouse=True)
def _even_short_files_may_go_quickly(monkeypatch):
    monkeypatch.setattr(blocks, "MIN_LARGE_PART_BYTES", 0)


@pytest.fixture
def ways(monkeypatch):
    """Counts the blocks that the quick way read (True) and that the tolerant way did (False)."""
    counts = Counter()

    def counted(method, is_quick):
        def read(*arguments):
            block = method(*arguments)
            counts[is_quick] += bool(block)
            return block

        monkeypatch.setattr(blocks.BlockReader, method.__name__, read)

    counted(blocks.BlockReader._read_quickly, True)
    counted(blocks.BlockReader._read_tolerantly, False)
    return counts


def tolerant_outcome(path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrow_csv, "is_available", lambda: False)
        return outcome(path)


@pytest.mark.parametrize("seed", range(3))
def test_both_ways_agree_on_awkward_files(seed, monkeypatch, ways):
    rng, refused = random.Random(seed), 0
    for _ in range(100):
        path = write("t.csv", awkward(rng), rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
        whole = tolerant_outcome(path)
        with monkeypatch.context() as patch:
            patch.setattr(text_parts, "BYTES_AT_ONCE", rng.choice([100, 300, 10_000]))
            found = outcome(path)
            assert found == tolerant_outcome(path), path.read_bytes()
        # Where the blocks end decides only which of several mistakes is named.
        assert found == whole or (isinstance(found, str) and isinstance(whole, str))
        refused += isinstance(found, str)
    assert ways[True] > 50 and 10 < refused < 70


@pytest.mark.parametrize("delimiter", ",;\t ")
def test_both_ways_agree_on_each_odd_cell(delimiter):
    for odd in ODD_CELLS:
        for row in ([odd, "b", "2.5"], ["a", "b", odd], [odd] * 3):
            rows = [["s", "t", "p"], ["a", "b", "1.125"], row, ["b", "a", "3"]]
            path = write("t.csv", "\n".join(map(delimiter.join, rows)))
            assert outcome(path) == tolerant_outcome(path), row


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("s,t,p\na,b,0.5\nb,é,-2", [2, 3]),
        ("s,t,p\r\na,b,0.5\r\n\r\nb,é,-2\r\n\r\n", [2, 4]),
        ("s,t,p\r\r\na,b,0.5\r\r\nb,é,-2\r\r\n", [3, 5]),
        ("Title\rs;t;p;\ra;b;0,5;\rb;é;-2;\r", [3, 4]),
        ('"s" "t" "p"\n"1" "a" "b" 0.5\n"2" "b" "é" -2\n', [2, 3]),
        ('s, t, p, note\na,  b, 1/2, "(0, 1)"\nb, "é", -2,\n', [2, 3]),
    ],
)
def test_what_programs_write_goes_the_quick_way(text, lines, ways):
    columns = wanted()
    sheet = read_sheet(write("t.csv", text), columns)
    assert ways == {True: 1} and list(columns["s"].labels) == ["a", "b", "é"]
    found = {name: column.tolist() for name, column in sheet.columns.items()}
    assert found == {"s": [0, 1], "t": [1, 2], "p": [0.5, -2]} and sheet.lines.tolist() == lines


def test_numbers_are_rounded_as_python_rounds_them(monkeypatch):
    rng = random.Random(0)
    cells = [
        "-inf",
        "Inf",
        "-0",
        "-0.0",
        "-1e-999",
        "2.4703282292062328e-324",
        "1.7976931348623158e308",
    ]
    for _ in range(2000):
        (any_float,) = struct.unpack("d", rng.randbytes(8))
        cells += [repr(any_float), f"{any_float:.18e}"] * math.isfinite(any_float)
        low = rng.random() * 10.0 ** rng.randint(-8, 25)
        with localcontext(prec=200):  # halfway between two floats, and just either side of that
            middle = (Decimal(low) + Decimal(math.nextafter(low, math.inf))) / 2
            cells += [f"{middle:f}", f"{middle:.30e}", f"{middle.next_plus():f}"]
    monkeypatch.delattr(NumberReader, "read")
    sheet = read_sheet(write("t.csv", "\n".join(["p", *cells])), {"p": Column()})
    assert sheet.columns["p"].tobytes() == np.array([float(cell) for cell in cells]).tobytes()


def test_many_labels_that_grow_longer_keep_their_codes(monkeypatch):
    monkeypatch.setattr(text_parts, "BYTES_AT_ONCE", 2000)
    rng = random.Random(0)
    names = ["x" * (n // 150) + str(n) for n in range(3000)]
    rows = [(rng.choice(names[: n + 1]), rng.choice(names[: n % 2000 + 1])) for n in range(5000)]
    columns = wanted()
    sheet = read_sheet(
        write("t.csv", "s,t,p\n" + "".join(f"{s},{t},1\n" for s, t in rows)), columns
    )
    spelt = list(columns["s"].labels)
    assert spelt == list(dict.fromkeys(name for row in rows for name in row))
    assert [
        (spelt[s], spelt[t]) for s, t in zip(*map(sheet.columns.get, "st"), strict=True)
    ] == rows


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("a;b;x", "is not a number"),
        (";b;1", "is empty"),
        ("a;b;1;2", "4 values for 3 columns"),
        ("a;b;1,234", "could be a decimal"),
    ],
)
def test_a_mistake_after_blocks_of_both_kinds_has_its_line(last, message, monkeypatch, ways):
    monkeypatch.setattr(text_parts, "BYTES_AT_ONCE", 50)
    clean = "a;b;0.5\r\n" * 100
    path = write("t.csv", f's;t;p\r\n{clean}"a{"-" * 200}\r\n\r\nb";b;1\r\n;;\r\n{clean}{last}')
    with pytest.raises(InputError, match=message) as refusal:
        read_sheet(path, wanted())
    assert refusal.value.mistakes[0].line == 206 and ways[True] > 10 and ways[False]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_blocks_are_read_in_memory_that_does_not_grow(pack, monkeypatch):
    monkeypatch.setattr(text_parts, "BYTES_AT_ONCE", 2**17)
    peaks, row = [], b"%b,%b,0.5\n" % (b"low" * 30, b"high" * 30)
    for count in (12_000, 48_000):
        Path("t.csv").write_bytes(pack(b"s,t,p\n" + row * count))
        tracemalloc.start()
        try:
            total = sum(block.columns["p"].sum() for block in read_blocks(Path("t.csv"), wanted()))
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
        assert total == count / 2
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("scale", [1, 2**50, 2**51, 2**60])
def test_shuffled_rows_keep_their_order_within_a_pair(scale):
    codes = scale * np.random.default_rng(0).integers(8, size=1000)
    assert np.array_equal(_stable_order(codes), np.argsort(codes, kind="stable"))


def test_labels_first_met_by_either_way_keep_their_codes_in_both(monkeypatch, ways):
    monkeypatch.setattr(text_parts, "BYTES_AT_ONCE", 200)
    rows = [f"s{n // 9},s{n * 7 % 50},1\n" + ",,\n" * (n % 60 == 0) for n in range(600)]
    path = write("t.csv", "s,t,p\n" + "".join(rows))
    found = outcome(path)
    assert ways[True] > 10 and ways[False] > 5
    assert found == tolerant_outcome(path)
