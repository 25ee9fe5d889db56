import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.helpers import assert_same, sphere

X0 = np.array([1.0, -1.0, 2.0])
VERSION_1 = Path(__file__).parents[1] / "version_1.checkpoint"


@pytest.mark.parametrize(
    ("x0", "options"),
    [
        (X0, {}),
        (X0, {"jit": False}),
        (X0, {"family": gfoi.Gaussian(), "num_samples": 8, "num_restarts": 2, "record_mean": True}),
        (
            {"w": jnp.ones(2, jnp.bfloat16), "on": [0.5, 0.5]},
            {
                "family": gfoi.Product({"w": gfoi.AdaptiveGaussian(), "on": gfoi.Bernoulli()}),
                "num_samples": 8,
                "constraints": lambda x: 0.5 - x["w"],
            },
        ),
    ],
)
def test_larger_budget_continues_to_where_an_unbroken_run_ends(x0, options, tmp_path):
    fun = sphere if options.get("jit", True) else lambda x: np.sum((x - 0.3) ** 2)
    for max_evals in (100, 900, 1_300, 1_300):
        resumed = gfoi.minimize(
            fun, x0, max_evals=max_evals, checkpoint=tmp_path / "run", **options
        )
    assert_same(resumed, gfoi.minimize(fun, x0, max_evals=1_300, **options))
    assert os.listdir(tmp_path) == ["run"]


def test_lower_target_continues_a_run_that_reached_its_target(tmp_path):
    assert (
        gfoi.minimize(sphere, X0, target=0.1, checkpoint=tmp_path / "run").status == Status.TARGET
    )
    resumed = gfoi.minimize(sphere, X0, target=1e-6, checkpoint=tmp_path / "run")
    assert_same(resumed, gfoi.minimize(sphere, X0, target=1e-6))


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_last_finished_step_is_saved_when_the_objective_fails(error, tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 40:
            raise error
        return np.sum(x**2)

    options = {"jit": False, "num_steps": 10, "checkpoint": tmp_path / "run"}
    if error is OSError:
        with pytest.raises(error):
            gfoi.minimize(fun, X0, **options)
    else:
        assert gfoi.minimize(fun, X0, **options).status == Status.INTERRUPTED
    resumed = gfoi.minimize(fun, X0, **options)
    # Resuming calls it once more, to see that it has not changed.
    assert len(calls) == 40 + 1 + 60 - 36
    assert_same(resumed, gfoi.minimize(fun, X0, jit=False, num_steps=10))


def flipped(data):
    place = data.rindex(b"PK\x03\x04") - 2
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda data: data[: len(data) // 2], {}, "is damaged"),
        (flipped, {}, "is damaged"),
        (lambda data: b"", {}, "not a checkpoint"),
        (lambda data: b"my notes", {}, "not a checkpoint"),
        (bytes, {"x0": np.zeros(2)}, r"x0 or bounds was float32\[1, 3\].* is float32\[1, 2\]"),
        (bytes, {"key": 1}, "key was"),
        (bytes, {"sigma": 2}, "family was"),
        (bytes, {"num_steps": 2}, "already at 5 steps"),
    ],
)
def test_wrong_file_is_refused_and_left_alone(spoil, options, message, tmp_path):
    path, call = tmp_path / "run", {"x0": X0, "num_steps": 5}
    gfoi.minimize(sphere, checkpoint=path, **call)
    path.write_bytes(data := spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        gfoi.minimize(sphere, checkpoint=path, **call | options)
    assert path.read_bytes() == data


def test_later_version_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "run", "w") as archive:
        archive.writestr(
            "header.json", json.dumps({"format": "gfoi-jax checkpoint", "version": 99})
        )
    with pytest.raises(ValueError, match="version 99"):
        gfoi.minimize(sphere, X0, checkpoint=tmp_path / "run")


def version_1_call(path, max_evals):
    """The call that wrote the file, with max_evals=1_500. It ended in its second round."""
    options = {"bounds": (-2, 2), "constraints": lambda x: 0.1 - x[0], "num_samples": 8}
    return gfoi.minimize(sphere, X0, max_evals=max_evals, checkpoint=path, **options)


def test_version_1_file_opens_whole_and_continues(tmp_path):
    with zipfile.ZipFile(VERSION_1) as archive:
        header = json.loads(archive.read("header.json"))
        least = np.frombuffer(archive.read("log/records/info/min_value"), np.float32)
    assert (header["version"], header["round"]) == (1, 1)
    result = version_1_call(shutil.copy(VERSION_1, tmp_path), 1_500)
    assert (result.nit, result.nfev) == (header["nit"], header["nfev"])
    np.testing.assert_array_equal(result.history.min_value[0], least)
    np.testing.assert_allclose(result.x, 0.3, atol=1e-3)
    assert version_1_call(tmp_path / VERSION_1.name, 1_600).nit > result.nit


# It saves after every step, so that most kills land in the middle of a write.
WORKER = """
import sys, numpy as np, gfoi_jax as gfoi
from gfoi_jax.driver import checkpoint, host_loop

host_loop.STRETCH_SECONDS = 0
checkpoint.Checkpoint.save_if_due = checkpoint.Checkpoint.save
said = []

def say_when_running(result):
    if not said:
        said.append(print("running", flush=True))

gfoi.minimize(
    lambda x: abs(x - 0.3).sum(), np.ones(5), num_steps=400, checkpoint=sys.argv[1],
    family=gfoi.Gaussian(), num_samples=8,
    callback=say_when_running,
)
"""


def test_killed_at_random_moments_it_resumes_to_the_unbroken_result(tmp_path):
    def finish(path):
        return gfoi.minimize(
            absolute,
            np.ones(5),
            num_steps=400,
            checkpoint=path,
            family=gfoi.Gaussian(),
            num_samples=8,
        )

    def absolute(x):
        return abs(x - 0.3).sum()

    unbroken, path, rng = finish(None), tmp_path / "run", np.random.default_rng(0)
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for _ in range(4):
        command = [sys.executable, "-c", WORKER, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | cache) as worker:
            assert worker.stdout.readline().strip() == b"running"
            # A stopped process has left the disk as a kill would, so one life gives many moments.
            for moment in range(12):
                worker.send_signal(signal.SIGCONT)
                time.sleep(rng.uniform(0, 0.02))
                worker.send_signal(signal.SIGSTOP if moment < 11 else signal.SIGKILL)
                assert_same(finish(shutil.copy(path, tmp_path / "copy")), unbroken)
        assert worker.returncode == -signal.SIGKILL
    assert_same(finish(path), unbroken)
