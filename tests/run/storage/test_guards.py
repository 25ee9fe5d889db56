"""A checkpoint belongs to one problem and to one run at a time."""

import dataclasses
import os
import stat
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gfoi_jax as gfoi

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
def test_changed_function_gets_a_warning(jit, tmp_path):
    run(tmp_path / "run", jit=jit)
    with pytest.warns(UserWarning, match="fun was .* and is now") as caught:
        run(tmp_path / "run", lambda x: 2 * squares(x) + 1, jit=jit)
    assert [warning.filename for warning in caught] == [__file__]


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


def test_mode_is_kept_and_the_folder_is_flushed_after_the_rename(tmp_path, monkeypatch):
    path, flushed, fsync = tmp_path / "run", [], os.fsync
    run(path)
    path.chmod(0o600)
    old = path.stat().st_ino

    def noting(handle):
        flushed.append((stat.S_ISDIR(os.fstat(handle).st_mode), path.stat().st_ino != old))
        fsync(handle)

    monkeypatch.setattr(os, "fsync", noting)
    run(path, num_steps=6)
    assert flushed[:2] == [(False, False), (True, True)]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
