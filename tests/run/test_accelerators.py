"""Faults that only a GPU or TPU would show, with the device simulated on the CPU."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.interpreters import batching

import gfoi_jax as gfoi
from benchmarks.speed.operations import as_on_an_accelerator
from gfoi_jax.core import devices, programs
from gfoi_jax.run.evaluators import trace_check
from tests.helpers import KEY, sphere

RUNS = {"minimize": gfoi.minimize, "solve": gfoi.solve}


@pytest.fixture
def tensor_cores(monkeypatch):
    """A batched product at the default precision rounds its operands to TF32."""
    exact = batching.fancy_primitive_batchers[jax.lax.dot_general_p]

    def rounding(axis, args, dims, **params):
        if params["precision"] is None or jax.lax.Precision.DEFAULT in params["precision"]:
            args = [jax.lax.reduce_precision(a, 8, 10) for a in args]
        return exact(axis, args, dims, **params)

    monkeypatch.setitem(batching.fancy_primitive_batchers, jax.lax.dot_general_p, rounding)
    yield
    jax.clear_caches()


@pytest.mark.parametrize(
    ("run", "precision"), [("minimize", None), ("solve", None), ("minimize", "default")]
)
def test_products_are_exact_unless_the_user_chose_otherwise(tensor_cores, run, precision):
    rng = np.random.default_rng(0)
    matrix, best = rng.normal(size=(20, 3)).astype("f"), rng.uniform(1, 2, 3).astype("f")

    def misfit(x):
        return jnp.sum((jnp.asarray(matrix) @ x - matrix @ best) ** 2)

    options = {"jit": True} if precision else {}
    with jax.default_matmul_precision(precision):
        error = abs(RUNS[run](misfit, np.zeros(3), **options).x - best).max()
    assert (error < 1e-5) == (precision is None)
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.parametrize("mesh", [None, jax.sharding.Mesh(jax.devices("cpu")[:2], ("two",))])
def test_large_numpy_data_goes_to_the_device_once(monkeypatch, mesh):
    given, closed = np.random.default_rng(0).normal(size=(2, 10_000)).astype("f")
    seen, program = [], programs.program

    def noting(function, *args, **options):
        seen.extend(leaf for leaf in jax.tree.leaves(args) if np.size(leaf) == 10_000)
        return program(function, *args, **options)

    def fun(x, given):
        return jnp.mean((x - given - closed) ** 2)

    monkeypatch.setattr(programs, "program", noting)
    options = {"jit": True, "num_steps": 40, "callback": lambda _: False, "mesh": mesh}
    assert gfoi.minimize(fun, 1.0, (given,), **options).x == pytest.approx(0, abs=0.05)
    assert len(seen) >= 10
    assert all(isinstance(leaf, jax.Array) for leaf in seen)
    assert len({id(leaf) for leaf in seen}) == (4 if mesh else 2)


def test_the_key_of_a_python_objective_is_free_to_go_to_any_device():
    last, places = jax.devices("cpu")[-1], set()
    data = jax.device_put(1.0, last)

    def fun(x, key):
        draw = data * jax.random.normal(key)
        places.update(draw.devices())
        return x**2 + float(draw)

    gfoi.minimize(fun, 1.0, noisy=True, jit=False, num_steps=2)
    assert places == {last}
    with gfoi.Minimizer(1.0, noisy=True) as minimizer:
        assert not minimizer.ask().key.committed


@pytest.mark.parametrize("jit", [False, True])
def test_the_default_device_may_be_named_by_its_platform(jit):
    with jax.default_device("cpu"):
        assert gfoi.minimize(sphere, [1, 1], jit=jit, num_steps=30).fun < 1e-2


@pytest.mark.parametrize("family", [gfoi.Gaussian(), gfoi.AdaptiveGaussian(0.5)])
def test_a_step_makes_no_implicit_transfer(family):
    search = gfoi.Search(lambda x, at: jnp.sum((x - at) ** 2), family, args=(2.0,), bounds=(0, 3))
    state = search.init(jnp.ones(3))
    with jax.transfer_guard("allow"):
        expected = search.step(state, KEY), search.run(state, KEY, 2)
    with jax.transfer_guard("disallow"):
        found = search.step(state, KEY), search.run(state, KEY, 2)
    chex.assert_trees_all_equal(found, expected)


@pytest.mark.parametrize("run", [gfoi.solve, functools.partial(gfoi.minimize, jit=True)])
def test_a_float64_block_keeps_its_digits(run):
    times = np.array([1e9 + 0.25, 1e9 + 0.5])

    def loss(x):
        with jax.enable_x64(True):
            gaps = x.astype(np.float64) + 1e9 - jnp.asarray(times)
            return jnp.sum(gaps**2).astype(np.float32)

    np.testing.assert_allclose(run(loss, jnp.ones(2)).x, [0.25, 0.5], atol=1e-5)


def test_a_lack_of_memory_is_reported_as_that(monkeypatch):
    def full(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    monkeypatch.setattr(trace_check, "evaluate", full)
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"(?s)Out of memory.*chunk_size=1"):
        gfoi.minimize(sphere, [1, 1])


def test_float64_needs_no_bitcast_or_nextafter_on_a_tpu(x64):
    def fit(upper):
        return gfoi.solve(sphere, jnp.zeros(3), bounds=(-1, upper)).x

    text = jax.export.export(jax.jit(fit), platforms=["tpu"])(jnp.ones(3)).mlir_module()
    assert "f64" in text
    assert not re.findall(r".*(?:bitcast_convert|next_after).*f64.*", text)


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_float64_is_not_advised_on_a_tpu(monkeypatch, platform):
    monkeypatch.setattr(devices, "platform", lambda: platform)
    monkeypatch.setattr(devices, "is_cpu", lambda: True)
    assert ("jax_enable_x64" in gfoi.minimize(sphere, [1, 1]).message) == (platform == "gpu")


@pytest.mark.parametrize(("size", "num_samples"), [(10, None), (1_000, 4_096), (10, 10_000)])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_step_has_no_inner_loop(platform, size, num_samples):
    family = gfoi.AdaptiveGaussian(covariance="full" if size < 100 else "diagonal")
    search = gfoi.Search(jnp.sum, family, num_samples=num_samples)
    traced = jax.jit(search.step).trace(jax.eval_shape(search.init, jnp.zeros(size)), KEY)
    assert "stablehlo.while" not in traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("num_samples", [600, 8_200])
def test_an_accelerators_ranks_and_sums_give_the_same_step(num_samples):
    def stepped():
        stairs = lambda x: jnp.round(4 * jnp.sum(x**2))  # noqa: E731
        search = gfoi.Search(stairs, gfoi.AdaptiveGaussian(), num_samples=num_samples)
        return search.step(search.init(jnp.ones(3)), KEY)

    with as_on_an_accelerator():
        found = stepped()
    chex.assert_trees_all_close(found, stepped(), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "options"), [("solve", {}), ("minimize", {}), ("minimize", {"num_restarts": 3})]
)
def test_testing_for_the_end_once_in_a_stretch_changes_no_result(run, options):
    def outcome():
        result = RUNS[run](sphere, [1, 2], sigma=0.5, ftol=1e-3, **options)
        history = result.history.min_value if run == "minimize" else None
        return (result.status, result.nit, result.nfev), (result.x, history)

    with as_on_an_accelerator():
        counts, points = outcome()
    assert counts == outcome()[0]
    assert counts[0] == gfoi.Status.CONVERGED
    chex.assert_trees_all_close(points, outcome()[1], atol=1e-4)
