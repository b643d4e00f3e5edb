"""A piece of work that runs the same anywhere, and writes nothing: its files go back as bytes."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mdpcli.config.config import Config
from mdpcli.engine.runtime.threads import using_threads
from mdpcli.errors import MDPError
from mdpcli.reading.files import carrying
from mdpcli.version import __version__

READY = b"the mdpcli worker is ready\n"


@dataclass(frozen=True)
class Outcome:
    row: dict[str, Any]
    files: Mapping[str, bytes] = field(default_factory=dict)
    key: str = ""  # of the solution among its files

    @classmethod
    def failed(cls, reason: str) -> "Outcome":
        return cls({"status": "failed", "converged": False, "error": reason})


@dataclass(frozen=True)
class Task(ABC):
    config: Config
    threads: int | None = field(default=None, kw_only=True)

    @abstractmethod
    def run(self) -> Outcome: ...


def perform(task: Task) -> Outcome:
    """A task that fails is recorded as such, so that the rest can go on."""
    try:
        with using_threads(task.threads):
            return task.run()
    except MDPError as error:
        return Outcome.failed(str(error))
    except Exception as error:
        return Outcome.failed(f"{type(error).__name__}: {error}")


def perform_remotely(version: str, task: bytes, files: Mapping[str, bytes]) -> bytes:
    """On a cluster's worker, which shares no disk with us and may have joined at any time."""
    if version != __version__:
        reason = f"a worker has mdpcli {__version__}, not {version}; install the same"
        return pickle.dumps(Outcome.failed(reason))
    with carrying(files):
        return pickle.dumps(perform(pickle.loads(task)))
