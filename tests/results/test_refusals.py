"""Saving where files are held open, as on Windows, and inside other programs."""

import errno
import os
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count, cycle
from pathlib import Path

import numpy as np
import pytest
from support import config, write

import mdpcli
from mdpcli.parallel import local
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.results import renames

OPERATIONS = [
    *((os, name) for name in ("replace", "rename", "link", "unlink", "mkdir", "rmdir", "open")),
    (Path, "open"),
    (shutil, "copy2"),
]


@pytest.fixture(autouse=True)
def _without_waiting(monkeypatch):
    monkeypatch.setattr(renames, "_RETRY_PAUSES_SECONDS", (0, 0))
    monkeypatch.setattr(os, "fsync", lambda _: None)


@contextmanager
def refusing(is_refused, links=True):
    """`is_refused(name, paths)` is asked before each operation on a file."""

    def guarded(name, operation):
        def call(*arguments, **options):
            paths = tuple(Path(given) for given in arguments if isinstance(given, str | Path))
            if name == "link" and not links:
                raise OSError(errno.ENOTSUP, "no hard links here")
            if ".mdp-lock" not in paths[0].name and is_refused(name, paths):
                raise PermissionError(errno.EACCES, "in use by another process", str(paths[0]))
            return operation(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in OPERATIONS:
            patch.setattr(owner, name, guarded(name, getattr(owner, name)))
        yield


class Nth:
    """Refuses the nth operation, of any kind or of some `kinds`, as often as it is retried."""

    def __init__(self, n, kinds):
        self.left, self.kinds, self.refused = n, kinds, None
        self.tries = 1 + len(renames._RETRY_PAUSES_SECONDS)

    def __call__(self, name, paths):
        self.left -= not self.kinds or name in self.kinds
        if self.left < 0 and not self.refused:
            self.refused = name, paths
        self.tries -= (name, paths) == self.refused
        return (name, paths) == self.refused and self.tries >= 0


def held_open(file):
    return lambda name, paths: name in ("replace", "rename", "unlink") and Path(file) in paths


def contents(folder):
    return {
        str(Path(place, name).relative_to(folder)): Path(place, name).read_bytes()
        for place, _, names in os.walk(folder)
        for name in names
        if ".mdp-" not in place + name
    }


def solved(capacity):
    return mdpcli.solve(config("inventory", K=capacity))


def at_every_operation(act, links=True):
    """Runs `act` on `o`, as a copy of `old`. Yields each operation, any error, and what is left."""
    before, left = contents("old"), None
    for n in count():
        if left != before:
            shutil.rmtree("o", ignore_errors=True), shutil.copytree("old", "o")
        nth, failure = Nth(n, () if links else ("copy2",)), None
        try:
            with refusing(nth, links):
                act()
        except mdpcli.MDPError as error:
            failure = str(error)
        if not nth.refused:
            return
        yield nth.refused[0], failure, (left := contents("o"))


@pytest.fixture
def generations():
    """Puts two results in `old`. Returns a third, and the files before and after it is saved."""
    solved(3).save("old"), solved(5).save("old", csv=True)
    write("old/config.yaml", Path("old/config.yaml").read_text() + "# mine")
    new = solved(9)
    return new, contents("old"), contents(new.save(shutil.copytree("old", "o")))


@pytest.mark.parametrize("links", [True, False])
def test_a_refusal_at_every_operation_of_a_save(generations, links):
    (new, before, after), named = generations, 0
    for operation, failure, left in at_every_operation(lambda: new.save("o"), links):
        assert left == (before if failure else after), (operation, failure)
        if operation in ("replace", "rename", "copy2"):
            assert "access to o" in failure and "still whole" in failure
            named += 1
    assert named >= (18 if links else 6)


@pytest.mark.windows
def test_a_passing_refusal_is_waited_out(generations):
    (new, _, after), turns = generations, cycle([True, True, False])
    shutil.rmtree("o"), shutil.copytree("old", "o")
    with refusing(lambda name, _: name in ("replace", "rename") and next(turns)):
        assert contents(new.save("o")) == after


def test_a_refusal_at_every_operation_of_a_sweep(monkeypatch):
    def sweep(*betas, out="o", arrays=True):
        return mdpcli.sweep(config("inventory", K=3), {"model.beta": betas}, out=out, arrays=arrays)

    def within(point, files):
        return {name: content for name, content in files.items() if point in name}

    sweep(0.5, out="old", arrays=False)  # so one point is replaced, and one is new
    done, perform = {}, local.perform
    monkeypatch.setattr(
        local,
        "perform",
        lambda task: done.get(task.key) or done.setdefault(task.key, perform(task)),
    )
    shutil.copytree("old", "o"), sweep(0.5, 0.6)
    before, after, failures = contents("old"), contents("o"), 0
    for _, failure, left in at_every_operation(lambda: sweep(0.5, 0.6)):
        failures += bool(failure)
        assert failure or left == after
        for part in ("beta=0.5", "beta=0.6", "sweep."):
            assert within(part, left) in (within(part, before), within(part, after)), failure
    assert failures > 25


def test_a_file_open_in_excel_is_named(mdp):
    flags = "solve", "inventory", "--no-plots", "--csv", "--out", "o"
    mdp(*flags)
    before = contents("o")
    with refusing(held_open("o/solution.csv")):
        ran = mdp(*flags, "--set", "model.K=5")
    assert ran.status == 1 and f"{Path('o/solution.csv')} was refused" in " ".join(ran.err.split())
    assert contents("o") == before and not Path("o/previous").exists()


def test_a_link_to_an_open_file_is_not_blamed_for_it():
    solved(3).save("o", csv=True)
    original = Path("o/solution.csv")

    def is_the_open_file(name, paths):  # Windows refuses to rename any link to an open file
        return name == "replace" and paths[0].exists() and paths[0].samefile(original)

    with refusing(is_the_open_file), pytest.raises(mdpcli.MDPError) as caught:
        solved(5).save("o", csv=True)
    assert f"access to {original} was refused" in str(caught.value)


@pytest.mark.windows
def test_what_cannot_be_taken_back_is_admitted_and_not_lost():
    mdpcli.simulate(solved(5)).save("o", csv=True)
    before, new, is_stuck = contents("o"), solved(9), False

    def from_the_csv_on(name, paths):
        nonlocal is_stuck
        is_stuck |= held_open("o/solution.csv")(name, paths)
        return is_stuck and name == "replace"

    with refusing(from_the_csv_on), pytest.raises(mdpcli.MDPError, match="half made"):
        new.save("o")
    assert not Path("o/summary.json").exists()
    new.save("o")
    assert contents("o/previous").items() >= {
        (name, content) for name, content in before.items() if name != "manifest.json"
    }


@pytest.mark.windows
def test_an_open_file_in_an_old_staging_folder_is_no_obstacle():
    write("o/.mdp-staging/.old-3", "")
    with refusing(lambda name, paths: name == "unlink" and paths[0].name == ".old-3"):
        assert mdpcli.load(solved(3).save("o")).value.size == 4


@pytest.mark.windows
def test_every_old_staging_folder_is_deleted_once_its_files_are_closed():
    write("o/.mdp-staging/solution.npz", "")
    write("o/.mdp-staging-1/.old-3", "")
    write("o/.mdp-staging-notes/mine.txt", "")
    with refusing(lambda name, paths: name == "unlink" and paths[0].name == ".old-3"):
        solved(3).save("o")
    assert Path("o/.mdp-staging-1").exists() and not Path("o/.mdp-staging").exists()
    solved(4).save("o")
    assert [path.name for path in Path("o").glob(".mdp-staging*")] == [".mdp-staging-notes"]


def test_a_refused_figure_leaves_the_numbers(monkeypatch):
    monkeypatch.setattr("mdpcli.reporting.drawing.render", lambda *_: b"a figure")
    with refusing(held_open("o/value.png")), pytest.raises(mdpcli.MDPError) as caught:
        solved(3).save("o", plots="png")
    assert "numbers are saved" in str(caught.value) and "value.png" in str(caught.value)
    assert mdpcli.load("o").value.size == 4


@pytest.mark.windows
def test_a_hosts_signal_handler_is_left_alone(monkeypatch):
    monkeypatch.setattr(signal, "getsignal", lambda _: None)  # as for one that was set in C
    monkeypatch.setattr(signal, "signal", lambda *_: pytest.fail("replaced the handler"))
    assert mdpcli.load(solved(3).save("o")).value.size == 4


def test_drawing_in_threads_leaves_matplotlibs_settings(monkeypatch):
    import matplotlib

    from mdpcli.reporting import drawing

    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def overlap(*_):  # if it can be, the first in is the first out
        if first_is_in.is_set():
            second_is_in.set(), first_is_out.wait(30)
        else:
            first_is_in.set(), second_is_in.wait(0.3)
        raise InterruptedError

    monkeypatch.setattr(drawing, "draw_panel", overlap)
    chart = Chart("c", "c", [Panel("x", "y", [Line(np.arange(2), np.arange(2))])])
    before = matplotlib.rcParams["font.size"]
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(drawing.render, chart, "svg")
        first.add_done_callback(lambda _: first_is_out.set())
        first_is_in.wait(30)
        second = pool.submit(drawing.render, chart, "svg")
    assert all(isinstance(future.exception(), InterruptedError) for future in (first, second))
    assert matplotlib.rcParams["font.size"] == before != drawing._STYLE["font.size"]
