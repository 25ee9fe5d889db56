"""The lock and the sync on other systems, whose calls are imitated here."""

import errno
import fcntl
import os
import stat
import sys
import types
from pathlib import Path

import filelock
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax.run.storage import journal
from tests.helpers import assert_same

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
X0 = np.array([1.0, -1.0, 2.0])


def run(path, **options):
    return gfoi.minimize(lambda x: x @ x, X0, checkpoint=path, jit=False, num_steps=5, **options)


def assert_refused(path):
    with pytest.raises(ValueError, match="in use by another run"):
        run(path)


def test_the_flock_of_an_earlier_release_and_ours_keep_each_other_out(tmp_path):
    path = tmp_path / "run"
    with (
        gfoi.Minimizer(X0, checkpoint=path),
        open(path, "rb") as file,
        pytest.raises(BlockingIOError),
    ):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    with open(path, "rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert_refused(path)


def test_a_file_system_without_locks_still_serves(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    assert_same(run(tmp_path / "run"), run(tmp_path / "run"))


@pytest.fixture
def renames(monkeypatch):
    """Windows, which renames no open file. The list's functions run after a rename each."""
    replace, afterwards = os.replace, []

    def refusing_open_files(*paths):
        held = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
        if held & set(map(str, paths)):
            raise PermissionError("The file is being used by another process.")
        replace(*paths)
        if afterwards:
            afterwards.pop(0)()

    monkeypatch.setattr(os, "replace", refusing_open_files)
    monkeypatch.setattr(journal, "sys", types.SimpleNamespace(platform="win32"))
    for name in ("checkpoint.INTERVAL", "held_file._TIME_SHARE", "checkpoint._MIN_WASTE"):
        monkeypatch.setattr(f"gfoi_jax.run.storage.{name}", 0)
    return afterwards


def test_on_windows_a_second_run_is_refused_after_each_rewrite(tmp_path, renames):
    path = tmp_path / "run"
    renames += [lambda: None] * 2
    result = run(path, callback=lambda _: assert_refused(path))
    assert not renames
    assert_same(run(path), result)
    assert os.listdir(tmp_path) == ["run"]


def test_on_windows_a_reader_puts_off_the_rewrite_and_the_lock_is_kept(tmp_path, renames):
    path, readers = tmp_path / "run", []
    renames.append(lambda: readers.append(path.open("rb")))
    with pytest.warns(UserWarning, match="being used by another process"):
        result = run(path, callback=lambda _: assert_refused(path))
    readers[0].close()
    assert_same(run(path), result)


def test_on_windows_a_run_that_loses_the_file_in_a_rewrite_writes_no_more(tmp_path, renames):
    path, taken = tmp_path / "run", []

    def take():
        taken.extend([path.open("rb"), path.read_bytes()])
        assert filelock.lock_descriptor(taken[0].fileno(), blocking=False)

    renames += [lambda: None, take]
    with pytest.warns(UserWarning, match="taken by another run"):
        result = run(path)
    taken[0].close()
    assert path.read_bytes() == taken[1]
    assert_same(run(path), result)


@pytest.fixture
def drive(monkeypatch):
    """macOS. It notes what each F_FULLFSYNC is called on, or fails with its `errno`."""
    drive = types.SimpleNamespace(synced=[], errno=None)

    def full_sync(handle, command):
        assert command == 51
        if drive.errno:
            raise OSError(drive.errno, os.strerror(drive.errno))
        drive.synced.append(os.fstat(handle))

    monkeypatch.setattr(journal, "sys", types.SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full_sync)
    return drive


def test_on_macos_the_file_its_folder_and_each_value_pass_the_drives_cache(tmp_path, drive):
    path = tmp_path / "run"
    with gfoi.Minimizer(X0, checkpoint=path) as minimizer:
        assert [stat.S_ISDIR(status.st_mode) for status in drive.synced] == [False, True]
        trial = minimizer.ask()
        size = path.stat().st_size
        minimizer.tell(trial, 1.0)
        assert drive.synced[-1].st_size == path.stat().st_size > size


def test_on_macos_a_failed_full_sync_is_a_failed_save_unless_there_is_none(tmp_path, drive):
    drive.errno = errno.ENOTSUP
    with gfoi.Minimizer(X0, checkpoint=tmp_path / "run") as minimizer:
        trial = minimizer.ask()
        drive.errno = errno.EIO
        with pytest.warns(UserWarning, match="could not be saved"):
            minimizer.tell(trial, 1.0)
        drive.errno = None
    with gfoi.Minimizer(X0, checkpoint=tmp_path / "run") as reopened:
        assert reopened.result().nfev == 1
