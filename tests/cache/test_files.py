"""The folder: where it is, who may read it and its size. Whatever goes wrong with it must cost only time."""

import concurrent.futures
import errno
import os
import pickle
import stat
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsqp
from jaxsqp import cache
from jaxsqp.cache import files, records
from jaxsqp.cache.digest import digest
from jaxsqp.frontend.warn import warn
from jaxsqp.linalg.sparse import Pattern
from jaxsqp.solver.choice import Choice
from jaxsqp.solver.takeover import Takeover

POSIX = pytest.mark.skipif(os.name == "nt", reason="uses POSIX's permissions")


def is_kept(name, value="the answer"):
    """Whether the work was skipped. Either way the answer must be right."""
    done = []
    assert cache.recall(cache.key_of(name), lambda: done.append(name) or value) == value
    return not done


@POSIX
def test_only_the_user_may_read_the_folder_and_its_files(folder):
    assert not is_kept("a") and is_kept("a")
    (entry,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, entry)] == [0o700, 0o600]


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's folders")
def test_where_the_folder_is(monkeypatch, request):
    monkeypatch.setenv("HOME", "/home/me")
    monkeypatch.setenv("JAXSQP_CACHE", "~/mine")
    assert files.folder() == Path("/home/me/mine")
    monkeypatch.setenv("JAXSQP_CACHE", "")
    assert files.folder() is None
    monkeypatch.delenv("JAXSQP_CACHE")
    for given, expected in ("/fast", "/fast"), ("relative", "/home/me/.cache"), ("", "/home/me/.cache"):
        monkeypatch.setenv("XDG_CACHE_HOME", given)
        assert files.folder() == Path(expected, "jaxsqp")

    request.addfinalizer(lambda: jax.config.update("jax_compilation_cache_dir", None))
    request.addfinalizer(lambda: jax.config.update("jax_enable_compilation_cache", True))
    for given, expected in ("/of-jax", "/of-jax"), ("gs://bucket", "/home/me/.cache"):
        jax.config.update("jax_compilation_cache_dir", given)
        assert files.folder() == Path(expected, "jaxsqp")
    jax.config.update("jax_enable_compilation_cache", False)
    assert files.folder() is None


@pytest.mark.parametrize("seed", range(10))
def test_a_damaged_file_is_made_again(folder, seed):
    is_kept("a")
    (entry,), rng = folder.iterdir(), np.random.default_rng(seed)
    data = entry.read_bytes()
    k = rng.integers(len(data))
    for damaged in data[:k], data[:k] + bytes([data[k] ^ 1 << rng.integers(8)]) + data[k + 1 :], data + b"\0", b"":
        entry.write_bytes(damaged)
        assert not is_kept("a") and is_kept("a")


def test_a_file_under_the_name_of_another_is_not_used(folder):
    is_kept("a", 1), is_kept("b", 2)
    first, second = (folder / f"{cache.key_of(name).name.hex()}.jaxsqp" for name in "ab")
    first.replace(second)
    assert not is_kept("b", 2)


@POSIX
def test_only_a_plain_file_that_no_other_user_can_have_written_is_read(folder, monkeypatch):
    is_kept("a")
    (entry,) = folder.iterdir()
    entry.chmod(0o660)
    assert not is_kept("a") and is_kept("a")
    entry.unlink()
    os.mkfifo(entry, 0o600)
    assert not is_kept("a") and is_kept("a")
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert not is_kept("a")


@pytest.mark.parametrize(("call", "number"), [("mkdir", errno.EROFS), ("open", errno.EROFS), ("replace", errno.ENOSPC)])
def test_a_full_or_read_only_disk_leaves_nothing_behind(folder, monkeypatch, call, number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    with monkeypatch.context() as patch:
        patch.setattr(os, call, refuse)
        assert not is_kept("a") and not is_kept("a")
    assert not list(folder.glob("*"))


def test_a_read_only_cache_is_still_read(monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, "read-only")

    is_kept("a")
    monkeypatch.setattr(os, "utime", refuse)
    assert is_kept("a")


def test_a_folder_that_is_a_file_turns_the_cache_off(folder):
    folder.write_text("mine")
    assert not is_kept("a") and not is_kept("a") and folder.read_text() == "mine"


def test_the_entries_that_were_used_longest_ago_go_and_no_other_file_does(folder, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 16 * files.BLOCK)
    is_kept("often")
    abandoned, mine = folder / f"{'0' * 64}-abc_123.jaxsqp", folder / "notes.jaxsqp"
    abandoned.write_bytes(b"half"), mine.write_bytes(b"mine")
    for number in range(40):
        for path in folder.iterdir():  # The file system's clock may be coarse.
            os.utime(path, (0, path.stat().st_mtime - 10))
        assert is_kept("often") and not is_kept(number)
        assert len(set(folder.iterdir()) - {mine}) <= 16
    assert is_kept(39) and not is_kept(0) and mine.exists() and not abandoned.exists()
    assert not is_kept("huge", bytes(3 * files.BLOCK)) and not is_kept("huge", bytes(3 * files.BLOCK))


def test_writers_readers_and_evictions_at_once_see_whole_entries_only(monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 80 * files.BLOCK)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        hits = list(pool.map(lambda k: is_kept(k // 8 % 12, bytes([k // 8 % 12]) * 30_000), range(200)))
    assert any(hits)


def test_a_warning_and_an_error_are_given_every_time(folder):
    for _ in range(2):
        with pytest.warns(UserWarning, match="mind this"):
            cache.recall(cache.key_of("outer"), lambda: cache.recall(cache.key_of("inner"), lambda: warn("mind this")))
        with pytest.raises(ZeroDivisionError):
            cache.recall(cache.key_of("refused"), lambda: 1 / 0)
    assert not folder.exists()


def test_plain_data_comes_back_as_it_was():
    choice = Choice(jaxsqp.InteriorPoint(), "why", (Takeover(jaxsqp.SQP(restarts=2), (jaxsqp.Status.INFEASIBLE,)),))
    value = [choice, Pattern.identity(3), np.eye(2, dtype="f4").T, np.int8(3), np.dtype(bool), {"a": (None, b"b")}]
    found = records.decoded(records.encoded(value))
    assert digest(found) == digest(value) and found[0] == choice and type(found[3]) is np.int8


@pytest.mark.parametrize("value", [os.getcwd, lambda: 0, jaxsqp.minimize, jaxsqp.control.Problem, np.array([None])])
def test_nothing_else_is_written_or_read(value):
    assert records.encoded(value) is None
    if getattr(value, "__name__", "") != "<lambda>":
        with pytest.raises(pickle.UnpicklingError):
            records.decoded(pickle.dumps(value))
