"""The commands, as a user runs them."""

import csv
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from support import COMMAND, CONFIGS, config, finish, reference, write

import mdpcli

# Between them, these have grids and stacks of panels, words on an axis and colour bars.
LAID_OUT = {"custom_life_cycle", "machine", "transient_persistent"}
# At full size these take long, or compile a search of their own.
SMALLER = {
    "custom_firm": ["model.states.k.size=8", "model.states.n.size=7"],
    "custom_hours": ["model.states.a.size=25"],
    "custom_life_cycle": ["model.states.a.size=40", "model.horizon=12"],
    "generations": ["model.states.a.size=20"],
    "life_cycle": ["model.states.a.size=11", "model.shocks.z.size=5"],
    "lost_sales": ["model.parameters.most=15"],
    "long_bonds": ["model.states.debt.size=12", "model.shocks.z.size=5", "model.taste_shock=0.05"],
    "lumpy_investment": ["model.states.k.size=40"],
    "menu_cost": ["model.states.price.size=81", "model.shocks.a.size=11"],
    "occupations": ["model.horizon=8"],
    "pension_reform": ["model.states.a.size=20", "model.horizon=8"],
    "portfolio": ["model.states.cash.size=60", "model.actions.stocks.size=3"],
    "present_bias": ["model.horizon=8"],
    "sovereign_default": ["model.states.assets.size=21", "model.shocks.z.size=5"],
    "substitution": ["model.states.a_old=0..1", "model.states.b_old=0..1"],
    "sweep_aiyagari": ["model.wealth.size=60"],
    "two_assets": ["model.states.illiquid.size=20", "model.states.liquid.size=15"],
}
SHIPPED = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.laid_out] * (path.stem in LAID_OUT))
    for path in sorted(CONFIGS.glob("*.yaml"))
]


@pytest.mark.parametrize("path", SHIPPED)
def test_every_shipped_config_runs_and_draws(mdp, path):
    coarse = [part for setting in SMALLER.get(path.stem, ()) for part in ("--set", setting)]
    ran = mdp("sweep" if path.stem.startswith("sweep") else "simulate", path, "--json", *coarse)
    folder = Path("outputs", path.stem)
    figures = list(folder.glob("*.png"))
    assert ran.status == 0 and len(figures) >= 3
    assert all(figure.read_bytes().startswith(b"\x89PNG") for figure in figures)
    assert all((folder / name).exists() for name in ran.json["files"])


@pytest.mark.laid_out
@pytest.mark.windows
def test_solve_tells_the_answer_and_writes_the_folder(mdp):
    ran = mdp("solve", CONFIGS / "inventory.yaml", "--csv", "--set", "output.plots=pdf")
    assert "Order 25 at stock 0, 24 at stock 1 to 2; order nothing above 2." in ran.out
    assert "every value is within" in ran.out and "\x1b" not in ran.out and ran.err == ""
    folder = Path("outputs/inventory")
    assert (folder / "policy.pdf").read_bytes().startswith(b"%PDF")
    with np.load(folder / "solution.npz") as stored:
        assert stored["format_version"] == 1 and stored["axes"].tolist() == ["stock"]
        assert np.array_equal(stored["action_grid"][stored["policy"]], stored["action"])
        assert str(stored["config"]) == (folder / "config.yaml").read_text()
        assert np.array_equal(mdpcli.solve(folder / "config.yaml").value, stored["value"])
        rows = list(csv.DictReader((folder / "solution.csv").read_text().splitlines()))
        assert [float(row["value"]) for row in rows] == stored["value"].tolist()


def test_json_is_the_summary_file_and_quiet_is_silent(mdp):
    ran = mdp(
        "solve",
        "savings",
        "--json",
        "--no-plots",
        "--algorithm",
        "OPI",
        "--m",
        "1,5,20",
        "--tol",
        "1e-7",
        "--out",
        "o",
    )
    assert ran.json == json.loads(Path("o/summary.json").read_text())
    assert ran.json["algorithm"] == "opi" and ran.json["error_bound"] <= 1e-7
    assert mdp("solve", "savings", "--quiet", "--no-plots").out == ""


def test_set_replaces_what_it_must(mdp):
    changes = (
        "model.r=4%",
        "model.R=1",
        "Model.Wealth.Values=[0, 1, 3]",
        "model.income.method=rouwenhorst",
    )
    assert (
        mdp(
            "solve",
            mdpcli.init("savings"),
            "--no-plots",
            *(f"--set={change}" for change in changes),
        ).err
        == ""
    )
    solution = mdpcli.load("outputs/savings")
    assert solution.mdp.beta == 1 / 1.04 and solution.grids["wealth"].tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve", "TARGET"),
        ("solve savings --nonsense", "--nonsense"),
        ("solve nowhere.yaml", "no such file"),
        ("solve inventroy", "did you mean `inventory`"),
        ("solve savings --set beta=0.9", "model.beta"),
        ("solve savings --set model.beta", "KEY=VALUE"),
        ("solve savings --threads 0", "threads"),
        ("simulate savings --periods 0", "simulate.periods"),
        ("simulate savings --set simulate.initial.welth=1", "did you mean `wealth`"),
        ("bench --m 5..1", "not a range"),
        ("bench inventory --set model.horizon=3", "backward induction"),
        ("sweep savings", "nothing is varied"),
    ],
)
@pytest.mark.windows
def test_bad_input_gets_status_2_and_json(mdp, arguments, message):
    ran = mdp(*arguments.split(), "--json")
    assert ran.status == 2 and message in ran.err and message in ran.json["error"]
    assert not Path("outputs").exists()


@pytest.mark.parametrize("name", mdpcli.catalogue()["models"])
def test_init_writes_every_key_and_never_overwrites(mdp, name):
    assert mdp("init", name).status == 0
    text = Path(f"{name}.yaml").read_text()
    keys = mdpcli.schema()["$defs"][name.title().replace("_", "")]["properties"]
    assert all(f" {key}:" in text for key in keys) and mdpcli.solve(f"{name}.yaml").converged
    write(f"{name}.yaml", "mine")
    assert mdp("init", name).status == 2 and Path(f"{name}.yaml").read_text() == "mine"


@pytest.mark.windows
def test_validate_goes_through_every_config(mdp):
    ran = mdp("validate", write("bad.yaml", "model: nothing"), CONFIGS / "hiring.yaml")
    assert ran.status == 2 and "bad.yaml, line 1" in ran.err
    assert "10,000 states" in ran.out and "100 actions" in ran.out and "MB" in ran.out


@pytest.mark.windows
def test_list_schema_and_version(mdp):
    assert all(name in mdp("list").out for name in ("labor_supply", "custom", "lp"))
    assert mdp("schema").json["$defs"]["Savings"]["properties"]["wealth"]["default"]["size"] == 200
    assert mdp("--version").out == f"mdp {mdpcli.__version__}\n"


@pytest.mark.windows
def test_help_and_completion_load_nothing_heavy():
    script = (
        "import sys; from mdpcli.cli.app import run; run(['--help']); print('numpy' in sys.modules)"
    )
    assert finish(sys.executable, "-c", script).stdout.endswith("False\n")
    typed = {"_MDP_COMPLETE": "complete_bash", "COMP_WORDS": "mdp solve inv", "COMP_CWORD": "2"}
    assert finish(*COMMAND, env=os.environ | typed).stdout.split() == ["inventory", "investment"]


@pytest.mark.laid_out
def test_bench(mdp):
    ran = mdp("bench", "--m", "1..30", "--repeats", "1", "--set", "model.wealth.size=30")
    assert (
        ran.status == 0
        and "savings" in ran.err
        and "of 30 values of m" in ran.out
        and "best m" in ran.out
    )
    rows = list(csv.DictReader(Path("outputs/savings/timings.csv").read_text().splitlines()))
    assert [row["algorithm"] for row in rows] == ["vfi", "hpi", "auto", *["opi"] * 30]
    assert rows[0]["iterations"] == rows[3]["iterations"] and rows[2]["policy_agrees"] == "true"
    assert all(float(row["error_bound"]) <= 1e-5 for row in rows)
    assert len(Path("outputs/savings/timings.md").read_text().splitlines()) == 35
    assert Path("outputs/savings/timings.png").exists()
    assert [row["m"] for row in mdpcli.bench(CONFIGS / "cake_eating_continuous.yaml", [20], 1)] == [
        None
    ] * 3 + [20]


@pytest.mark.windows
def test_evaluate_a_given_policy(mdp):
    np.save("never.npy", np.zeros(41, int))
    ran = mdp("evaluate", "inventory", "--policy", "never.npy", "--json", "--csv")
    assert ran.json["max_loss"] == pytest.approx(reference("inventory")["value"][0], abs=1e-5)
    assert ran.json["max_loss_at"] == "stock 0" and not ran.json["is_optimal"]
    np.save("greedy.npy", np.full(41, 30))
    ran = mdp("evaluate", "inventory", "--policy", "greedy.npy")
    assert ran.status == 2 and "action 30 is infeasible at stock 11" in ran.err


@pytest.mark.parametrize(
    "given",
    [
        config("stochastic_returns", wealth={"size": 20}),
        config("inventory", horizon=3),
        config("cake_eating", choice="continuous"),
        CONFIGS / "machine.yaml",
        CONFIGS / "custom_firm.yaml",
    ],
)
def test_a_saved_policy_is_optimal_from_its_folder_and_its_csv(given):
    folder = mdpcli.solve(given).save("out", csv=True)
    for policy in (folder, folder / "solution.npz", folder / "solution.csv"):
        summary = mdpcli.evaluate(given, policy).summary
        assert summary["is_optimal"] and summary["warnings"] == []


def test_a_policy_csv_may_be_shuffled_rounded_and_edited():
    given = config("investment", output={"size": 9}, shock={"size": 3})
    solution = mdpcli.solve(given)
    rows = [
        f"{z:.3f};{y:.2f};{y:.1f};0".replace(".", ",")
        for z in solution.grids["shock"]
        for y in solution.grids["output"]
    ]
    found = mdpcli.evaluate(given, write("p.csv", "\n".join(["Shock;Output;Action;Policy", *rows])))
    np.testing.assert_allclose(
        found.value, solution.mdp.evaluate(np.tile(np.arange(9)[:, None], 3))
    )
    assert "`policy` disagrees with `action`" in found.summary["warnings"][0]
    for lines, message in (
        (rows[1:], "output 0, shock -6.88247 has no row"),
        ([*rows, rows[0]], "line 29.*twice"),
    ):
        with pytest.raises(mdpcli.InputError, match=message):
            mdpcli.evaluate(
                given, write("p.csv", "\n".join(["shock;output;action;policy", *lines]))
            )


def test_choice_probabilities_are_evaluated_with_their_taste_shocks():
    solution = mdpcli.solve("renewal")
    assert mdpcli.evaluate("renewal", solution).summary["is_optimal"]
    assert mdpcli.evaluate("renewal", solution.policy).loss.min() > 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar_with_the_bound():
    import pty
    from subprocess import DEVNULL

    from support import started

    screen, terminal = pty.openpty()
    slow = "--algorithm", "vfi", "--set", "model.wealth.size=20000"
    with started(
        *COMMAND,
        "solve",
        "savings",
        *slow,
        stdout=DEVNULL,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    ):
        os.close(terminal)
        shown = b""
        while b"error bound" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"\x1b[" in shown
