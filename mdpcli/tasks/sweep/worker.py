"""A local worker process: tasks in on standard input, results out on standard output."""

import os
import pickle
import sys
import threading
from queue import SimpleQueue

from mdpcli.tasks.sweep.work import Task, perform


def _listen(tasks: SimpleQueue[Task]) -> None:
    try:
        while True:
            tasks.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)  # the sweep has ended or been killed, so stop even in the middle of a solve


def serve() -> None:
    results, sys.stdout = sys.stdout.buffer, sys.stderr
    tasks: SimpleQueue[Task] = SimpleQueue()
    threading.Thread(target=_listen, args=(tasks,), daemon=True).start()
    while True:
        pickle.dump(perform(tasks.get()), results)
        results.flush()


if __name__ == "__main__":
    serve()
