"""What differs between systems: paths, quotes, encodings, open files and missing libraries."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import COMMAND, finish, write

import mdpcli
from mdpcli.reading.typed_paths import from_home, quote_argument

pytestmark = pytest.mark.windows
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")

SOLVE = "solve", "inventory", "--no-plots", "--csv", "--out", "runs/o"


@pytest.mark.parametrize(
    "command",
    [
        "solve *.yaml",
        "validate *.yaml",
        "simulate runs/o?",
        "report runs/*",
        "init savings *.yaml",
        "solve inventory --out runs*",
        "solve inventory --out runs*/o",
    ],
)
def test_a_pattern_that_matches_nothing_is_refused(mdp, command):
    ran = mdp(*command.split())
    assert ran.status == 2 and "nothing matches this pattern" in ran.err
    assert list(Path().iterdir()) == []


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no ? in a name")
def test_a_wildcard_in_a_real_folders_name_stands_for_itself(mdp):
    Path("why?").mkdir()
    assert mdp("init", "savings", "why?/new.yaml").status == 0
    assert Path("why?/new.yaml").is_file()


def test_a_tilde_is_a_home_only_where_there_is_one(monkeypatch, tmp_path):
    home = tmp_path / "users" / "me"
    home.mkdir(parents=True)
    for name, value in {"HOME": home, "USERPROFILE": home, "USERNAME": "me"}.items():
        monkeypatch.setenv(name, str(value))
    assert from_home("~") == home
    assert from_home("~/a.yaml") == home / "a.yaml"
    for name in ("~draft.yaml", "~draft/a.yaml", "~$book.xlsx"):
        assert from_home(name) == Path(name)


@pytest.mark.parametrize("name", ["plain.yaml", "my model.yaml", "R&D (it's 2).yaml", "a b/c d"])
def test_the_suggested_command_works_in_this_systems_shell(mdp, name):
    _, _, typed = mdp("init", "savings", name).out.strip().partition("run: mdp solve ")
    write("echo.py", "import sys; print(sys.argv[1:])")
    line = f"{quote_argument(sys.executable)} -S echo.py {typed}"
    ran = subprocess.run(line, shell=True, capture_output=True, text=True, check=True)
    assert ran.stdout.strip() == str([str(Path(name))])


@pytest.mark.parametrize(
    ("text", "typed"),
    [
        (r"C:\runs\beta=0.9", r"C:\runs\beta=0.9"),
        (r"My Documents\a.yaml", r'"My Documents\a.yaml"'),
        ("a,b", '"a,b"'),
        ("my runs\\", r'"my runs\\"'),
    ],
)
def test_quotes_for_windows(monkeypatch, text, typed):
    monkeypatch.setattr(sys, "platform", "win32")
    assert quote_argument(text) == typed


def test_printed_paths_have_one_kind_of_slash(mdp):
    mdp(*SOLVE)
    ran = mdp(*SOLVE, "--set", "model.K=5")
    assert f"Saved in {Path('runs/o')}:" in ran.out
    assert f"are in {Path('runs/o/previous')}\n" in ran.err
    assert mdp("validate", "runs/o/*.yaml").out.startswith(f"{Path('runs/o/config.yaml')} is valid")


@pytest.mark.parametrize(("chosen", "expected"), [("", "β".encode()), ("cp1252", rb"\u03b2")])
def test_redirected_output_is_utf8_unless_the_user_chooses(chosen, expected):
    # In the C locale, Python on Linux is as short of letters as it is on Windows.
    narrow = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONIOENCODING": chosen}
    script = r"import sys, mdpcli.cli; sys.argv[1:] = ['\u03b2']; mdpcli.cli.main()"
    ran = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, env=os.environ | narrow, timeout=300
    )
    assert ran.returncode == 2 and b"No such command '" + expected in ran.stderr


@on_windows
def test_a_redirected_answer_keeps_its_greek():
    write("t.csv", "state,action,next_state,probability,reward\nα,β,α,1,1\n")
    write("t.yaml", "model: {name: table, beta: 0.5, file: t.csv}")
    assert "β" in finish(*COMMAND, "solve", "t.yaml", "--no-plots").stdout


@on_windows
@pytest.mark.parametrize(
    "name",
    ["solution.csv", "solution.npz", "config.yaml", "manifest.json", "previous/solution.csv"],
)
def test_the_file_that_is_really_open_is_named(mdp, name):
    for capacity in (3, 4):
        mdp(*SOLVE, "--set", f"model.K={capacity}")
    path = Path("runs/o", name)
    with path.open():
        for _ in range(2):  # each try leaves behind a link that cannot be deleted yet
            ran = mdp(*SOLVE, "--set", "model.K=5")
            assert ran.status == 1 and f"access to {path} was refused" in ran.err
    assert mdpcli.load("runs/o").value.size == 5
    assert mdpcli.load("runs/o/previous").value.size == 4
    assert mdp(*SOLVE, "--set", "model.K=5").status == 0
    assert list(Path("runs/o").glob(".mdp-staging*")) == []


@pytest.mark.parametrize("has_runtime", [False, True])
@pytest.mark.parametrize(
    "error",
    [
        ImportError("DLL load failed while importing _typeconv: Module not found."),
        OSError("Could not find/load shared object file 'llvmlite.dll' from resource location"),
    ],
    ids=["numba", "llvmlite"],
)
def test_the_cpp_runtime_is_blamed_only_if_it_is_missing(mdp, monkeypatch, error, has_runtime):
    def fail(*_):
        raise error

    def load_library(name):
        if not has_runtime:
            raise FileNotFoundError(name)

    # A real run comes first, so that nothing is first imported under a false platform.
    assert mdp(*SOLVE).status == 0
    monkeypatch.delenv("MDP_DEBUG")
    monkeypatch.setattr("mdpcli.problems.mdp.problem_from", fail)
    monkeypatch.delattr(mdpcli, "build")
    monkeypatch.setattr(mdpcli, "import_module", fail)
    monkeypatch.setattr(ctypes, "CDLL", load_library)
    monkeypatch.setattr(sys, "platform", "win32")
    ran = mdp("solve", "inventory")
    with pytest.raises((ImportError, OSError)) as raised:
        mdpcli.build("inventory")
    assert ran.status == 1
    for message in (ran.err, str(raised.value)):
        assert ("install the Microsoft Visual C++ Redistributable" in message) != has_runtime
