"""The parameters are never joined, and the estimate is that of the joined vector."""

import contextlib
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import gfoi_jax as gfoi
from gfoi_jax.sampling.window import Window, random_words
from tests.helpers import KEY


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_window_holds_the_words_of_the_whole_row(x64, dtype, impl):
    key = jax.random.key(3, impl=impl)
    found = random_words(key, jax.ShapeDtypeStruct((2, 3), dtype), Window(5, 20))
    np.testing.assert_array_equal(found.ravel(), jax.random.bits(key, (20,), found.dtype)[5:11])


@pytest.mark.parametrize("options", [{}, {"sampler": "mc", "chunk_size": 3}])
def test_large_leaves_get_the_numbers_of_one_vector(options):
    params = {"a": jnp.ones(7), "b": jnp.ones((600, 500)), "c": jnp.ones((2, 3)), "d": jnp.ones(())}

    def loss(p):
        return sum(leaf.ravel()[-1] for leaf in p.values())

    estimate = gfoi.value_and_smoothed_grad(loss, num_samples=6, scaling="always", **options)
    _, grad = jax.jit(lambda p: estimate(p, key=KEY, gamma=1.0))(params)
    search = gfoi.Search(loss, gfoi.Gaussian(1.0), num_samples=6, **options)
    mean = jax.jit(search.step)(search.init(params), KEY)[0].mean
    chex.assert_trees_all_close(jax.tree.map(jnp.subtract, params, grad), mean, atol=1e-5)


def network():
    rng = np.random.default_rng(0)
    shapes = {"into": (8, 256), "out": (256, 12), "bias": (12,)}
    params = {name: rng.normal(size=s).astype(np.float32) / 8 for name, s in shapes.items()}
    return params, rng.normal(size=(4, 8)).astype(np.float32)


def estimate(params, batch, out_sharding=None, **options):
    def loss(p, batch):
        hidden = jnp.tanh(batch @ p["into"])
        return jnp.mean((jnp.matmul(hidden, p["out"], out_sharding=out_sharding) + p["bias"]) ** 2)

    f = gfoi.value_and_smoothed_grad(loss, num_samples=6, **options)
    return f(params, batch, key=0, gamma=0.01)[1]


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize(
    ("kind", "is_set", "is_given"),
    [
        (AxisType.Auto, False, False),
        (AxisType.Auto, True, True),
        (AxisType.Explicit, False, False),
        (AxisType.Explicit, True, False),
        (AxisType.Explicit, False, True),
        (AxisType.Explicit, True, True),
    ],
)
def test_sharded_parameters_stay_sharded(kind, is_set, is_given, rank):
    mesh = jax.make_mesh((2, 2), ("rows", "model"), (kind, kind), devices=jax.devices("cpu"))
    specs = {"into": jax.P(None, "model"), "out": jax.P("model"), "bias": jax.P()}, jax.P("rows")
    shardings = jax.tree.map(lambda spec: jax.NamedSharding(mesh, spec), specs)
    inputs = jax.device_put(network(), shardings)
    options = {"rank": rank, "mesh": mesh if is_given else None}
    if kind == AxisType.Explicit:
        options["out_sharding"] = shardings[1]
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        program = jax.jit(lambda *inputs: estimate(*inputs, **options)).lower(*inputs).compile()
        found = program(*inputs)
    expected = jax.jit(lambda *inputs: estimate(*inputs, rank=rank))(*network())
    chex.assert_trees_all_close(jax.device_get(found), expected, rtol=1e-3, atol=1e-4)
    for name in ("into", "out"):
        assert found[name].sharding.is_equivalent_to(shardings[0][name], 2), name
    if not is_given:
        assert not re.search(r"f32\[[\d,]*(8,256|256,12)\]", program.as_text())
