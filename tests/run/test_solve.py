import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.helpers import sphere

X0 = np.array([1.0, -1.0])
DEVICES = jax.devices("cpu")
# The least sum of absolute errors lies at each column's median.
DATA = np.random.default_rng(0).normal(size=(8, 5, 2)).astype(np.float32)


def absolute(x, rows):
    return jnp.sum(jnp.abs(x - rows))


def medians(rows):
    return gfoi.solve(absolute, X0, (rows,))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"target": 1e-3, "key": 3},
        {"num_steps": 4},
        {"family": gfoi.Gaussian(), "num_samples": 8, "num_steps": 20, "bounds": (0.5, 2)},
        {"constraints": lambda x: 1 - x[0], "num_steps": 20},
        {"fun": lambda x, key: sphere(x) + jax.random.normal(key), "noisy": True, "num_steps": 20},
        {"fun": jax.vmap(sphere), "vectorized": True, "chunk_size": 4, "num_steps": 20},
    ],
    ids=["plain", "target", "cut short", "paper", "constraints", "noise", "vectorized"],
)
def test_it_is_the_first_round_of_minimize(options):
    options = {"fun": sphere, "x0": X0 + 2 * ("bounds" in options) * (X0 < 0)} | options
    solution, result = gfoi.solve(**options), gfoi.minimize(**options, jit=True)
    assert (solution.status, solution.success) == (result.status, result.success)
    assert solution.nit == pytest.approx(result.nit, rel=0.2 * (result.status == Status.CONVERGED))
    assert solution.nfev - result.nfev == 6 * (solution.nit - result.nit)
    for name in ("x", "fun", "maxcv", "mean"):
        np.testing.assert_allclose(getattr(solution, name), getattr(result, name), atol=1e-4)


@pytest.mark.device
@pytest.mark.slow
def test_each_problem_of_a_batch_ends_as_it_does_alone():
    def fit(rows, target):
        return gfoi.solve(absolute, X0, (rows,), target=target)

    data = DATA.copy()
    data[2] = np.nan
    least = np.abs(DATA - np.median(DATA, axis=1, keepdims=True)).sum((1, 2))
    targets = least + np.float32([1, 1e-1, 1, 1e-2, 3, 1e-1, 1e-2, -1])
    batch = jax.jit(jax.vmap(fit))(data, targets)
    alone = jax.tree.map(lambda *a: np.stack(a), *map(fit, data, targets.tolist()))
    assert batch.status[2] == Status.NO_VALID_VALUE
    assert batch.success.tolist() == [True] * 2 + [False] + [True] * 4 + [False]
    assert len(set(batch.nit.tolist())) > 4
    np.testing.assert_array_equal(batch.status, alone.status)
    # The last runs until rounding ends it, and a batch is rounded in another order.
    chex.assert_trees_all_close(*jax.tree.map(lambda a: a[:-1], (batch, alone)), atol=1e-4)
    np.testing.assert_allclose(batch.x[-1], np.median(DATA[-1], axis=0), atol=1e-4)


@pytest.mark.slow
def test_keys_starts_and_closures_may_be_traced_under_nested_maps():
    def fit(rows, key):
        x0 = {"at": jax.random.normal(key, (2,))}
        return gfoi.solve(lambda x: absolute(x["at"], rows), x0, key=key, sigma=rows.std())

    keys = jax.random.split(jax.random.key(0), 3)
    fits = jax.jit(jax.vmap(jax.vmap(fit, (0, None)), (None, 0)))(DATA, keys)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x["at"], [np.median(DATA, axis=1)] * 3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["auto", "explicit", "explicit and set", "shard_map"])
def test_problems_may_be_sharded_over_a_mesh(how):
    axis_type, spec = AxisType.Auto if how == "auto" else AxisType.Explicit, PartitionSpec("fits")
    mesh = jax.make_mesh((4,), ("fits",), (axis_type,), devices=DEVICES)

    @jax.vmap
    def fit(rows):
        """The types in a loop's body name the mesh on which it was traced."""

        def fun(x):
            return jax.lax.scan(lambda total, row: (total + absolute(x, row), None), 0.0, rows)[0]

        return gfoi.solve(fun, X0)

    if how == "shard_map":
        fit = jax.shard_map(fit, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    with jax.set_mesh(mesh) if "set" in how else contextlib.nullcontext():
        fits = jax.jit(fit)(jax.device_put(DATA, NamedSharding(mesh, spec)))
    assert fits.x.sharding.shard_shape(fits.x.shape) == (2, 2)
    np.testing.assert_allclose(fits.x, np.median(DATA, axis=1), atol=1e-4)


@pytest.mark.slow
def test_candidates_may_be_shared_over_a_mesh():
    shared, alone = (
        gfoi.solve(sphere, X0, num_steps=4, mesh=mesh) for mesh in (Mesh(DEVICES, ("a",)), None)
    )
    chex.assert_trees_all_close(*jax.device_get((shared, alone)), atol=1e-4)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_without_the_host(platform):
    program = jax.export.export(jax.jit(jax.vmap(medians)), platforms=[platform])(DATA)
    assert "callback" not in program.mlir_module()


def test_a_noisy_search_lowers_for_accelerators_too():
    def fit(key):
        options = {"key": key, "noisy": True, "bounds": (-3, 3)}
        return gfoi.solve(lambda x, key: sphere(x) + jax.random.normal(key), X0, **options).x

    program = jax.export.export(jax.jit(fit), platforms=["cuda", "tpu"])(jax.random.key(0))
    assert "callback" not in program.mlir_module()


@pytest.mark.parametrize(
    "transformed",
    [
        jax.jit(lambda _: gfoi.minimize(sphere, X0).x),
        jax.vmap(lambda y: gfoi.minimize(absolute, X0, (y,)).x),
        jax.vmap(lambda y: gfoi.minimize(lambda x: absolute(x, y), X0).x),
        jax.vmap(lambda y: gfoi.minimize(lambda x: absolute(x, y), X0, jit=False).x),
        jax.grad(lambda y: gfoi.minimize(lambda x: absolute(x, y), X0, jit=True).fun),
    ],
)
def test_minimize_under_a_trace_points_to_solve(transformed):
    with pytest.raises(TypeError, match=r"gfoi\.solve"):
        transformed(DATA[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_evals": 5}, "no option 'max_evals'"),
        ({"num_steps": 0}, "num_steps=0"),
        ({"target": [1, 2], "sigma": -1}, "sigma=-1"),
        ({"fun": lambda x: x}, "fun returned an array of shape"),
    ],
)
def test_bad_option_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gfoi.solve(**{"fun": sphere, "x0": X0} | options)
