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
from gfoi_jax.run.storage import snapshot
from tests.helpers import assert_same, in_order, sphere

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


@pytest.mark.parametrize("cut", [0, 1, 12])
@pytest.mark.parametrize(
    ("first", "then", "error"),
    [
        ({"xtol": 1e-1}, {"xtol": 1e-6}, 1e-5),
        ({"ftol": 1e-1}, {}, 1e-10),
        ({"ftol": 1e-1}, {"ftol": 1e-1, "xtol": 1e-6}, 1e-5),
    ],
)
def test_a_tighter_tolerance_continues_a_run_and_a_looser_one_does_not(
    first, then, error, cut, tmp_path
):
    def run(**options):
        options |= {"surrogate": False, "jit": False}
        return gfoi.minimize(lambda x: 1 + np.abs(x - 0.3).sum(), X0, **options)

    # A run that is cut a few steps short is in the middle of its verification.
    path, whole = tmp_path / "run", run(**first)
    run(checkpoint=path, num_steps=whole.nit - cut, **first)
    assert np.abs(whole.x - 0.3).max() > 10 * error
    fine = run(checkpoint=path, **then)
    assert fine.success
    np.testing.assert_allclose(fine.x, 0.3, atol=error)
    assert run(checkpoint=path, **first).nfev == fine.nfev


@pytest.mark.parametrize("key", range(3))
def test_a_tighter_tolerance_refines_the_answer_of_an_earlier_round(key, tmp_path):
    def run(**options):
        def rastrigin(x):
            return np.sum(x**2 - 10 * np.cos(2 * np.pi * x))

        options |= {"checkpoint": tmp_path / "run", "key": key, "surrogate": False, "jit": False}
        return gfoi.minimize(rastrigin, [2.2, -3.1], **options)

    assert "rounds" in run(xtol=0.1, max_evals=600).message
    fine = run(xtol=1e-8)
    assert fine.success
    np.testing.assert_allclose(fine.x + 10 * np.pi * np.sin(2 * np.pi * fine.x), 0, atol=1e-4)


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_every_finished_call_is_saved_when_the_objective_fails(error, tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 40:
            raise error
        return np.sum(x**4)

    options = {"jit": False, "num_steps": 10, "checkpoint": tmp_path / "run"}
    if error is OSError:
        with pytest.raises(error):
            gfoi.minimize(fun, X0, **options)
    else:
        assert gfoi.minimize(fun, X0, **options).status == Status.INTERRUPTED
    resumed = gfoi.minimize(fun, X0, **options)
    # The failed call is made again, and one more shows that the function has not changed.
    assert len(calls) == 60 + 2
    assert_same(resumed, gfoi.minimize(fun, X0, jit=False, num_steps=10))


def flipped(data):
    place = len(data) // 2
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


# It takes a snapshot and rewrites the file after every step, so that many kills land in a write.
WORKER = """
import os, sys, numpy as np, gfoi_jax as gfoi
from gfoi_jax.run.storage import checkpoint, held_file

checkpoint.INTERVAL = held_file._TIME_SHARE = checkpoint._MIN_WASTE = 0

def absolute(x):
    os.write(1, b".")
    return abs(x - 0.3).sum()

gfoi.minimize(absolute, np.ones(3), num_steps=80, checkpoint=sys.argv[1], jit=False)
"""


@pytest.mark.slow
def test_killed_at_random_moments_it_repeats_only_the_call_in_flight(tmp_path):
    def finish(path):
        calls = []
        fun = lambda x: calls.append(x) or abs(x - 0.3).sum()  # noqa: E731
        return gfoi.minimize(fun, np.ones(3), num_steps=80, checkpoint=path, jit=False), len(calls)

    (unbroken, total), path, rng = finish(None), tmp_path / "run", np.random.default_rng(0)
    with subprocess.Popen([sys.executable, "-c", WORKER, path], stdout=subprocess.PIPE) as worker:
        begun = len(os.read(worker.stdout.fileno(), 1))
        os.set_blocking(worker.stdout.fileno(), False)
        # A stopped process has left the disk as a kill would, so one life gives many moments.
        for moment in range(16):
            worker.send_signal(signal.SIGCONT)
            time.sleep(rng.uniform(0, 0.01))
            worker.send_signal(signal.SIGSTOP if moment < 15 else signal.SIGKILL)
            os.waitid(os.P_PID, worker.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            begun += len(worker.stdout.read() or b"")
            result, made = finish(shutil.copy(path, tmp_path / "copy"))
            assert_same(result, unbroken)
            # One call may have been in flight, and one checks that the function has not changed.
            assert 0 <= begun + made - total <= 2
    assert worker.returncode == -signal.SIGKILL


def test_a_compiled_run_with_a_snapshot_at_every_chunk_keeps_a_small_file(tmp_path, monkeypatch):
    for name in ("checkpoint.INTERVAL", "held_file._TIME_SHARE", "checkpoint._MIN_WASTE"):
        monkeypatch.setattr(f"gfoi_jax.run.storage.{name}", 0)
    options = {"family": gfoi.Gaussian(), "num_samples": 8, "num_restarts": 2, "record_mean": True}
    sizes, path = [], tmp_path / "run"
    gfoi.minimize(
        sphere,
        X0,
        num_steps=200,
        checkpoint=path,
        callback=lambda _: sizes.append(path.stat().st_size),
        **options,
    )
    history_bytes = 200 * (2 * (7 + 3) * 4 + 16)
    # All twenty snapshots together would hold ten times the history.
    assert len(sizes) == 20
    assert max(sizes) < 5 * history_bytes


@pytest.mark.parametrize("first", [True, False])
def test_a_run_may_go_on_with_the_other_choice_of_jit(first, tmp_path):
    def fun(x):
        return ((x - 0.3) ** 2).sum()

    early = gfoi.minimize(fun, X0, num_steps=9, jit=first, checkpoint=tmp_path / "run")
    late = gfoi.minimize(fun, X0, jit=not first, checkpoint=tmp_path / "run")
    assert late.success
    np.testing.assert_allclose(late.history.min_value[:, :9], early.history.min_value, rtol=1e-6)


@pytest.mark.parametrize("count", [2, 20, 100, 10**6])
def test_a_release_with_other_internals_keeps_every_trial_and_goes_on(count, tmp_path, monkeypatch):
    def fun(x):
        return np.sum((x - 0.3) ** 2) + np.sum((x - 0.3) ** 4)

    with gfoi.Minimizer(X0, checkpoint=tmp_path / "run") as minimizer:
        before, out = in_order(minimizer, fun, count), minimizer.ask()
    monkeypatch.setattr(snapshot, "INTERNALS", -1)
    with gfoi.Minimizer(X0, checkpoint=tmp_path / "run") as minimizer:
        after = minimizer.result()
        assert (after.fun, after.nfev, after.success) == (before.fun, before.nfev, before.success)
        np.testing.assert_array_equal(after.trials.x, before.trials.x)
        assert minimizer.pending == [out] * (out is not None)
        for trial in minimizer.pending:
            minimizer.tell(trial, fun(trial.x))
        assert in_order(minimizer, fun).success


def test_trials_are_added_once_and_belong_to_the_settings(tmp_path):
    def run(value, num_steps):
        options = {"trials": ([[0, 0, 0]], [value]), "num_steps": num_steps, "jit": False}
        return gfoi.minimize(lambda x: x @ x + 1, X0, checkpoint=tmp_path / "run", **options)

    run(1.0, 2)
    assert (run(1.0, 4).trials.status == "added").sum() == 1
    with pytest.raises(ValueError, match="trials was"):
        run(2.0, 4)
