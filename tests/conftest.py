import json
from dataclasses import dataclass

import pytest

from mdpcli.cli.app import run
from mdpcli.figures import drawing


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MDP_DEBUG", "1")  # so that a fault is a traceback, not a message


@pytest.fixture(autouse=True, scope="session")
def _coarse_figures():
    drawing._STYLE["savefig.dpi"] = 30


@pytest.fixture
def mdp(capsys):
    """Run the command in this process."""

    def invoke(*arguments):
        status = run([str(argument) for argument in arguments])
        return Ran(status, *capsys.readouterr())

    return invoke
