"""Files and arrays that people bring: each gives what a clean CSV gives, or is named."""

import bz2
import codecs
import gzip
import pickle
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy import sparse
from scipy.io import savemat
from support import config, write

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.engine.runtime import memory
from mdpcli.reading.files import reading_from

pytestmark = pytest.mark.windows

# The MDP toolbox's forest: wait, at the risk of a fire, or cut. Waiting is best everywhere.
P = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
R = np.array([[0.0, 0], [0, 1], [4, 2]])
FOREST = [26.244, 29.484, 33.484]
BY_TRANSITION = R.T[..., None] + np.arange(3) - (P @ np.arange(3))[..., None]
HEADER = ["state", "action", "next_state", "probability", "reward"]
ROWS = [[s, a, t, P[a, s, t].item(), R[s, a].item()] for a, s, t in np.argwhere(P).tolist()]


def solve(**keys):
    return mdpcli.solve(config("table", beta=0.9, **keys), "hpi")


def assert_forest(**keys):
    solution = solve(**keys)
    np.testing.assert_allclose(solution.value, FOREST, atol=1e-9)
    assert solution.action.tolist() == [0, 0, 0]
    return solution


def text(header=HEADER, rows=ROWS, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [header, *rows])


def cells(matrices, kind=np.asarray):
    array = np.empty(len(matrices), object)
    for at, matrix in enumerate(matrices):
        array[at] = kind(matrix)
    return array


def xlsx(name, sheets, hidden=()):
    book = openpyxl.Workbook()  # whose first sheet stays empty
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(name)
    return name


def ods(name, sheets, below=""):
    def cell(value):
        if isinstance(value, str):
            content = f'office:value-type="string"><text:p>{value}</text:p>'
        else:
            content = f'office:value-type="float" office:value="{value}">'
        return f"<table:table-cell {content}</table:table-cell>"

    tables = "".join(
        f'<table:table table:name="{title}">'
        + "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
        + f"{below}</table:table>"
        for title, rows in sheets.items()
    )
    with zipfile.ZipFile(name, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{tables}</office:spreadsheet>")
    return name


MATRICES = {
    "array": np.array,
    "sparse list": lambda given: [sparse.csr_matrix(m) for m in given],
    "tuple of np.matrix": lambda given: tuple(m.view(np.matrix) for m in given),
    "dense objects": cells,
    "sparse objects": lambda given: cells(given, sparse.coo_array),
    "mixed": lambda given: [given[0], sparse.lil_matrix(given[1])],
    "dict": lambda given: dict(enumerate(given)),
}


@pytest.mark.parametrize("kind", MATRICES.values(), ids=MATRICES)
def test_the_toolboxs_arrays(kind):
    for rewards in (R, R.view(np.matrix), sparse.csr_matrix(R), R.astype(object)):
        assert_forest(P=kind(P), R=rewards)
    assert_forest(P=P, R=kind(BY_TRANSITION))
    solution = assert_forest(P=kind(P), R=kind(BY_TRANSITION))
    np.testing.assert_allclose(mdpcli.load(solution.save("o")).mdp.bellman(FOREST), FOREST)
    for by_state in (R[:, 0], tuple(R[:, 0]), R[:, :1].view(np.matrix), R[:, :1].T):
        assert_forest(P=kind(P), R=by_state)
    np.testing.assert_allclose(
        solve(P=kind(P), R=kind(-BY_TRANSITION), objective="min").value, -solution.value
    )


def test_sparse_matrices_are_told_apart_by_shape(recwarn):
    by_action, by_state = ([sparse.csr_matrix(m) for m in p] for p in (P, P.transpose(1, 0, 2)))
    for mdp in (
        mdpcli.from_arrays(R, by_action, 0.9),
        mdpcli.from_arrays(R, cells(P, sparse.csr_matrix), 0.9),
        mdpcli.from_arrays(R, by_state, 0.9),
        mdpcli.from_arrays(R, P=by_action, beta=0.9),
    ):
        solution = mdpcli.solve(mdp, "hpi")
        np.testing.assert_allclose(solution.value, FOREST)
        np.testing.assert_allclose(mdpcli.load(solution.save("o")).mdp.bellman(FOREST), FOREST)
        assert solution.warnings == []
    assert not [warning for warning in recwarn if "P=" in str(warning.message)]


def test_a_list_that_could_be_either_is_read_by_state_with_a_warning():
    rewards, matrices = [[0, 0], [1, 1]], [sparse.csr_array(np.eye(2)[[k, k]]) for k in (0, 1)]
    with pytest.warns(UserWarning, match="one for each state.*`P=`"):
        solution = mdpcli.solve(mdpcli.from_arrays(rewards, matrices, 0.5), "hpi")
    assert solution.value == pytest.approx([0, 2]) and "`P=`" in solution.warnings[0]
    solution = mdpcli.solve(mdpcli.from_arrays(rewards, beta=0.5, P=matrices), "hpi")
    assert solution.value == pytest.approx([1, 2]) and solution.warnings == []


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "arrays",
    [
        {"P": P.transpose(1, 2, 0), "R": R.astype(np.uint8)},
        {"P": P.transpose(1, 2, 0), "R": BY_TRANSITION.transpose(1, 2, 0)},
        {"P": cells(P), "R": R[:, 0]},
        {"P": cells(P, sparse.csc_matrix), "R": cells(BY_TRANSITION, sparse.csc_matrix)},
        {"P": cells(P)[:, None], "R": sparse.csc_matrix(R)},
        {"P": P[0], "R": R[:, :1]},
        {"Q": P.transpose(1, 0, 2), "R": R},
        {"Q": sparse.csc_matrix(P[0]), "R": R[:, 0], "s_indices": [0, 1, 2], "a_indices": [0] * 3},
    ],
)
def test_matlab(arrays, compressed):
    savemat("t.mat", {**arrays, "discount": 0.5}, do_compression=compressed)
    assert assert_forest(file="t.mat").warnings == ["t.mat: ignored the extra arrays discount"]
    assert_forest(**dict.fromkeys(arrays, "t.mat"))


def test_matlabs_cube_has_actions_last():
    savemat("t.mat", {"P": np.stack([*P, P[1]], axis=2), "R": R[:, [0, 1, 1]]})
    assert_forest(file="t.mat")


@pytest.mark.parametrize(("save", "name"), [(xlsx, "t.xlsx"), (ods, "t.ods")])
def test_workbooks(save, name):
    table, notes = [["A forest"], [""], HEADER, *ROWS], [["from the survey"]]
    assert assert_forest(file=save(name, {"notes": notes, "forest": table})).warnings == []
    save(name, {"bare": [HEADER, [0, 0, 0, 1, "n/a"]], "2024": table})
    assert_forest(file=name, sheet=2024)
    for sheet, message in [
        (None, "the sheets `bare`, `2024` each hold such a table; name one under `sheet`"),
        ("bear", "no sheet is named `bear`; did you mean `bare`"),
        ("Bare", "line 2: reward: in sheet `bare`, `n/a` is not a number"),
    ]:
        with pytest.raises(mdpcli.InputError, match=message):
            solve(file=name, sheet=sheet)
    rewards = [["state", "action", "reward"], *([s, a, R[s, a]] for s, a in np.ndindex(3, 2))]
    save(name, {"moves": [row[:4] for row in table], "pay": rewards})
    assert_forest(file=name, rewards=name)
    save(name, {"moves": [row[:4] for row in table], "old": rewards[:2], "pay": rewards})
    assert_forest(file=name, rewards=name, rewards_sheet="pay")
    policy = save(f"p_{name}", {"p": [["state", "action"], [0, 1], [1, 1], [2, 1]]})
    assert mdpcli.evaluate(mdpcli.from_arrays(R, P=P, beta=0.9), policy).value == pytest.approx(
        [0, 1, 2]
    )


def test_hidden_sheets_and_offset_tables():
    table = [[None, None, *row] for row in [[], HEADER, *ROWS]]
    assert_forest(file=xlsx("t.xlsx", {"old": table[:3], "new": table}, hidden=["old"]))


def test_gzip_and_every_format_travel():
    Path("t.csv.gz").write_bytes(gzip.compress(text().encode("utf-16")))
    savemat("t.mat", {"P": cells(P), "R": R})
    for name in ("t.csv.gz", "t.mat", xlsx("t.xlsx", {"t": [HEADER, *ROWS]})):
        settings = load_config(config("table", beta=0.9, file=name))
        contents = {str(path): path.read_bytes() for path in settings.files}
        Path(name).unlink()
        with reading_from(contents):
            assert_forest(file=name)


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("quote", ['"', ""])
def test_rs_write_table(delimiter, quote):
    header = [f"{quote}{name}{quote}" for name in HEADER]
    rows = [[f"{quote}{2 * number + 1}{quote}", *row] for number, row in enumerate(ROWS)]
    assert assert_forest(file=write("t.txt", text(header, rows, delimiter))).warnings == []
    assert_forest(file=write("t.txt", text(header, ROWS, delimiter)))


def test_decimal_commas_are_not_taken_for_row_names():
    with pytest.raises(mdpcli.InputError, match="line 2: this row has 6 values for 5 columns"):
        solve(file=write("t.csv", text(rows=[[1, 1, 1, 1, 1, 5], [1, 2, 1, 1, 1, 5]])))


@pytest.mark.parametrize("header", ["s,a,s_next,p,r", "S,A,S',P,R", "from,action,to,prob,r"])
def test_short_headers(header):
    assert assert_forest(file=write("t.csv", text(header.split(",")))).warnings == []


def test_long_headers_come_before_short_ones():
    path = write("t.csv", text(["p", "r", "s", *HEADER], [[7, 7, 7, *row] for row in ROWS]))
    assert "extra columns `p`, `r`, `s`" in assert_forest(file=path).warnings[0]


def test_columns_names_other_headers():
    path = write("t.csv", text(["age", "action", "state", "%", "cost"]))
    own = {"state": "Age", "next_state": "state", "probability": "%"}
    assert_forest(file=path, columns=own | {"reward": "cost"})
    write("m.csv", text(["age", "action", "state", "%"], [row[:4] for row in ROWS]))
    write("r.csv", text(["state", "a", "loss"], [[s, a, -R[s, a]] for s, a in np.ndindex(3, 2)]))
    costs = solve(file="m.csv", rewards="r.csv", columns=own | {"cost": "loss"})
    np.testing.assert_allclose(
        mdpcli.load(costs.save("o")).mdp.bellman(costs.value), np.negative(FOREST)
    )
    for columns, message in [
        (None, "no column is headed next_state, probability;.*`columns`"),
        (own | {"reward": "gain"}, "no column is headed gain"),
        (own | {"reward": "a", "cost": "b"}, "not both"),
        (own | {"action": "%"}, "`%` is given twice"),
        ({"stat": "age"}, "did you mean `state`"),
    ]:
        with pytest.raises(mdpcli.InputError, match=message):
            solve(file=path, columns=columns)


@pytest.mark.parametrize("states", [("young", "grown", "old"), (1, 2, 3), (0.5, 1, 2)])
def test_a_policy_by_indices(states):
    rows = [[states[s], 10 + a, states[t], p, r] for s, a, t, p, r in ROWS]
    model = config("table", beta=0.9, file=write("t.csv", text(rows=rows)))
    write("p.csv", "Policy by state\nState_Index,Action_Index\n2,1\n0,0\n1,1\n")
    first = 0.81 / (1 - 0.09 - 0.729)
    expected = [first, 1 + 0.9 * first, 2 + 0.9 * first]
    assert mdpcli.evaluate(model, "p.csv").value == pytest.approx(expected)
    with pytest.raises(mdpcli.InputError, match=r"line 4.*indices of state, which run from 0 to 2"):
        mdpcli.evaluate(model, write("p.csv", "State_Index,Action_Index\n1,1\n2,1\n3,1\n"))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"PAR1\x15\x04", "a Parquet file"),
        (pickle.dumps(ROWS), "a Python pickle"),
        (bz2.compress(text().encode()), "a bzip2 archive"),
        (gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
        (np.random.default_rng(0).bytes(3000), "binary data"),
        (np.arange(300.0).tobytes(), "binary data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_binary_files_are_named(content, kind):
    Path("t.dat").write_bytes(content)
    with pytest.raises(mdpcli.InputError, match=f"t.dat: this is {kind}, not a text file; save"):
        solve(file="t.dat")
    with pytest.raises(mdpcli.InputError, match="not a text file; a config is YAML"):
        mdpcli.build("t.dat")


def test_damage_and_other_archives_are_named():
    savemat("t.mat", {"P": cells(P), "R": R}, do_compression=True)
    Path("t.gz").write_bytes(gzip.compress(text().encode()))
    for path in map(Path, ("t.mat", "t.gz", xlsx("t.xlsx", {"t": [HEADER, *ROWS]}))):
        whole = path.read_bytes()
        for length in (20, len(whole) // 2, len(whole) - 9):
            path.write_bytes(whole[:length])
            with pytest.raises(mdpcli.InputError, match="damaged"):
                solve(file=path)
    with pytest.raises(mdpcli.InputError, match="save -v7"):
        solve(file=write("t.mat", "MATLAB 7.3 MAT-file"))
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("t.csv", text())
    with pytest.raises(mdpcli.InputError, match="this is a zip archive"):
        solve(file="t.zip")
    with pytest.raises(mdpcli.InputError, match="not a workbook; delete `sheet`"):
        solve(file=write("t.csv", text()), sheet="t")


def test_limits_hold_for_what_a_file_expands_to(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 40_000_000)
    Path("t.gz").write_bytes(gzip.compress(text().encode() + b"0,0,0,0,0\n" * 400_000))
    savemat("t.mat", {"P": cells([np.zeros((1700, 1700))]), "R": R}, do_compression=True)
    np.savez_compressed("t.npz", R=R, Q=np.zeros((2000, 2, 2000), np.int8))
    book = openpyxl.load_workbook(xlsx("far.xlsx", {"t": [HEADER, *ROWS]}))
    book["t"]["XFD900"] = "x"
    book.save("far.xlsx")
    with zipfile.ZipFile(xlsx("t.xlsx", {}), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 6_000_000)
    for name in ("t.gz", "t.mat", "t.npz", "far.xlsx", "t.xlsx"):
        assert Path(name).stat().st_size < 50_000
        with pytest.raises(mdpcli.InputError, match="of memory, and 40 MB is available"):
            solve(file=name)


@pytest.mark.parametrize("is_filled", [False, True])
def test_runs_of_an_ods_count_only_if_filled(is_filled):
    kind = 'office:value-type="float" office:value="1"' * is_filled
    run = (
        '<table:table-row table:number-rows-repeated="1000000"><table:table-cell '
        f'table:number-columns-repeated="16000" {kind}/></table:table-row>'
    )
    ods("t.ods", {"t": [HEADER, *ROWS]}, run)
    if is_filled:
        with pytest.raises(mdpcli.InputError, match="1,000,010 rows by 16,000 columns"):
            solve(file="t.ods")
    else:
        assert_forest(file="t.ods")


def test_mac_roman_is_offered():
    path = write("t.csv", text(rows=[["usé", 0, "usé", 1, 1]]), "mac_roman")
    assert "`encoding: mac_roman`" in solve(file=path).warnings[0]
    solution = solve(file=path, encoding="mac_roman")
    assert solution.grids["state"].tolist() == ["usé"]
    policy = write("p.csv", "state,action\nusé,0", "mac_roman")
    assert mdpcli.evaluate(solution.mdp, policy).value == pytest.approx([10])


@pytest.mark.parametrize("label", ["worn", "usé"])
def test_our_csv_is_marked_unless_it_is_ascii(label):
    model = config("table", beta=0.9, file=write("t.csv", text(rows=[[label, 0, label, 1, 1]])))
    mdpcli.simulate(mdpcli.solve(model), 3).save("o", csv=True)
    mdpcli.sweep(model, {"model.beta": [0.5]}, out="o")
    for name in ("solution", "simulation", "distribution", "sweep"):
        content = Path(f"o/{name}.csv").read_bytes()
        assert content.startswith(codecs.BOM_UTF8) == (label == "usé")
        assert label in content.decode()
    assert mdpcli.evaluate(model, "o/solution.csv").summary["is_optimal"]
