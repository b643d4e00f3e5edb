"""Numbers and CSV as people write them: the same result, or a message that names the cause."""

import random

import numpy as np
import pytest
from support import CONFIGS, config, mutated, write

import mdpcli
from mdpcli.reading import files
from mdpcli.reading.numbers import expand_list, to_float, to_whole

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize(
    ("text", "number"),
    [
        *{
            "1e-5": 1e-5,
            "1E4": 1e4,
            "10_000": 1e4,
            ".5": 0.5,
            "2.": 2,
            "040": 40,
            "+3": 3,
            " 7 ": 7,
        }.items(),
        *{
            "−2": -2,
            "1e−3": 1e-3,
            "4%": 0.04,
            "4 %": 0.04,
            "1/3": 1 / 3,
            "-inf": -np.inf,
            "-.inf": -np.inf,
        }.items(),
        *{
            "0,98": 0.98,
            "0,125": 0.125,
            "1,234.5": 1234.5,
            "1.234,5": 1234.5,
            "10 000": 1e4,
            "1,000,000": 1e6,
        }.items(),
    ],
)
def test_numbers(text, number):
    assert to_float(text) == number


@pytest.mark.parametrize(
    "text",
    [
        "1,000",
        "yes",
        "No",
        "",
        "1/0",
        "0x10",
        "1.2.3",
        "5 6",
        "1:30",
        "--1",
        "1e999",
        "2.5",
        "10.000",
        True,
    ],
)
def test_not_counts(text):
    with pytest.raises(ValueError, match=r"\w"):
        to_whole(text)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1..4", [1, 2, 3, 4]),
        ("1..21:10", [1, 11, 21]),
        ("1,5, 20", [1, 5, 20]),
        ("0.1..0.3:0.1", [0.1, 0.2, 0.3]),
        ("-1..0,7", [-1, 0, 7]),
    ],
)
def test_lists(text, values):
    assert [float(value) for value in expand_list(text)] == values


ROWS = [
    ("bon état", "garder", "bon état", 0.75, 1234.5),
    ("bon état", "garder", "usé, très", 0.25, -2.5),
    ("usé, très", "réparer", "bon état", 1.0, -0.125),
]


def _table(path, **keys):
    return mdpcli.solve(config("table", beta=0.5, file=path, **keys), "hpi")


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.windows
def test_any_dialect_gives_the_same_table(seed):
    rng = random.Random(seed)
    delimiter, mark, pad = rng.choice(",;\t"), rng.choice(".,"), rng.choice(["", " "])
    order, has_extra = rng.sample(range(5), 5), rng.random() < 0.5

    def line(cells, extra):
        texts = [cell if isinstance(cell, str) else str(cell).replace(".", mark) for cell in cells]
        texts = [f'"{text}"' if delimiter in text else f"{pad}{text}{pad}" for text in texts]
        return delimiter.join([texts[at] for at in order] + [extra] * has_extra)

    header = line(
        rng.choice(
            [
                ("state", "action", "next_state", "probability", "reward"),
                ("State", "ACTION", "Next State", "Probability", "Reward"),
            ]
        ),
        "note",
    )
    blank = rng.choice(["", delimiter * 4, "  "])
    lines = [
        *rng.choice([[], ["Machines, 2024", ""], [f"sep={delimiter}"]]),
        header,
        blank,
        *(line(row, "x") for row in ROWS),
        blank,
    ]
    solution = _table(
        write("t.csv", rng.choice(["\n", "\r\n", "\r"]).join(lines), rng.choice(ENCODINGS))
    )
    assert solution.grids["state"].tolist() == ["bon état", "usé, très"]
    np.testing.assert_allclose(
        solution.value, np.linalg.solve([[0.625, -0.125], [-0.5, 1]], [925.25, -0.125])
    )
    assert any("extra columns `note`" in warning for warning in solution.warnings) == has_extra


def test_a_stray_byte_does_not_garble_utf8():
    path = write("t.csv", "state,action,next_state,probability,reward\né,à,é,1,1\n")
    path.write_bytes(path.read_bytes() + b"\xe9,x,y,1,1")
    with pytest.raises(mdpcli.InputError, match="not valid utf-8"):
        _table(path)
    write("c.yaml", "").write_bytes("model: {name: savings, β: 0.5, γ: 2}".encode() + b" # \xe9")
    assert mdpcli.build("c.yaml").beta == 0.5


@pytest.mark.windows
def test_another_code_page_can_be_named():
    path = write("t.csv", "state,action,next_state,probability,reward\nда,нет,да,1,1", "cp1251")
    assert "cp1252" in _table(path).warnings[0]
    named = _table(path, encoding="Windows-1251")
    assert named.grids["state"].tolist() == ["да"] and named.warnings == []


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a;x;a;1;1,234", "line 2: reward: `1,234` could be"),
        ("a;x;a;0,5;1.234\na;x;a;0,5;2", "line 2: reward: `1.234` could be"),
        ("a;x;a;0,5;1\na;x;a;0.5;1,234", "line 3: reward: `1,234` could be"),
        ("a;x;a;0,5;1,234\na;x;a;0,5;0.5", "line 2: reward: `1,234` could be"),
        ("a;x;a;1;nan", "the reward of state a, action x is NaN"),
        ("a;x;a;nan;1", "a probability of state a, action x is NaN"),
        ("a;x;a;1;n/a", "line 2: reward: `n/a` is not a number"),
        ("a;x;a;1;1\n\na;y;a;;1", "line 4: probability: the value is empty"),
        ("a;;a;1;1", "line 2: action: the value is empty"),
        ("a;x;a;0;5;1", "line 2: this row has 6 values for 5 columns"),
        ("a;x;a;1.5;1\na;x;a;-0.5;1", "state a, action x is negative"),
        ("", "no rows"),
    ],
)
def test_faulty_csv_is_named(rows, message):
    with pytest.raises(mdpcli.InputError, match=message):
        _table(write("t.csv", f"state;action;next_state;probability;reward\n{rows}"))


def test_damaged_csv_never_gives_a_traceback():
    text, rng, refused = (CONFIGS / "machine.csv").read_text(), random.Random(0), 0
    for _ in range(1500):
        try:
            mdpcli.validate(
                config(
                    "table",
                    beta=0.9,
                    file=write("t.csv", mutated(text, rng), rng.choice(ENCODINGS)),
                )
            )
        except mdpcli.InputError:
            refused += 1
    assert 750 < refused < 1500


def test_array_files_are_not_unpickled_and_damage_is_named():
    np.save("R.npy", np.array([[{}]]), allow_pickle=True)
    with pytest.raises(mdpcli.InputError, match=r"R.npy: it holds pickled"):
        mdpcli.build(config("table", beta=0.5, R="R.npy", Q=[[[1]]]))
    np.savez("whole.npz", R=[[1.0]], Q=[[[1.0]]])
    whole = write("t.npz", "").with_name("whole.npz").read_bytes()
    for length in range(0, len(whole), 7):
        write("t.npz", "").write_bytes(whole[:length])
        with pytest.raises(mdpcli.InputError, match=r"t.npz: the file is damaged"):
            mdpcli.build(config("table", beta=0.5, file="t.npz"))


def test_each_build_hashes_its_file_once(monkeypatch):
    opened, open_bytes = [], files.open_bytes
    monkeypatch.setattr(files, "open_bytes", lambda path: opened.append(path) or open_bytes(path))
    keys = set()
    for reward in (1, 2):
        path = write("t.csv", f"s,a,next,p,r\n0,0,0,1,{reward}\n")
        keys.add(mdpcli.solve(config("table", beta=0.5, file=path)).key)
    assert len(opened) == len(keys) == 2
