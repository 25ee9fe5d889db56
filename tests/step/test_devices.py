"""A mesh changes where the work is done, and the result only by rounding."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import gfoi_jax as gfoi
from benchmarks.speed.traffic import collectives
from tests.helpers import KEY, run, sphere

DEVICES = jax.devices("cpu")
FOUR, THREE = Mesh(DEVICES, ("devices",)), Mesh(DEVICES[:3], ("devices",))
EXPLICIT = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Explicit,) * 2, devices=DEVICES)
MIXED = gfoi.Product({"w": gfoi.AdaptiveGaussian(), "m": gfoi.Wishart(), "b": gfoi.Bernoulli()})


def assert_close(ours, expected):
    chex.assert_trees_all_close(*jax.device_get((ours, expected)), rtol=2e-4, atol=2e-5)


def simulate(x):
    """Its carry starts as a constant, which `shard_map` refuses by default."""
    return jax.lax.scan(lambda total, term: (total + term**2, None), 0.0, x - 0.3)[0]


@pytest.mark.parametrize(
    ("mesh", "x0", "options"),
    [
        (EXPLICIT, [1, 2, 3], {"fun": simulate}),
        (THREE, [1, 2], {"num_samples": 23, "chunk_size": 3, "sampler": "mc"}),
        (FOUR, [1, 2], {"num_samples": 3, "family": gfoi.AdaptiveGaussian()}),
        (THREE, [1, 2], {"constraints": lambda x: 1 - x, "projection": "proximal"}),
        (THREE, {"w": [1, 2], "m": np.eye(2), "b": [0.5] * 3}, {"family": MIXED}),
    ],
    ids=["two axes", "uneven chunks", "idle devices", "constrained", "product"],
)
def test_search_follows_one_device(mesh, x0, options):
    options = {"fun": sphere} | options
    runs = (run(gfoi.Search(**options, mesh=m), x0, 3) for m in (mesh, None))
    assert_close(*((state.mean, state.best_x, infos) for state, infos in runs))


def test_every_candidate_is_evaluated_once():
    seen = []

    def noting(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return x

    search = gfoi.Search(noting, num_samples=10, mesh=THREE)
    state = search.init(0.0)
    jax.block_until_ready(search.step(state, KEY))
    jax.effects_barrier()
    np.testing.assert_allclose(sorted(seen), np.sort(search.ask(state, KEY).x), atol=1e-6)


@pytest.mark.parametrize("family", [gfoi.Gaussian(), gfoi.AdaptiveGaussian(covariance="full")])
def test_only_losses_and_sums_cross_between_devices(family):
    size, num_samples = 40, 512
    search = gfoi.Search(sphere, family, num_samples=num_samples, mesh=FOUR)
    sent = collectives(jax.jit(search.step).lower(search.init(jnp.zeros(size)), KEY).compile())
    assert sent.keys() == {"all-gather", "all-reduce"}
    assert sent["all-gather"] == 4 * num_samples
    assert sent["all-reduce"] <= 4 * (4 * size + family.adapts * size**2)


@pytest.mark.parametrize("is_set", [False, True])
def test_optax_follows_one_device_with_frozen_leaves_and_a_sharded_batch(is_set):
    def train(mesh, batch):
        opt = gfoi.optimizer(
            lambda p, batch: sphere(p["free"] * p["frozen"] - batch.mean()),
            gamma=0.1,
            mask={"free": True, "frozen": False},
            mesh=mesh,
        )

        @jax.jit
        def update(params, state, batch):
            updates, state = opt.update(None, state, params, batch=batch)
            return optax.apply_updates(params, updates), state

        params = {"free": jnp.zeros(3), "frozen": jnp.ones(3)}
        return update(*update(params, opt.init(params), batch), batch)

    batch = np.arange(8.0)
    with jax.set_mesh(EXPLICIT) if is_set else contextlib.nullcontext():
        sharded = jax.device_put(batch, NamedSharding(EXPLICIT, PartitionSpec("a")))
        shared = train(EXPLICIT, sharded)
    assert_close(shared, train(None, batch))


@pytest.mark.slow
@pytest.mark.parametrize("num_restarts", [2, 4], ids=["candidates", "restarts"])
def test_minimize_follows_one_device_and_stops_with_it(num_restarts):
    shared, alone = (
        gfoi.minimize(sphere, [1, 2], target=1e-2, num_restarts=num_restarts, mesh=mesh)
        for mesh in (THREE, None)
    )
    assert (shared.status, shared.nit, shared.nfev) == (gfoi.Status.TARGET, alone.nit, alone.nfev)
    assert_close((shared.restarts, shared.history), (alone.restarts, alone.history))


@pytest.mark.parametrize(("mesh", "is_set"), [(EXPLICIT, True), (None, False)])
def test_minimize_takes_sharded_args(mesh, is_set):
    def least(batch, mesh):
        def fun(x, batch):
            return simulate(x - batch.mean())

        return gfoi.minimize(fun, [1, 2], (batch,), num_steps=3, mesh=mesh).history.min_value

    batch = np.arange(8.0)
    with jax.set_mesh(EXPLICIT) if is_set else contextlib.nullcontext():
        shared = least(jax.device_put(batch, NamedSharding(EXPLICIT, PartitionSpec("a"))), mesh)
    assert_close(shared, least(batch, None))


def test_a_mesh_refuses_what_it_cannot_spread():
    with pytest.raises(TypeError, match=r"mesh=4 .*make_mesh"):
        gfoi.Search(sphere, mesh=4)
    with pytest.raises(ValueError, match=r"mesh .* workers"):
        gfoi.minimize(sphere, [1, 2], mesh=FOUR, jit=False)


@pytest.mark.parametrize("mesh", [None, FOUR])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_optax_update_lowers_for_accelerators_without_the_host(platform, mesh):
    opt, params = gfoi.optimizer(sphere, gamma=0.1, mesh=mesh), jnp.zeros(3)
    update = jax.jit(lambda params: opt.update(None, opt.init(params), params)[0])
    program = jax.export.export(update, platforms=[platform])(params)
    assert "callback" not in program.mlir_module()
    assert program.nr_devices == (4 if mesh else 1)
