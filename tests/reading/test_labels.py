"""Labels that are numbers go by value, and a column of costs is minimised."""

import pytest
from support import config, write

import mdpcli

HEADER = "state;action;next_state;probability;reward\n"


def solve(text, **keys):
    return mdpcli.solve(config("table", beta=0.5, file=write("t.csv", text), **keys), "hpi")


@pytest.mark.parametrize(
    ("spellings", "labels"),
    [
        (["10", "-0.5", "2.50", ".25"], [-0.5, 0.25, 2.5, 10]),
        (["1,5", "0,125", "1,125", "−1"], [-1, 0.125, 1.125, 1.5]),
        (["2.000000000000000000e+00", "1.000", "1E3"], [1, 2, 1000]),
        (["12 000", "1.000.000", "1 000,5", "５"], [5, 1000.5, 12000, 1e6]),
        (["9007199254740993", "9007199254740992", "1e2"], [100, 2**53, 2**53 + 1]),
        # These stay words.
        (["2.5", "end", "1"], None),
        (["2_1", "1_2", "3"], None),
    ],
)
def test_labels(spellings, labels):
    solution = solve(HEADER + "".join(f"{s};{s};{s};1;1\n" for s in spellings))
    expected = labels or spellings
    assert solution.grids["state"].tolist() == solution.action.tolist() == expected
    assert solution.warnings == []


@pytest.mark.parametrize("odd", ["2,000", "2.000", "NaN", "#DIV/0!", "about 2", "1e999", "9" * 20])
def test_one_spoilt_number_makes_words_with_a_warning(odd):
    solution = solve(HEADER + "".join(f"{s};x;{s};1;1\n" for s in ("500", odd, "7")))
    assert solution.grids["state"].tolist() == ["500", odd, "7"]
    assert f"`{odd}` is not plainly a number" in solution.warnings[0]


def test_coordinates_are_not_decimals():
    solution = solve(HEADER.replace(";", ",") + '"1,0",x,"0,1",1,1\n"0,1",x,"0,1",1,1')
    assert solution.grids["state"].tolist() == ["1,0", "0,1"]


def test_equal_numbers_that_each_have_rows_stay_apart():
    solution = solve(HEADER + "1.10;x;1.1;1;1\n1.1;x;1.1;1;2\n")
    assert solution.grids["state"].tolist() == ["1.10", "1.1"]
    assert solution.value == pytest.approx([3, 4])
    assert "`1.10` and `1.1` are equal numbers" in solution.warnings[0]


def test_equal_actions_merge_unless_they_meet_at_a_state():
    assert solve(HEADER + "0;0.5;0;1;1\n1;0.50;0;1;1\n").action_grid.tolist() == [0.5]
    assert solve(HEADER + "0;0.5;0;1;1\n0;0.50;0;1;2\n").action.tolist() == ["0.50"]


def test_other_files_and_keys_name_labels_by_value():
    moves = "state;action;next_state;probability\n0,5;0,1;1e0;1\n-0,5;0,1;0,50;1\n"
    write("r.csv", "state,action,reward\n-.5,1e-1,1\n0.500,0.10,4\n")
    solution = solve(moves, rewards="r.csv", absorbing="1.0")
    assert solution.grids["state"].tolist() == [-0.5, 0.5, 1]
    assert solution.value == pytest.approx([3, 4, 0])
    write("p.csv", "state,action\n1,0.1\n'-0.5,0.1\n0.5,0.1")
    assert mdpcli.evaluate(solution.mdp, "p.csv").value == pytest.approx([3, 4, 0])
    paths = mdpcli.simulate(solution, 3, initial={"state": -0.5})
    assert paths["state"].tolist() == [[-0.5, 0.5, 1]]


@pytest.mark.parametrize("is_apart", [False, True])
@pytest.mark.parametrize(
    ("heading", "objective", "value", "warns"),
    [
        ("Cost", None, 4, False),
        ("costs", None, 4, False),
        ("cost", "max", 14, True),
        ("reward", None, 14, False),
        ("reward", "min", 4, False),
    ],
)
def test_costs(is_apart, heading, objective, value, warns):
    text = f"state,action,next_state,probability,{heading}\n0,a,0,1,2\n0,b,0,1,7\n"
    keys = {"objective": objective}
    if is_apart:
        keys["rewards"] = write("r.csv", f"state,action,{heading}\n0,a,2\n0,b,7")
        text = "state,action,next_state,probability\n0,a,0,1\n0,b,0,1\n"
    solution = solve(text, **keys)
    assert solution.value == pytest.approx([value]) and bool(solution.warnings) == warns
    assert f"{'cost' if value == 4 else 'value'} {value}" in solution.summary["answer"][0]
    folder = solution.save("o")
    assert mdpcli.load(folder).mdp.bellman([value]) == pytest.approx([value])
    assert mdpcli.solve(folder).value == pytest.approx([value])


def test_each_file_of_a_sweep_has_its_own_objective():
    for name in ("cost", "reward"):
        write(f"{name}.csv", HEADER.replace("reward", name) + "0;a;0;1;2\n0;b;0;1;7\n0;c;0;1;3")
    model = config("table", beta=0.5, file="cost.csv")
    rows = mdpcli.sweep(model, {"model.file": ["reward.csv", "cost.csv"]})
    assert [row["lowest_value"] for row in rows] == pytest.approx([14, 4])


def test_an_infinite_cost_is_infeasible():
    solution = solve(HEADER.replace("reward", "cost") + "0;a;0;1;inf\n0;b;0;1;7")
    assert solution.value == pytest.approx([14])


def test_labels_that_only_a_nul_tells_apart_are_refused():
    path = write("t.csv", "s,a,next,p,r\ngood\0,run,good,1,1\ngood,run,good,1,2\n")
    with pytest.raises(mdpcli.InputError, match="`good` is also spelt with a NUL"):
        mdpcli.build(config("table", beta=0.9, file=path))
