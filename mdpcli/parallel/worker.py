"""The program that a local worker process runs: `python -m mdpcli.parallel.worker PARENT_PID`.

It reads pickled tasks from standard input, and writes each one's pickled outcome to standard
output, until its parent closes the pipe or ends.

Only the main thread reads, and only between tasks: on Windows, loading a BLAS library hangs while
another thread waits on standard input.
"""

import os
import pickle
import sys
import threading
import time
from contextlib import suppress
from typing import BinaryIO

import psutil

from mdpcli.parallel.task import READY, perform

_STDOUT_DESCRIPTOR = 1
# A worker outlives its parent by at most about this long. The figure is a rule of thumb.
_SECONDS_BETWEEN_PARENT_CHECKS = 0.25


def serve(parent_pid: int) -> None:
    """Run the tasks that the parent sends, one at a time."""
    outcome_pipe = _take_over_stdout()
    # If the parent cannot be watched, this process still ends at its next use of a pipe.
    with suppress(psutil.Error):
        parent = psutil.Process(parent_pid)
        threading.Thread(target=_exit_when_ended, args=(parent,), daemon=True).start()

    # An `EOFError` or a `BrokenPipeError` means that the parent has closed its end of a pipe.
    with suppress(EOFError, BrokenPipeError), outcome_pipe:
        outcome_pipe.write(READY)  # the line that the parent waits for before it sends a task
        outcome_pipe.flush()
        while True:
            task = pickle.load(sys.stdin.buffer)
            pickle.dump(perform(task), outcome_pipe)
            outcome_pipe.flush()


def _take_over_stdout() -> BinaryIO:
    """Return the pipe that was standard output, having moved it where no library can print to it.

    What Python code prints then goes to standard error, and what C code prints is thrown away.
    """
    copied_descriptor = os.dup(_STDOUT_DESCRIPTOR)
    pipe = os.fdopen(copied_descriptor, "wb")
    sys.stdout = sys.stderr
    null_descriptor = os.open(os.devnull, os.O_WRONLY)
    os.dup2(null_descriptor, _STDOUT_DESCRIPTOR)
    return pipe


def _exit_when_ended(parent: psutil.Process) -> None:
    """Wait until the parent has ended, and then end this process, even in the middle of a solve."""
    with suppress(psutil.NoSuchProcess):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_SECONDS_BETWEEN_PARENT_CHECKS)
    os._exit(0)  # `sys.exit` would end only this thread


if __name__ == "__main__":
    serve(parent_pid=int(sys.argv[1]))
