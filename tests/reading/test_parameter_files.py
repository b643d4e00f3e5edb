"""Parameters, vectors and matrices from files as people keep them."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io.matlab
from scipy.io import savemat
from support import INPUTS, config, write

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.reading import text_parts
from mdpcli.reading.arrays import read_array
from mdpcli.reading.cells import Labels
from mdpcli.reading.sheets import Column, read_blocks, read_sheet

MATRIX = np.array([[0.9, 0.1], [0.2, 0.8]])
CHAIN_VALUE = np.linalg.solve(np.eye(2) - 0.9 * MATRIX, [0, 1])
TABLE_HEADER = ["state", "action", "next_state", "probability", "reward"]


def chain(matrix, values=(0, 1), reward="z"):
    shocks = {"z": {"values": values, "matrix": matrix}}
    return config("custom", beta=0.9, shocks=shocks, actions={"a": [0, 1]}, reward=reward)


def life(file, **keys):
    parameters = {"p": {"over": "t", "file": file, **keys}}
    parts = {"shocks": {"x": [0, 1]}, "actions": {"a": [0, 1]}, "reward": "p"}
    return config("custom", beta=1, horizon=3, parameters=parameters, **parts)


def read_parameter(text, **keys):
    """Return the values by date, and the warnings."""
    parameter = load_config(life(write("p.csv", text), **keys)).model.parameters["p"]
    values, warnings = parameter.load("p", {"t": np.arange(3)})
    return values.tolist(), warnings


def read_shock(matrix, values=(0, 1)):
    return load_config(chain(matrix, values)).model.shocks["z"]


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("t.xlsx")
    return Path("t.xlsx")


@pytest.mark.parametrize(
    ("name", "first_value"),
    [("no_header", 0.6), ("note_under_table", 3), ("matrix_file", CHAIN_VALUE[0])],
)
def test_ordinary_files_are_solved(name, first_value, mdp):
    assert mdp("solve", INPUTS / f"{name}.yaml", "--out", "o", "--no-plots").status == 0
    solution = mdpcli.load("o")
    assert solution.value.flat[0] == pytest.approx(first_value) and solution.warnings == []


def test_ages_that_run_backwards_earn_a_warning(mdp):
    assert mdp("solve", INPUTS / "ages_descending.yaml", "--out", "o", "--no-plots").status == 0
    solution = mdpcli.load("o")
    assert "`age` runs backwards, but rows are taken in file order" in solution.warnings[0]
    assert solution.value.flat[0] == pytest.approx(1 + 0.1 * (1 + 0.5))


@pytest.mark.parametrize(
    ("heading", "cells", "fault"),
    [
        ("Age", "110+ 109 108", "runs backwards"),
        ("period", "2021Q1 2020Q4 2020Q3", "runs backwards"),
        ("year", "2001 2003 2002", "is out of order"),
        ("vuosi", "3 2 1", "runs backwards"),
        ("age", "0 1-4 5-9", None),
        ("quarter", "4 1 4", None),
        ("lx", "1000 990 970", None),
        ("who", "c b a", None),
    ],
)
def test_only_a_column_of_times_is_checked_for_order(heading, cells, fault):
    rows = "".join(f"{cell},{row}\n" for row, cell in enumerate(cells.split()))
    values, warnings = read_parameter(f"{heading},p\n{rows}")
    assert values == [0, 1, 2]
    assert [fault in warning for warning in warnings] == ([True] if fault else [])


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.5,2.5",
        "Rates\n\np\n0.5\n1.5\n2.5\n",
        "t,p\n22,2.5\n21,1.5\n20,0.5\n",
        "age,p\n0,20,0.5\n1,21,1.5\n2,22,2.5\n",
        "age p\n1 20 0.5\n2 21 1.5\n3 22 2.5\n",
        "P,p\n7,0.5\n7,1.5\n7,2.5\n",
        "age,p\n0,0.5\n1,1.5\n2,2.5\nSource: the census, 2020\nand my own sums\n,\n",
        "0.5\n1.5\n2.5\n\nNote: made up\n",
    ],
)
def test_forms_of_a_parameters_file(text):
    assert read_parameter(text) == ([0.5, 1.5, 2.5], [])


def test_a_lone_column_may_have_decimal_commas():
    assert read_parameter("p\n0,5\n0,25\n1\n") == ([0.5, 0.25, 1], [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p\n0,5\n1,5\n2,5\n", "could be a decimal, or a row's number"),
        ("q\n1\n2\n3\n", "no column is headed p"),
        ("20,1\n21,2\n22,3\n", "no column is headed p"),
        ("#REF!\n1\n2\n3\n", "line 1: .*`#REF!`"),
        ("p\n1\n2\n3\n\nn/a\n", "line 6: p: `n/a` is not a number"),
        ("p\n1\n2\nSource: mine\n3\n", "line 4: p: `Source: mine` is not a number"),
        ("p\n1\n2\n3\nfour\n", "line 5: p: `four` is not a number"),
    ],
)
def test_what_could_be_a_row_is_not_passed_over(text, message):
    with pytest.raises(mdpcli.InputError, match=message):
        read_parameter(text)


@pytest.mark.parametrize("size", [7, 2**21])
def test_unmarked_text_under_any_table_earns_a_warning(size, monkeypatch):
    monkeypatch.setattr(text_parts, "BYTES_AT_ONCE", size)
    path = write("t.csv", "s,p\n" + "a,1\n" * 60 + "\nFrom my thesis\nsecond line\n")
    sheet = read_sheet(path, {"s": Column(labels=Labels()), "p": Column()})
    assert sheet.lines.tolist() == list(range(2, 62))
    assert sheet.warnings == ["t.csv: ignored the text under the table, from `From my thesis` on"]


def test_an_exact_heading_wins():
    text = "lx,Lx\n1,4\n2,5\n3,6\n"
    assert read_parameter(text, column="lx") == ([1, 2, 3], [])
    assert read_parameter(text, column="Lx") == ([4, 5, 6], [])
    both = read_sheet(Path("p.csv"), {"Lx": Column(), "lx": Column()})
    assert both.columns["lx"][0] == 1 and both.columns["Lx"][0] == 4
    assert read_shock(np.eye(3), {"file": "p.csv", "column": "Lx"}).values.array[0] == 4
    with pytest.raises(mdpcli.InputError, match="two columns mean `LX`; keep one of `lx` and `Lx`"):
        read_parameter(text, column="LX")


@pytest.mark.parametrize(
    "text",
    [
        "0,9;0,1\r\n0,2;0,8\r\n",
        "  9.0e-01   1.0e-01\n  2.0e-01   8.0e-01\n",
        ",0,1\n0,0.9,0.1\n1,0.2,0.8\n",
        '"V1" "V2"\n"1" 0.9 0.1\n"2" 0.2 0.8\n',
        "Transitions\n\nfrom,low,high\nlow,90%,10%\nhigh,1/5,4/5\n\nMy own estimates\n",
        ",,,\n,low,high,\n,0.9,0.1,\n,0.2,0.8,\n",
    ],
)
def test_forms_of_a_matrix(text):
    assert read_shock(write("m.csv", text)).matrix.array.tolist() == MATRIX.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.9,0.1\n0.2\n", "line 2: column 2: the value is empty"),
        (",bad,good\nbad,0.8,0.2\ngood,0.1,0.9\n", "rows are not in the order of the model"),
        (",b,a\na,0.1,0.9\nb,0.8,0.2\n", "columns are not in the order of its rows"),
        ("nothing\n", "there are no numbers"),
    ],
)
def test_a_faulty_matrix_is_named(text, message):
    with pytest.raises(mdpcli.InputError, match=message):
        read_shock(str(write("m.csv", text)), ["good", "bad"])


def test_a_matrix_is_selected_from_a_workbook():
    path = xlsx(old=np.eye(2).tolist(), new=[["Transitions"], *MATRIX.tolist()])
    assert read_shock({"file": path, "sheet": "new"}).matrix.array.tolist() == MATRIX.tolist()
    with pytest.raises(mdpcli.InputError, match="name one under `sheet`"):
        read_shock(path)


def test_a_stored_result_remembers_its_variable_and_notices_a_changed_file():
    savemat("m.mat", {"Pi": MATRIX, "stay": np.eye(2), "z": [0, 1]})
    model = chain({"file": "m.mat", "variable": "Pi"}, {"file": "m.mat", "variable": "z"})
    solution = mdpcli.solve(model, "hpi")
    np.testing.assert_allclose(solution.value, CHAIN_VALUE)
    folder = solution.save("o")
    np.testing.assert_allclose(mdpcli.load(folder).mdp.bellman(CHAIN_VALUE), CHAIN_VALUE)
    assert load_config(folder).key == solution.key
    assert set(load_config(model).files) == {Path("m.mat").resolve()}

    other = chain({"file": "m.mat", "variable": "stay"}, {"file": "m.mat", "variable": "z"})
    assert load_config(other).model_key != load_config(model).model_key
    with pytest.raises(mdpcli.InputError, match="no array is named `pi`; the file holds Pi"):
        read_shock({"file": "m.mat", "variable": "pi"})
    savemat("m.mat", {"Pi": MATRIX[::-1], "z": [0, 1]})
    assert load_config(folder).key != solution.key


def test_other_arrays_come_from_csv_too():
    write("R.csv", "0\n1\n")
    write("P.csv", "0.9,0.1\n0.2,0.8\n")
    table = config("table", beta=0.9, R="R.csv", P="P.csv")
    np.testing.assert_allclose(mdpcli.solve(table, "hpi").value, CHAIN_VALUE)
    table["model"] |= {"horizon": 1, "terminal": write("v.csv", "value\n10\n20\n")}
    np.testing.assert_allclose(mdpcli.solve(table).value[0], [0.9 * 11, 1 + 0.9 * 18])

    parameter = load_config(life("P.csv", over=["x", "a"])).model.parameters["p"]
    values, _ = parameter.load("p", {"x": np.arange(2), "a": np.arange(2)})
    assert values.tolist() == MATRIX.tolist()


@pytest.mark.parametrize("is_new", [False, True])
def test_loadmat_is_told_the_sparse_type_if_it_can_be(is_new, monkeypatch):
    def old_loadmat(stream):
        return {"x": np.eye(2)}

    def new_loadmat(stream, *, spmatrix=None):
        assert spmatrix is False
        return {"x": np.eye(2)}

    savemat("m.mat", {"x": 1})
    monkeypatch.setattr(scipy.io.matlab, "loadmat", new_loadmat if is_new else old_loadmat)
    assert read_array(Path("m.mat"), "x").tolist() == [[1, 0], [0, 1]]


def test_an_error_cell_is_named_with_its_place():
    place = r"t.xlsx, line 2: {}: in sheet `s`, `#DIV/0!` is .*a spreadsheet's error"
    with pytest.raises(mdpcli.InputError, match=place.format("p")):
        mdpcli.build(life(xlsx(s=[["p"], ["#DIV/0!"], [1], [2], [3]])))
    with pytest.raises(mdpcli.InputError, match=place.format("column 2")):
        read_shock(xlsx(s=[[0.9, 0.1], [0.2, "#DIV/0!"]]))
    with pytest.raises(mdpcli.InputError, match=place.format("action")):
        path = xlsx(s=[TABLE_HEADER, [0, "#DIV/0!", 0, 1, 1]])
        mdpcli.build(config("table", beta=0.9, file=path))
    with pytest.raises(mdpcli.InputError, match=place.format("p")):
        list(read_blocks(xlsx(s=[["p"], ["#DIV/0!"], [1]]), {"p": Column(may_be_blank=True)}))


def test_an_error_cell_of_libreoffice_is_not_a_blank():
    cells = [
        'office:value-type="string"><text:p>p</text:p>',
        'table:formula="of:=1/0" office:value-type="string" office:string-value="" '
        'calcext:value-type="error"><text:p>#DIV/0!</text:p>',
    ]
    rows = "".join(
        f"<table:table-row><table:table-cell {cell}</table:table-cell></table:table-row>"
        for cell in cells
    )
    with zipfile.ZipFile("t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        table = f'<table:table table:name="s">{rows}</table:table>'
        archive.writestr("content.xml", f"<office:spreadsheet>{table}</office:spreadsheet>")
    labels = Labels()
    list(read_blocks(Path("t.ods"), {"p": Column(labels=labels)}))
    assert list(labels) == ["#DIV/0!"]


def test_an_unknown_label_is_the_one_that_is_named():
    parameter = load_config(life(write("p.csv", "x,p\nlow,1\ntop,2\n"), over="x")).model.parameters
    with pytest.raises(mdpcli.InputError, match="line 3: x: `top` is not a label of x"):
        parameter["p"].load("p", {"x": np.array(["low", "high"])})


def test_a_decimal_comma_in_another_column_makes_a_point_ambiguous():
    wanted = {"lx": Column()}
    german = write("german.csv", "age;lx;Lx\n20;1.000;995,5\n21;991;986,25\n")
    with pytest.raises(mdpcli.InputError, match=r"`1\.000` could be a decimal or"):
        read_sheet(Path(german), wanted)
    english = write("english.csv", "age;lx;Lx\n20;1.000;995.5\n21;0.991;986.25\n")
    assert read_sheet(Path(english), wanted).columns["lx"].tolist() == [1, 0.991]
