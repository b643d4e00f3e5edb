"""A file's digest is the same whether or not another thread computes it."""

import hashlib
from pathlib import Path

import pytest

from mdpcli.reading import files


def refuse_threads(*_):
    raise RuntimeError("can't start new thread")


@pytest.mark.parametrize("can_start_threads", [True, False])
def test_a_large_file_is_hashed_once_beside_other_work(can_start_threads, monkeypatch):
    monkeypatch.setattr(files, "_MIN_BYTES_FOR_A_THREAD", 1)
    monkeypatch.setattr(files, "thread_count", lambda: 2)
    if not can_start_threads:
        monkeypatch.setattr("threading.Thread.start", refuse_threads)
    path, content = Path("t.csv"), b"0,1\n" * 500_000
    path.write_bytes(content)
    with files.hashing_each_file_once():
        files.begin_digest(path)
        assert files.digest(path) == hashlib.sha256(content).hexdigest()
        path.write_bytes(b"changed")
        assert files.digest(path) == hashlib.sha256(content).hexdigest()
    assert files.digest(path) == hashlib.sha256(b"changed").hexdigest()
