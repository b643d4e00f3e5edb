"""Data for estimation mean the same in every format, and a missing value costs what it must."""

import numpy as np
import pandas as pd
import pytest
from monte_carlo import ENGINES, STARTS
from pytest import approx
from support import INPUTS, config, write

import mdpcli
from mdpcli.config.estimate_settings import EstimateSettings
from mdpcli.estimation.columns import Columns, Role
from mdpcli.reading.observation_source import Source

B = "model.parameters.b"
LOGIT = config(
    "custom",
    beta=0,
    taste_shock=1,
    parameters={"b": 0},
    shocks={"x": [0, 1]},
    actions={"work": [0, 1]},
    define={"wage": "2 + b"},
    reward="b*work",
)


def fit(data, **section):
    return mdpcli.estimate(LOGIT | {"estimate": {"unknowns": {B: 0.1}, **section}}, data)


def read(data, where=None, **roles):
    """Return the one block of some small data, and the warnings."""
    settings = EstimateSettings(unknowns={B: 0}, where=where)
    columns = Columns(Source(data), settings, roles or {"x": Role()})
    (block,) = columns.blocks()
    return block, columns.warnings


def selected(data, where):
    block, _ = read(data, where)
    return block.values["x"][block.is_selected].tolist()


def saved(frame, kind):
    path = write(f"d.{kind}", "")
    if kind == "dta":
        frame.to_stata(path, write_index=False)
    else:
        getattr(frame, "to_excel" if kind == "xlsx" else f"to_{kind}")(path, index=False)
    return path


def estimate_input(mdp, name):
    ran = mdp("estimate", INPUTS / f"{name}.yaml", "--out", "out", "--no-plots", "--json")
    assert ran.status == 0
    return ran.json


def test_each_moment_uses_the_rows_that_have_its_own_columns(mdp):
    summary = estimate_input(mdp, "missing_wage")
    work, wage = summary["moments"].values()
    assert (work["target"], work["rows"]) == (approx(0.3), 60)
    assert (wage["target"], wage["rows"]) == (approx(2.5), 30)
    assert summary["estimates"][B] == approx(np.log(0.3 / 0.7), abs=1e-4)
    assert summary["tables"][1]["headings"][-1] == "rows"
    assert [row[-1] for row in summary["tables"][1]["rows"]] == ["60", "30"]
    assert summary["warnings"][0].startswith("wage is missing in 30 rows")


def test_the_covariance_of_moments_on_different_rows_against_its_formula():
    random = np.random.default_rng(0)
    work = random.integers(2, size=400)
    wage = np.where(random.random(400) < 0.5, np.nan, 1.0 + 2 * work)
    result = fit({"work": work, "wage": wage}, moments=["mean(work)", "mean(wage)"])
    has_wage = ~np.isnan(wage)
    influences = np.array(
        [
            (work - work.mean()) / len(work),
            np.where(has_wage, wage - np.nanmean(wage), 0) / has_wage.sum(),
        ]
    )
    covariance = result._fitting.evidence.content.covariance
    assert covariance == approx(influences @ influences.T, rel=0.2)


def test_conditions_ratios_and_autocorrelations_count_their_own_rows():
    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(120) // 4, "period": np.arange(120) % 4})
    data["work"] = random.integers(2, size=120)
    data["wage"] = np.where(random.random(120) < 0.3, np.nan, random.random(120))
    model = {"model": LOGIT["model"] | {"define": {"wage": "2 + work"}}}
    texts = ["mean(wage, work == 1)", "mean(wage)/mean(work)", "autocorr(wage)"]
    section = {"unknowns": {B: 0.1}, "moments": texts}
    moments = mdpcli.estimate(model | {"estimate": section}, data).summary["moments"]

    pairs = data.assign(earlier=data.groupby("id").wage.shift()).dropna()
    working = data.wage[data.work == 1]
    targets = working.mean(), data.wage.mean() / data.work.mean(), pairs.wage.corr(pairs.earlier)
    assert [moments[text]["target"] for text in texts] == approx(targets)
    rows = [working.count(), data.wage.count(), len(pairs)]
    assert [moments[text]["rows"] for text in texts] == rows


def test_single_precision_in_stata(mdp):
    summary = estimate_input(mdp, "stata_float")
    assert summary["estimates"]["model.parameters.p"] == approx(0.6, abs=1e-5)


@pytest.mark.parametrize("kind", ["dict", "masked", "float32", "Float32", "category", "parquet"])
def test_single_precision_is_the_decimal_that_it_shows(kind):
    x = np.array([0.1, 0.2, 0.3, 123456792, np.nan], np.float32)
    if kind == "dict":
        data = {"x": x}
    elif kind == "masked":
        data = {"x": np.ma.masked_equal(np.nan_to_num(x, nan=-99), -99)}
    elif kind == "parquet":
        data = saved(pd.DataFrame({"x": x}), kind)
    else:
        data = pd.DataFrame({"x": x}).astype(kind)
    block, _ = read(data)
    np.testing.assert_array_equal(block.values["x"], [0.1, 0.2, 0.3, 123456792, np.nan])
    assert selected(data, "x <= 0.2") == [0.1, 0.2]


def test_none_is_a_word(mdp):
    summary = estimate_input(mdp, "word_none")
    assert summary["estimates"][B] == approx(0, abs=1e-4)
    assert summary["observations"] == 8 and summary["warnings"] == []


def test_python_s_none_is_missing_and_the_word_is_not():
    data = {"x": [1, 2, 3], "cover": np.array(["None", None, "private"], object)}
    block, _ = read(data, "cover != private")
    assert block.is_selected.tolist() == [True, False, False]
    assert block.is_undecided.tolist() == [False, True, False]
    with pytest.raises(mdpcli.InputError, match="row 1: `None` is not a label of cover"):
        read(data, cover=Role(labels=["public", "private"]))


def test_words_that_may_be_misread_earn_a_warning():
    data = {"x": [1, 2, 3, 4], "region": ["NA", "EU", "eu", "Asia"]}
    _, (about_mark, about_case) = read(data, "region != EU")
    assert "`NA` in the column region was taken as a missing value" in about_mark
    assert "both `EU` and `eu`" in about_case
    assert selected(data, "region == NA or region == Asia") == [1, 4]


def test_an_id_is_the_same_however_it_is_spelt():
    ids = ["100000", "1e+05", "7", "7.0", "7.00", "07", "1.1", "1.10", ""]
    text = "id,x\n" + "".join(f"{name},0\n" for name in ids)
    for data in (write("d.csv", text), {"id": ids, "x": [0] * 9}):
        block, _ = read(data, id=Role(), x=Role())
        np.testing.assert_array_equal(block.values["id"], [0, 0, 1, 1, 1, 2, 3, 4, np.nan])


def test_every_format_gives_the_same_bootstrap():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": random.integers(30, size=90), "work": random.integers(2, size=90)})
    sources = [data, saved(data, "csv"), saved(data.astype("float32"), "dta")]
    errors = [fit(source, moments=["mean(work)"]).standard_errors[B] for source in sources]
    assert errors == [errors[0]] * 3


def test_stata_s_labels_and_codes_both_serve():
    data = pd.DataFrame({"x": [1, 2, 3, 4], "cover": [1, 2, 3, 4], "id": [1, 2, 3, 4]})
    labels = {"cover": {1: "private", 2: "private", 3: "public"}, "id": {1: "Ann", 2: "Ann"}}
    path = write("d.dta", "")
    data.to_stata(path, value_labels=labels)
    assert selected(path, "cover == private") == [1, 2]
    assert selected(path, "cover == public or cover == 4") == [3, 4]
    assert selected(path, "cover != public and cover > 1") == [2, 4]
    assert read(path, id=Role())[0].values["id"].tolist() == [0, 1, 2, 3]


def test_labels_beside_bare_codes_in_text():
    path = write("d.csv", "x,cover\n1,private\n2,public\n3,4\n4,5.0\n")
    assert selected(path, "cover == private or cover == 5") == [1, 4]
    assert selected(path, "cover != private and cover != public and cover < 5") == [3]
    with pytest.raises(mdpcli.InputError, match="line 3: cover: `public` is not a number"):
        selected(path, "cover == private or cover < 5")
    with pytest.raises(mdpcli.InputError, match="2 is not a value in the column cover"):
        selected(path, "cover != private and cover != 2")


def test_two_columns_can_be_compared():
    data = {"x": [1, 2, 3], "a": ["f", "n", "2"], "b": ["f", "f", "2.0"]}
    assert selected(data, "a == b") == [1, 3]
    with pytest.raises(mdpcli.InputError, match="`f` is both a column and a value"):
        selected(data | {"f": [0, 0, 1]}, "a == f")


@pytest.mark.parametrize(
    ("where", "expected", "undecided"),
    [
        ("work == 0 or wage > 2", [1, 3], 1),
        ("work == 1 and wage > 2", [3], 1),
        ("not (work == 1 and wage > 2)", [1, 4], 1),
        ("(wage if work else 3) > 2", [1, 3], 1),
        ("wage != 3", [4], 2),
    ],
)
def test_a_blank_matters_only_where_it_could_change_the_selection(where, expected, undecided):
    path = write("d.csv", "x,work,wage\n1,0,\n2,1,\n3,1,3\n4,1,1\n")
    assert selected(path, where) == expected
    assert read(path, where)[0].is_undecided.sum() == undecided


def test_a_move_from_a_blank_in_a_row_that_is_left_out_is_counted():
    data = mdpcli.simulate(mdpcli.solve(ENGINES), 30, 10, 1).to_pandas().astype({"action": float})
    data.loc[(data.period == 0) & (data.path < 3), "action"] = np.nan
    section = {"unknowns": STARTS, "where": "period > 0", "likelihood": "full"}
    result = mdpcli.estimate(ENGINES | {"estimate": section}, data)
    (warning,) = result.warnings
    assert warning.startswith("left out 3 moves") and result.observations == 290


@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "#N/A", "#WERT!", "Err:502"])
@pytest.mark.parametrize("column", ["id", "cover", "sex"])
def test_a_spreadsheet_s_error_is_neither_missing_nor_a_label(error, column):
    data = pd.DataFrame({"id": ["a", "b"], "cover": ["none", "none"], "sex": ["male", "male"]})
    data.loc[1, column] = error
    with pytest.raises(mdpcli.InputError) as refusal:
        read(saved(data, "csv"), "sex == male", id=Role(), cover=Role(labels=["none"]))
    assert f"line 3: {column}: `{error}` is a spreadsheet's error" in str(refusal.value)


def test_a_spreadsheet_s_error_among_numbers():
    with pytest.raises(mdpcli.InputError, match="line 3: x: `#DIV/0!` is"):
        read(write("d.csv", "x,y\n1,1\n#DIV/0!,1\n"))


def test_an_exact_name_wins():
    data = {"Lx": [10, 20], "lx": [1, 2], "Date": [5, 6], "t": [0, 1]}
    block, _ = read(data, "Lx > 15", lx=Role(), period=Role(("date", "t")))
    assert block.values["lx"].tolist() == [1, 2] and block.values["period"].tolist() == [0, 1]
    assert block.is_selected.tolist() == [False, True]
    with pytest.raises(mdpcli.InputError, match="`Lx` and `lx` could each be meant"):
        read(data, LX=Role())
    with pytest.raises(mdpcli.InputError, match="no column is headed K"):
        read({"k": [1]}, k=Role(), K=Role())


def test_a_column_that_is_not_used_is_not_read():
    path = write("d.csv", "period,date\n0,2020-01-31\n1,2020-02-29\n")
    block, _ = read(path, period=Role(("date", "t")))
    assert block.values["period"].tolist() == [0, 1]


def test_a_row_of_totals_earns_a_warning():
    _, (warning,) = read(write("d.csv", "id,x\n1,2\n2,3\nTotal,5\n"), id=Role(), x=Role())
    assert "the id `Total` may mark a row that sums up the others" in warning


@pytest.mark.parametrize("missing", [pd.NA, pd.NaT, np.datetime64("NaT", "s")])
def test_the_missing_values_of_pandas_are_missing_among_words(missing):
    data = pd.DataFrame({"x": [1, 2, 3], "cover": np.array(["NaT", missing, "private"], object)})
    block, _ = read(data, "cover != private")
    assert block.is_selected.tolist() == [True, False, False]
    assert block.is_undecided.tolist() == [False, True, False]


def test_an_index_may_repeat_a_column_but_not_contradict_one_that_is_used():
    data = pd.DataFrame({"x": [0, 1, 0, 1], "work": [1, 1, 1, 0], "age": [20, 30, 40, 50]})
    repeating = data.set_index(data.work.astype(float))
    unused = data.set_index(pd.Index([1, 2, 3, 4], name="age"))
    for frame in (repeating, unused):
        assert fit(frame).summary["estimates"][B] == approx(np.log(3), abs=1e-4)

    contradicting = data.set_index(1 - data.work)
    with pytest.raises(mdpcli.InputError, match="`work` and `work` could each be meant"):
        fit(contradicting)
    with pytest.raises(mdpcli.InputError, match="`age` and `age` could each be meant"):
        read(unused, "age > 25")
