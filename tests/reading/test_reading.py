"""Configs and CSV as people write them: the same result, or a message that names the cause."""

import json
import random
import re

import numpy as np
import pytest
from support import CONFIGS, config, write

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.reading.numbers import expand_list, to_float, to_whole

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
CLEAN = config(
    "savings", beta=0.96, gamma=2, wealth={"min": -0.25, "size": 100}, income={"rho": 0.5}
)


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


@pytest.mark.parametrize("seed", range(60))
def test_any_spelling_gives_the_same_config(seed):
    pick = random.Random(seed).choice

    def key(name, *greek):
        return pick([name, name.upper(), name.title(), name.replace("_", "-"), *greek])

    least, size = pick(["-0.25", "−0.25", "-1/4"]), pick(["100", "1e2", "1_00", "100.0"])
    lines = [
        "# coût, à l'année",
        f"{key('model')}:",
        f"  {key('name')}: {pick(['savings', 'Savings', 'SAVINGS'])}   ",
        f"  {key('beta', 'β')}: "
        + pick(["0.96", ".96", "96%", "24/25", "9.6e-1", '"0.96"', "0,96"]),
        pick(["", "  ", "\t", "\t# a note"]),
        f"  {key('gamma', 'γ')}: {pick(['2', '2.', '02', '2e0'])}",
        f"  {key('interest_on')}: {pick(['savings', 'Savings'])}",
        f"  {key('wealth')}: {{{key('min')}: {least}, {key('size')}: {size}}}",
        f"  {key('income')}: {{{key('rho', 'ρ')}: 0.5, {key('n_std')}: 3}}",
    ]
    text = pick(["\n", "\r\n", "\r"]).join(lines)
    encoding = pick(ENCODINGS if not re.search("[βγρ−]", text) else ENCODINGS[:-1])
    assert (
        load_config(write("mes modèles/épargne 1.yaml", text, encoding)).key
        == load_config(CLEAN).key
    )


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("indent", [None, 2, "\t"])
def test_json(encoding, indent):
    assert (
        load_config(write("c.json", json.dumps(CLEAN, indent=indent), encoding)).key
        == load_config(CLEAN).key
    )


def test_anchors_and_merge_keys():
    path = write(
        "c.yaml",
        "model:\n  name: labor_supply\n  preference: &g {min: 0, max: 1, size: 3}\n  wage_shock: "
        "{size: 2, <<: *g}",
    )
    grids = mdpcli.build(path).grids
    assert (grids["preference"].tolist(), grids["wage_shock"].tolist()) == ([0, 0.5, 1], [0, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model: {name: savings, beta: 0,98}", r"line 1: model.beta: inside braces.*0\.98"),
        (
            "model: {name: investment, R: 1.04}",
            "model.R: this model has no gross return `R`; its `r` is the discount",
        ),
        ("model: {name: savings, r: 1.01}", "model.r: `r` is the discount rate.*capital `R`"),
        ("model: {name: savings, beta: 0.9, r: 0.02}", "both set the discount.*capital `R`"),
        (
            "model:\n  name: savings\n  Beta: 0.9\n  β: 0.8",
            "line 4: model.β: means the same as `beta`",
        ),
        ("model:\n  name: savings\n  gamma: no", "line 3: model.gamma: `no` is a yes or no"),
        ("model: {name: savings, beta: null}", "model.beta: this model needs a discount"),
        ("model:\n\tname: savings", "line 2: a tab"),
        ("model:\n  name: savings\n  beta:", "line 3: model.beta: the value is empty"),
        ("model:\n  name: savings\n  wealth:", "line 3: model.wealth: the value is empty"),
        ("model: {name: savings, income: {mean: 0, intercept: 0}}", "`mean` and `intercept`"),
        ("model: {name: savings, wealth: {size:400}}", "a colon and a space"),
        ("model: {name: savings, wealth: {values: [1, 2], size: 2}}", "without mixing"),
        ("model: {name: savings, wealth: {values: [2, 1]}}", "must increase"),
        ("model: {name: savings, income: {values: [1], matrix: [[0.5]]}}", "sum to 0.5"),
        ("model: {name: inventory, demand: {dist: poisson}}", "mean"),
        ("model: savings\nbeta: 0.9", "line 2: beta: belongs under `model:`"),
        ("model: saving", "did you mean `savings`"),
        ("model: savings\nalgorithm: opy", "line 2.*did you mean `opi`"),
        ("model: savings\n---\nmodel: hiring", "second document"),
        ("model: !!python/object/apply:os.getcwd []", "tags are not read"),
        ("model: &m {name: *m}", "needs a finished"),
        ("", "the config is empty"),
        ("\x00\x01\x02\x03", "not a text file"),
    ],
)
def test_what_is_ambiguous_is_named(text, message):
    with pytest.raises(mdpcli.InputError, match=message):
        mdpcli.validate(write("c.yaml", text))


def test_a_rate_beside_a_default_return_is_pointed_out():
    (warning,) = mdpcli.validate(config("savings", r=0.03))["warnings"]
    assert "capital `R`" in warning


def test_mistakes_of_every_section_come_together():
    text = (
        "model: {name: savings, gamma: x, gamma: 1}\nalgorithm: {tol: 0}\nsimulate: {seeds: "
        "1}\noutput: {plots: gif}"
    )
    with pytest.raises(mdpcli.InputError) as refusal:
        mdpcli.build(write("c.yaml", text))
    found = [(mistake.line, mistake.key) for mistake in refusal.value.mistakes]
    assert found == [
        (1, "model.gamma"),
        (1, "model.gamma"),
        (2, "algorithm.tol"),
        (3, "simulate.seeds"),
        (4, "output.plots"),
    ]
    assert "Input should" not in str(refusal.value)


def _mutated(text, rng):
    tokens = re.findall(r"[\w.]+|.", text, re.DOTALL)
    junk = [
        *"{}[],:\n\t-&*!'\"#~%",
        "",
        "no",
        "-1",
        "0",
        "1e999",
        "nan",
        "1e-320",
        "[]",
        "{}",
        "<<",
        "é",
        "name",
        "null",
        "[1]",
        "x.npy",
    ]
    for _ in range(rng.randint(1, 2)):
        tokens[rng.randrange(len(tokens))] = rng.choice(junk + tokens[:20])
    return "".join(tokens)


@pytest.mark.parametrize(
    "name",
    ["savings", "inventory", "hiring", "renewal", "labor_supply", "growth", "table", "storage"],
)
def test_damaged_configs_never_give_a_traceback(name):
    lines = (re.sub(r"\s*#.*", "", line) for line in mdpcli.init(name).read_text().splitlines())
    text, rng, refused = "\n".join(filter(None, lines)), random.Random(name), 0
    for _ in range(400):
        try:
            mdpcli.validate(write("c.yaml", _mutated(text, rng)))
        except mdpcli.InputError:
            refused += 1
    assert 200 < refused < 400


def test_damaged_custom_configs_never_give_a_traceback():
    text, rng, refused = (
        re.sub(r"#.*", "", (CONFIGS / "custom_hours.yaml").read_text()),
        random.Random(0),
        0,
    )
    for _ in range(1000):
        try:
            load_config(write("c.yaml", _mutated(text, rng)))
        except mdpcli.InputError:
            refused += 1
    assert 500 < refused < 1000


ROWS = [
    ("bon état", "garder", "bon état", 0.75, 1234.5),
    ("bon état", "garder", "usé, très", 0.25, -2.5),
    ("usé, très", "réparer", "bon état", 1.0, -0.125),
]


def _table(path, **keys):
    return mdpcli.solve(config("table", beta=0.5, file=path, **keys), "hpi")


@pytest.mark.parametrize("seed", range(60))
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
                    file=write("t.csv", _mutated(text, rng), rng.choice(ENCODINGS)),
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
