"""What JAX's users do as a matter of course."""

import contextlib
import tracemalloc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gfoi_jax as gfoi
from tests.helpers import KEY, run


def total(x):
    return jnp.sum(x.astype(float))


def test_donated_state_leaves_the_key_alive():
    key = jax.random.key(5)
    opt = gfoi.optimizer(total, gamma=0.01, key=key)
    update = jax.jit(lambda params, state: opt.update(None, state, params), donate_argnums=(0, 1))
    first, second = (update(jnp.ones(3), opt.init(jnp.ones(3)))[0] for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert key == jax.random.key(5)


def test_equinox_module_trains_and_keeps_its_settings():
    model = eqx.nn.Sequential(
        [eqx.nn.Linear(2, 1, key=KEY), eqx.nn.Dropout(0.5, inference=True), eqx.nn.Lambda(abs)]
    )
    gradient = gfoi.smoothed_gradient(lambda model: model(jnp.ones(2)), gamma=1e-4)
    opt = optax.chain(gradient, optax.adam(0.01))
    state = opt.init(eqx.filter(model, eqx.is_array))
    new = eqx.apply_updates(model, eqx.filter_jit(opt.update)(None, state, model)[0])
    assert new(jnp.ones(2)) < model(jnp.ones(2))
    assert eqx.tree_equal(new[1:], model[1:])


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize("rank", [None, 1])
def test_narrow_floats_lose_no_small_perturbation(dtype, rank):
    def loss(p):
        return total(jnp.eye(2, dtype=dtype) @ p["w"]) - total(p["b"])

    params = {"w": jnp.full((2, 2), 1.5, dtype), "b": jnp.array([1, 1.5, -2], dtype)}
    estimate = gfoi.value_and_smoothed_grad(loss, num_samples=2**14, rank=rank)
    gamma = float(jnp.finfo(dtype).eps / 8) ** 2
    _, grad = jax.jit(lambda p: estimate(p, key=0, gamma=gamma))(params)
    np.testing.assert_allclose(grad["w"].astype(float), 1, atol=0.25)
    np.testing.assert_allclose(grad["b"].astype(float), -1, atol=0.25)


@pytest.mark.parametrize("rank", [None, 1])
def test_schedule_at_zero_gives_a_zero_estimate(rank):
    gamma = optax.warmup_cosine_decay_schedule(0, 0.01, 1, 2)
    inject = optax.inject_hyperparams(gfoi.optimizer, ("value_fn", "num_samples", "rank"))
    for make in (gfoi.smoothed_gradient, inject):
        opt, params = make(total, gamma=gamma, rank=rank), jnp.ones((2, 2))
        state, update, sizes = opt.init(params), jax.jit(opt.update), []
        for _ in range(3):
            updates, state = update(None, state, params)
            sizes.append(np.abs(updates).max())
        assert sizes[0] == sizes[2] == 0 < sizes[1]


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
@pytest.mark.parametrize("sampler", ["sobol", "mc"])
def test_other_kinds_of_key_give_one_result_with_any_chunks(impl, sampler):
    def moves(chunk_size):
        options = {"sampler": sampler, "chunk_size": chunk_size, "num_samples": 8}
        key, x0 = jax.random.key(0, impl=impl), jnp.zeros(3)
        opt = gfoi.optimizer(total, gamma=0.01, key=key, **options)
        mean = run(gfoi.Search(total, **options), x0, 2, key)[0].mean
        return jax.jit(opt.update)(None, opt.init(x0), x0)[0], mean

    np.testing.assert_allclose(moves(None), moves(2), atol=1e-5)


@contextlib.contextmanager
def nans_without_jit():
    with jax.debug_nans(), jax.disable_jit():
        yield


STRICT = {
    "ranks": lambda: jax.numpy_rank_promotion("raise"),
    "keys": lambda: jax.debug_key_reuse(True),
    "nans": nans_without_jit,
}


def noisy(x, key):
    return jnp.sum(jnp.abs(jnp.ones(2) @ x - 1)) + 0.01 * jax.random.normal(key)


@pytest.mark.parametrize("setting", STRICT)
@pytest.mark.parametrize("options", [{}, {"rank": 1, "chunk_size": 4, "sampler": "mc"}])
def test_optax_runs_under_strict_settings(setting, options):
    opt, x0 = gfoi.optimizer(noisy, gamma=0.01, num_samples=8, **options), np.zeros((2, 2))
    with STRICT[setting]():
        state = opt.init(x0)
        for seed in range(2):
            updates, state = jax.jit(opt.update)(None, state, x0, key=jax.random.key(seed))
            assert updates.sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize("setting", STRICT)
@pytest.mark.parametrize("call", ["Search", "solve", "minimize"])
def test_searches_run_under_strict_settings(setting, call):
    def loss(x):
        return jnp.sum(jnp.abs(x - 1))

    x0, options = np.zeros(2), {"bounds": (-5, 5)}
    with STRICT[setting]():
        if call == "Search":
            best = run(gfoi.Search(loss, **options), x0, 2, jax.random.key(0))[0].best_value
        else:
            best = getattr(gfoi, call)(loss, x0, num_steps=4, **options).fun
    assert best < 2


def test_tracing_takes_a_few_copies_of_the_parameters_on_the_host():
    opt = gfoi.smoothed_gradient(jnp.sum, gamma=0.01, num_samples=8_000, chunk_size=2)
    params, state = jax.ShapeDtypeStruct((5 * 10**6,), jnp.float32), opt.init(jnp.zeros(1))
    tracemalloc.start()
    try:
        jax.jit(opt.update).trace(None, state, params)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2 * 4 * params.size
