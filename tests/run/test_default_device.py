"""Whole runs on JAX's default device. They pass on a CPU too, but are meant for a GPU or TPU."""

import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from benchmarks.trust import precision
from gfoi_jax.run import workers
from tests.helpers import KEY, sphere

pytestmark = pytest.mark.device

X0 = np.array([1.0, -1.0, 2.0])
IN_FORKED_WORKERS = """
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
import jax, gfoi_jax as gfoi

def fun(x, key):
    return float(x @ x + 0.01 * jax.random.normal(key))

with ProcessPoolExecutor(2, get_context("fork")) as pool:
    result = gfoi.minimize(fun, [1.0, 1.0], noisy=True, workers=pool, max_evals=400)
assert result.fun < 0.05
jax.config.update("jax_num_cpu_devices", 2)  # It fails if JAX has been started here.
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n, (_, most) in precision.CHECKS.items() if most < np.inf])
def test_answers_keep_their_digits(name):
    check, limit = precision.CHECKS[name]
    assert check() <= limit


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16])
def test_low_rank_finds_the_gradient_of_the_dense_form(dtype):
    rng = np.random.default_rng(0)
    inputs, weights = (jnp.asarray(rng.normal(size=s), dtype) for s in ((16, 96), (96, 64)))
    goal = rng.normal(size=(16, 64)).astype(np.float32)

    def loss(weights):
        return jnp.mean((jnp.matmul(inputs, weights, precision="highest") - goal) ** 2)

    estimate = gfoi.value_and_smoothed_grad(loss, rank=1, num_samples=2**15)
    _, grad = jax.jit(estimate)(weights, key=KEY, gamma=1e-3)
    rows, matrix = np.asarray(inputs, float), np.asarray(weights, float)
    exact = 2 * rows.T @ (rows @ matrix - goal) / goal.size
    grad = np.asarray(grad, float)
    assert np.vdot(grad, exact) / np.vdot(exact, exact) == pytest.approx(1, abs=0.1)
    assert np.vdot(grad, exact) / np.linalg.norm(grad) / np.linalg.norm(exact) > 0.75


@pytest.mark.slow
def test_a_large_batch_finds_the_medians_and_the_error_bars_of_numpy():
    data = np.random.default_rng(0).normal(size=(3_000, 9, 2)).astype(np.float32)

    def medians(rows):
        return gfoi.solve(lambda x: jnp.sum(jnp.abs(x - rows)), jnp.zeros(2))

    def means(rows):
        return gfoi.solve(lambda x: gfoi.Evaluation(residuals=x - rows[:, 0]), 0.0)

    fits = jax.jit(jax.vmap(medians))(data)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, np.median(data, axis=1), atol=1e-4)
    fits = jax.jit(jax.vmap(means))(data)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, data[..., 0].mean(axis=1), atol=2e-3)
    np.testing.assert_allclose(fits.x_stderr, data[..., 0].std(axis=1, ddof=1) / 3, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("begins_on_cpu", [False, True])
def test_a_checkpoint_carries_on_on_another_device(begins_on_cpu, tmp_path):
    first, second = [jax.devices()[0], jax.devices("cpu")[-1]][:: -1 if begins_on_cpu else 1]
    options = {"jit": True, "checkpoint": tmp_path / "run", "num_restarts": 2}
    with jax.default_device(first):
        begun = gfoi.minimize(sphere, X0, num_steps=30, **options)
    with jax.default_device(second):
        ended = gfoi.minimize(sphere, X0, **options)
    assert (begun.success, ended.success) == (False, True)
    np.testing.assert_array_equal(ended.history.min_value[:, :30], begun.history.min_value)
    np.testing.assert_allclose(ended.x, 0.3, atol=1e-5)


@pytest.mark.parametrize("options", [{}, pytest.param({"timeout": 100}, marks=pytest.mark.slow)])
def test_a_python_objective_keeps_its_device(options):
    def on_platform(x, platform):
        value = jnp.sum((jnp.asarray(x) - 0.3) ** 2)
        return float(value) if value.device.platform == platform else np.nan

    result = gfoi.minimize(on_platform, X0, (jax.default_backend(),), jit=False, **options)
    np.testing.assert_allclose(result.x, 0.3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"timeout": 100}, {"workers": 2}])
def test_our_processes_keep_the_users_platforms(options, monkeypatch):
    def fun(x):
        return float(jax.config.jax_platforms == "cuda,cpu")

    monkeypatch.setenv("JAX_PLATFORMS", "cuda,cpu")
    assert gfoi.minimize(fun, X0, num_steps=1, **options).fun == 1


@pytest.mark.slow
@pytest.mark.parametrize(("callers", "expected"), [("cuda,cpu", "cuda,cpu"), ("tpu,cpu", "cpu")])
def test_our_processes_follow_the_callers_config_but_not_onto_a_tpu(callers, expected, monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    jax.devices()  # Once JAX has started, the setting no longer changes this process's devices.
    before = jax.config.jax_platforms
    jax.config.update("jax_platforms", callers)
    try:
        with workers.opened(1, lambda _: jax.config.jax_platforms, timeout=100) as pool:
            pool.submit(0, None)
            assert pool.finished().value == expected
    finally:
        jax.config.update("jax_platforms", before)


@pytest.mark.slow
def test_a_borrowed_process_keeps_its_platforms(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        gfoi.minimize(lambda x, key: x @ x, X0, noisy=True, workers=pool, num_steps=1)
        assert pool.submit(eval, "__import__('jax').config.jax_platforms").result() is None


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely.")
def test_a_noisy_objective_runs_in_forked_workers():
    subprocess.run(
        [sys.executable, "-W", "error", "-c", IN_FORKED_WORKERS], check=True, timeout=200
    )
