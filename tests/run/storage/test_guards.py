"""A checkpoint belongs to one problem and to one run at a time."""

import contextlib
import dataclasses
import errno
import itertools
import os
import resource
import stat
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gfoi_jax as gfoi
from gfoi_jax.run.storage import checkpoint
from tests.helpers import assert_same

X0 = np.array([1.0, -1.0, 2.0])


@dataclasses.dataclass
class Settings:
    goal: float


class Model:
    def __init__(self, weights):
        self.layers = [{"weights": np.array(weights)}]


def squares(x, *_):
    return np.sum((x - 0.3) ** 2)


def run(path, fun=squares, *args, **options):
    return gfoi.minimize(fun, X0, args, checkpoint=path, **{"jit": False, "num_steps": 5} | options)


@pytest.mark.parametrize(
    "make",
    [
        Settings,
        lambda n: Model([0, n]),
        lambda n: sparse.csr_array([[0, n], [1, 0]]),
        lambda n: sparse.eye_array(3, k=n),
        lambda n: pd.DataFrame({"name": ["a", "b"], "size": [0, n]}),
        lambda n: pd.DataFrame({"name": ["a", "b" * n], "size": [0, 1]}),
    ],
    ids=[
        "dataclass",
        "object",
        "sparse values",
        "sparse places",
        "frame's numbers",
        "frame's text",
    ],
)
def test_args_are_told_apart_by_what_they_hold(make, tmp_path):
    run(tmp_path / "run", squares, make(1))
    with pytest.raises(ValueError, match="args was"):
        run(tmp_path / "run", squares, make(2))
    assert run(tmp_path / "run", squares, make(1), num_steps=6).nit == 6


@pytest.mark.parametrize("jit", [False, True])
def test_changed_function_is_refused(jit, tmp_path):
    run(tmp_path / "run", jit=jit)
    stored = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=r"have changed.*fun was .* and is now.*another path"):
        run(tmp_path / "run", lambda x: 2 * squares(x) + 1, jit=jit)
    assert (tmp_path / "run").read_bytes() == stored


def test_a_fit_whose_data_have_changed_gives_no_stale_answer(tmp_path):
    data = np.array([1.0, 2.1, 2.9])

    def fit():
        options = {"jit": False, "checkpoint": tmp_path / "run"}
        return gfoi.least_squares(lambda p: p[0] + p[1] * np.arange(3) - data, [0, 0], **options)

    first = fit()
    data[2] = 5
    with pytest.raises(ValueError, match=r"have changed"):
        fit()
    data[2] = 2.9
    np.testing.assert_array_equal(fit().x, first.x)


def test_a_change_shows_however_bad_the_start_was(tmp_path):
    def search(least):
        options = {"jit": False, "checkpoint": tmp_path / "run"}
        return gfoi.minimize(lambda x: np.sum((x - least) ** 2), [1e3, 1e3], **options)

    search(1)
    with pytest.raises(ValueError, match="have changed"):
        search(1.01)


def test_an_active_constraint_goes_on_from_float32_in_float64(tmp_path):
    options = {"constraints": lambda x: x @ x - 2, "checkpoint": tmp_path / "run"}
    for jit in (True, False):
        result = gfoi.minimize(lambda x: x[0] + 2 * x[1], [0, 0], jit=jit, **options)
    assert result.fun == pytest.approx(-np.sqrt(10), rel=1e-5)


def test_a_given_value_that_was_rounded_is_no_change(tmp_path):
    def search(offset, num_steps):
        options = {"trials": ([[1, 1.01]], [0.12]), "checkpoint": tmp_path / "run", "jit": False}
        return gfoi.minimize(
            lambda x: np.sum((x - 1) ** 2) + offset, [0, 0], num_steps=num_steps, **options
        )

    search(0.123, 3)
    assert search(0.123, 6).nit == 6
    with pytest.raises(ValueError, match="have changed"):
        search(0.2, 9)


def test_one_invalid_value_is_no_change(tmp_path):
    stored, accidents = run(tmp_path / "run", jit=False), [np.nan]
    resumed = run(
        tmp_path / "run", lambda x: accidents.pop() if accidents else squares(x), jit=False
    )
    assert resumed.fun == stored.fun


def test_noise_that_the_stored_run_had_not_found_is_no_change(tmp_path):
    rng = np.random.default_rng(0)
    stored = run(tmp_path / "run", jit=False)
    assert run(tmp_path / "run", lambda x: squares(x) + rng.normal(), jit=False).nfev == stored.nfev


def test_changed_constraint_is_refused_in_large_units(tmp_path):
    def search(limit):
        options = {"constraints": lambda x: x / limit - 1, "checkpoint": tmp_path / "run"}
        gfoi.minimize(lambda x: (x / 2e5 - 1) ** 2, 1e4, num_steps=20, jit=False, **options)

    search(3e5)
    with pytest.raises(ValueError, match="constraints was broken by 0 and is now"):
        search(1e5)


# The cap is on what the process may add, since JAX reserves much more than it uses.
UNDER_A_CAP = """
import resource, sys
import gfoi_jax as gfoi

gfoi.minimize(abs, 1.0, num_steps=1, jit=False)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
gfoi.minimize(abs, 1.0, num_steps=1, jit=False, checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_huge_file_of_something_else_is_refused_unread(tmp_path):
    with open(tmp_path / "film", "wb") as file:
        file.truncate(3 * 2**30)
    command = [sys.executable, "-c", UNDER_A_CAP, tmp_path / "film"]
    assert "is not a checkpoint" in subprocess.run(command, capture_output=True, text=True).stderr
    assert (tmp_path / "film").stat().st_size == 3 * 2**30


def test_second_run_is_refused_and_the_first_unharmed(tmp_path, monkeypatch):
    monkeypatch.setattr("gfoi_jax.run.storage.checkpoint.INTERVAL", 0)

    def intrude(_):
        with pytest.raises(ValueError, match="in use by another run"):
            run(tmp_path / "run")

    first = run(tmp_path / "run", callback=intrude)
    assert first.fun == run(None).fun == run(tmp_path / "run").fun
    assert os.listdir(tmp_path) == ["run"]


def test_a_rewrite_keeps_the_mode_and_flushes_the_folder_after_the_rename(tmp_path, monkeypatch):
    path, flushed, fsync = tmp_path / "run", [], os.fsync
    run(path)
    path.chmod(0o640)
    old = path.stat().st_ino

    def noting(handle):
        flushed.append((stat.S_ISDIR(os.fstat(handle).st_mode), path.stat().st_ino != old))
        fsync(handle)

    monkeypatch.setattr(os, "fsync", noting)
    monkeypatch.setattr(checkpoint, "_MIN_WASTE", 0)
    run(path, num_steps=6)
    assert flushed[-2:] == [(False, False), (True, True)]
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_told_value_is_on_the_disk_itself_when_tell_returns(tmp_path, monkeypatch):
    path, sizes, fsync = tmp_path / "run", [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda handle: sizes.append(os.fstat(handle).st_size) or fsync(handle)
    )
    with gfoi.Minimizer(X0, checkpoint=path) as minimizer:
        for trial in [minimizer.ask() for _ in range(3)]:
            size = path.stat().st_size
            minimizer.tell(trial, 1.0)
            assert sizes[-1] == path.stat().st_size > size


@pytest.mark.parametrize("failing", [[0], [3, 4, 5], [7, 19]])
def test_records_that_a_failed_sync_dropped_are_written_again(tmp_path, monkeypatch, failing):
    """A network file system reports a full quota only at the sync, and forgets the new pages."""
    path, count, fsync = tmp_path / "run", itertools.count(), os.fsync

    def over_quota(handle):
        nonlocal on_disk
        size = os.fstat(handle).st_size
        if next(count) in failing:
            os.pwrite(handle, bytes(size - on_disk), on_disk)
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        fsync(handle)
        on_disk = size

    with gfoi.Minimizer(X0, checkpoint=path) as minimizer, warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        on_disk = path.stat().st_size
        monkeypatch.setattr(os, "fsync", over_quota)
        for _ in range(10):
            trial = minimizer.ask()
            minimizer.tell(trial, abs(trial.x).sum())
    monkeypatch.undo()
    with gfoi.Minimizer(X0, checkpoint=path) as reopened:
        assert reopened.result().nfev == 10
        np.testing.assert_array_equal(reopened.result().trials.x, minimizer.result().trials.x)


@contextlib.contextmanager
def disk_with_room_for(size):
    """Gives a function that makes the disk full, or with False makes room again."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda is_full: resource.setrlimit(
            resource.RLIMIT_FSIZE, (size, limits[1]) if is_full else limits
        )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("recovers", [True, False])
def test_a_full_disk_costs_a_warning_and_not_the_answer(recovers, tmp_path):
    path, calls = tmp_path / "run", []

    def fun(x):
        calls.append(x)
        fill(len(calls) >= 10 and not (recovers and len(calls) > 25))
        return squares(x)

    with disk_with_room_for(12_000) as fill, pytest.warns(UserWarning, match="could not be saved"):
        result = run(path, fun, num_steps=10)
    assert_same(result, run(None, num_steps=10))
    calls.clear()
    assert_same(run(path, lambda x: calls.append(x) or squares(x), num_steps=10), result)
    assert (len(calls) == 1) == recovers


@pytest.mark.parametrize("fault", ["full", "read-only"])
def test_a_resumption_that_cannot_save_pays_for_no_call(fault, tmp_path, monkeypatch):
    path, calls = tmp_path / "run", []
    finished, data = run(path), path.read_bytes()
    # The superuser may write anywhere, so a read-only file is simulated.
    monkeypatch.setattr(os, "access", lambda *_: fault == "full")
    with disk_with_room_for(len(data)) as fill:
        fill(fault == "full")
        with pytest.raises(OSError, match="cannot be written"):
            run(path, calls.append, num_steps=9)
        assert_same(run(path), finished)
    assert (calls, path.read_bytes()) == ([], data)


@pytest.mark.parametrize("refused", [1, 2], ids=["the first", "a rewrite"])
def test_a_rename_that_is_refused_once_is_tried_again(refused, tmp_path, monkeypatch):
    counter, replace = itertools.count(1), os.replace

    def refusing(*paths):
        if next(counter) == refused:
            raise PermissionError("a virus scanner holds the file")
        replace(*paths)

    monkeypatch.setattr(os, "replace", refusing)
    for name in ("checkpoint.INTERVAL", "held_file._TIME_SHARE", "checkpoint._MIN_WASTE"):
        monkeypatch.setattr(f"gfoi_jax.run.storage.{name}", 0)
    with pytest.warns(UserWarning, match="virus scanner"):
        result = run(tmp_path / "run")
    assert_same(run(tmp_path / "run"), result)
    assert os.listdir(tmp_path) == ["run"]


def test_a_file_that_is_deleted_during_the_run_comes_back_whole(tmp_path):
    path = tmp_path / "run"
    result = run(path, callback=lambda result: result.nit == 2 and path.unlink())
    assert_same(run(path, lambda x: result.fun), result)


def test_a_file_that_takes_its_place_during_the_run_is_left_alone(tmp_path):
    path = tmp_path / "run"

    def replace(result):
        if result.nit == 2:
            path.unlink()
            path.write_text("another run's")

    with pytest.warns(UserWarning, match="another file has taken its place"):
        run(path, callback=replace)
    assert path.read_text() == "another run's"


def test_another_number_of_constraints_is_refused(tmp_path):
    run(tmp_path / "run", constraints=lambda x: x[:2] - 5)
    with pytest.raises(ValueError, match=r"has 2 constraints, 0 equalities"):
        run(tmp_path / "run", constraints=lambda x: x - 5)
