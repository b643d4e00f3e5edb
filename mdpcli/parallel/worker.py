"""A local worker process: tasks in on standard input, results out on standard output.

Only the main thread reads, and only between tasks: on Windows, loading a BLAS library hangs while
another thread waits on standard input.
"""

import os
import pickle
import sys
import threading
import time
from contextlib import suppress

import psutil

from mdpcli.parallel.task import READY, perform


def _end_with(sweep: psutil.Process) -> None:
    """If the sweep is killed, stop even in the middle of a solve."""
    with suppress(psutil.NoSuchProcess):
        while sweep.is_running() and sweep.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    os._exit(0)


def serve(sweep: int) -> None:
    # The pipe moves to where no library can print into it.
    results, sys.stdout = os.fdopen(os.dup(1), "wb"), sys.stderr
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    with suppress(psutil.Error):  # unwatched, we still end at the next use of a pipe
        threading.Thread(target=_end_with, args=(psutil.Process(sweep),), daemon=True).start()
    with suppress(EOFError, BrokenPipeError), results:
        results.write(READY)
        while True:
            results.flush()
            pickle.dump(perform(pickle.load(sys.stdin.buffer)), results)


if __name__ == "__main__":
    serve(int(sys.argv[1]))
