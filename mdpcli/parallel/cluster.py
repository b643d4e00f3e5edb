"""Running points on Dask distributed. Data files go out, and results come back, through Dask."""

import io
import logging
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path, PurePath
from typing import Any

from mdpcli.errors import InputError, MDPError
from mdpcli.parallel.local import Finished
from mdpcli.parallel.task import Outcome, Task, perform_remotely
from mdpcli.reading.files import open_bytes
from mdpcli.version import __version__

_SECONDS_TO_CONNECT = 5
_IN_FLIGHT_FOR_A_THREAD = 2
_KILLER = "it killed every worker that tried it, perhaps for want of memory"


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        remedy = 'in mdp\'s source folder, run: pip install ".[cluster]"'
        raise InputError(
            f"needs Dask, the optional extra `cluster`; {remedy}", "--scheduler"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we say what went wrong ourselves
    try:
        with warnings.catch_warnings(action="ignore"):
            return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except ValueError as error:
        raise InputError(
            f"not an address ({error}); write it like tcp://host:8786", "--scheduler"
        ) from None
    except Exception:
        raise MDPError(
            f"no Dask scheduler answered at {address} within {_SECONDS_TO_CONNECT} seconds; "
            "check the "
            "address, and that `dask scheduler` is running there with this version of Dask"
        ) from None


def version_mismatches(versions: Mapping[str, Any], ours: Mapping[str, Any]) -> list[str]:
    """From Dask's report of versions, and each place's version of mdpcli."""

    def relevant(packages: Mapping[str, Any]) -> dict[str, Any]:
        python = ".".join(str(packages.get("python")).split(".")[:2])
        return {"Python": python, "distributed": packages.get("distributed")}

    here = relevant(versions["client"]["packages"]) | {"mdpcli": __version__}
    found = []
    for place, report in {"the scheduler": versions["scheduler"], **versions["workers"]}.items():
        version = ours.get(place, __version__)
        there = relevant(report["packages"]) | {
            "mdpcli": version if isinstance(version, str) else "missing"
        }
        found += [
            f"{name} is {there[name]} on {place}, but {here[name]} here"
            for name in here
            if there[name] != here[name]
        ]
    return found


def _require_same_versions(client: Any) -> None:
    # `metadata.version` is in the standard library, so it runs even where mdpcli is missing.
    ours = client.run(metadata.version, "mdpcli", on_error="return")
    try:
        ours["the scheduler"] = client.run_on_scheduler(metadata.version, "mdpcli")
    except metadata.PackageNotFoundError:
        ours["the scheduler"] = None
    if found := version_mismatches(client.get_versions(), ours):
        raise MDPError(
            f"the cluster's versions do not match: {'; '.join(found[:4])}. "
            "Install the same everywhere"
        )


class _PortablePickler(pickle.Pickler):
    """A `Path` cannot be made on another kind of system. To a worker it is only a file's name."""

    def reducer_override(self, item: Any) -> Any:
        return PurePath(item).__reduce__() if isinstance(item, Path) else NotImplemented


def _packed(task: Task) -> bytes:
    stream = io.BytesIO()
    # Dask gives each task one of a worker's threads.
    _PortablePickler(stream).dump(replace(task, threads=task.threads or 1))
    return stream.getvalue()


def _outcome(future: Any) -> Outcome | None:
    """None if its workers kept dying."""
    from distributed import KilledWorker

    try:
        done: Outcome = pickle.loads(future.result())
    except KilledWorker:
        return None
    except Exception as error:
        if future.status != "error":
            raise
        return Outcome.failed(
            f"a worker could not run it ({error}); is the same mdpcli installed there?"
        )
    return done


def _dispatch(client: Any, tasks: Sequence[Task], notify: Callable[[str], None]) -> Finished:
    from distributed import wait

    waiting, flying, carried = deque(enumerate(tasks)), dict[Any, int](), {}
    # Dask blames a death on every task that the worker held, so these are tried again, each alone.
    suspects: deque[int] = deque()
    room, counted, on_trial = 0, 0.0, None

    def submit(task: Task) -> Any:
        paths = tuple(task.config.files)
        if paths not in carried:
            files = {}
            for path in paths:
                with open_bytes(path) as stream:
                    files[str(path)] = stream.read()
            # A task, unlike scattered data, can be run again if its worker dies.
            with warnings.catch_warnings(action="ignore"):
                carried[paths] = client.submit(pickle.loads, pickle.dumps(files), pure=False)
        content = _packed(task)
        return client.submit(perform_remotely, __version__, content, carried[paths], pure=False)

    while waiting or flying or suspects:
        if time.monotonic() - counted > 2:
            threads, counted = sum(client.nthreads().values()), time.monotonic()
            if not threads and room != 1:
                notify("the scheduler has no workers; waiting for some to join")
            room = _IN_FLIGHT_FOR_A_THREAD * threads or 1
        while waiting and len(flying) < room:
            index, task = waiting.popleft()
            flying[submit(task)] = index
        if not flying:
            on_trial = suspects.popleft()
            flying[submit(tasks[on_trial])] = on_trial
        try:
            ready = wait(list(flying), timeout=1, return_when="FIRST_COMPLETED").done
        except TimeoutError:
            continue
        for future in ready:
            done, index = _outcome(future), flying.pop(future)
            future.release()
            if done is None:
                carried.clear()  # the files' own task may be among those blamed
                if index != on_trial:
                    suspects.append(index)
                    continue
            yield index, done or Outcome.failed(_KILLER)


def run_on_cluster(tasks: Sequence[Task], address: str, notify: Callable[[str], None]) -> Finished:
    client = _connect(address)
    try:
        with client.as_current():
            _require_same_versions(client)
            yield from _dispatch(client, tasks, notify)
    except MDPError:
        raise
    except Exception as error:
        raise MDPError(
            f"lost the Dask scheduler at {address} ({type(error).__name__}: {error}); "
            "finished points "
            "are stored, so run the command again to go on"
        ) from None
    finally:
        client.close(timeout=2)
