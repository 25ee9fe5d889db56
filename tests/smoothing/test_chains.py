"""Random chains of the low-rank rules give every candidate the outputs of its dense form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import gfoi_jax as gfoi
from gfoi_jax.smoothing.low_rank.loss import TracedLoss

# A link takes a matrix, and a number that differs between the candidates.
MOVES = {
    "transpose": lambda w, _: w.T,
    "reverse": lambda w, _: w[::-1],
    "slice": lambda w, _: w[:, 1:],
    "window": lambda w, own: lax.dynamic_slice_in_dim(w, (own > 1).astype(int), len(w) - 1),
    "swap": lambda w, _: lax.broadcast_in_dim(w, (1, *w.shape[::-1]), (2, 1))[0],
    "reshape": lambda w, _: w.reshape(len(w), 1, -1).squeeze(1),
    "negate": lambda w, _: -w,
    "call": lambda w, _: jax.jit(jax.checkpoint(lambda w: 1.5 * w))(w),
    "own scale": lambda w, own: w * own.astype(w.dtype),
    "own divisor": lambda w, own: w / own.astype(w.dtype),
}
FINE, COARSE = ("float32", "bfloat16", "float16"), ("float8_e4m3fn", "float4_e2m1fn", "int8")


def quantised(w, own, dtype, size, is_own):
    """Into the range of `dtype`, from a size that may be far outside it, and back."""
    factor = 1.3 / size * (own if is_own else 1)
    return ((w.astype("f4") * size) * factor).astype(dtype).astype("f4") / 1.3


def links(dtypes):
    sizes = st.sampled_from([1e-9, 1.0, 1e9])
    each = {"dtype": st.sampled_from(dtypes), "size": sizes, "is_own": st.booleans()}
    scaled = st.builds(functools.partial, st.just(quantised), **each)
    casts = [lambda w, _, dtype=dtype: w.astype(dtype) for dtype in dtypes if dtype in FINE]
    return st.one_of(st.sampled_from(list(MOVES.values())), st.sampled_from(casts), scaled)


def compare(chain, rank, spread, tolerance):
    def model(w, own):
        w = functools.reduce(lambda w, link: link(w, own), chain, w)
        return (jnp.eye(len(w), dtype=w.dtype) @ w).astype("f4")

    rng = np.random.default_rng(0)
    leaves = [rng.normal(size=(8, 7)).astype("f4"), np.float32(1)]
    traced = TracedLoss(lambda leaves, _: model(*leaves), leaves, ())
    # Dyadic factors, so that the dense sum is the same in any order.
    shapes = traced.factors(leaves, rank)[0]
    a, b = (rng.integers(-4, 5, (4, *shape)).astype("f4") / 4 for shape in shapes)
    a, own = spread * a, np.float32([0.7, 0.9, 1.1, 1.2])
    found = jax.jit(jax.vmap(lambda x: traced(x, leaves, traced.data)))([(a, b), own])
    expected = jax.jit(jax.vmap(model))(leaves[0] + (a * b).sum(axis=1), own)
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


@settings(max_examples=25)
@given(st.lists(links(FINE), min_size=2, max_size=5), st.integers(1, 2))
def test_chains_with_floats_of_16_bits_agree_to_their_rounding(chain, rank):
    compare(chain, rank, spread=0.5, tolerance=0.02)


@settings(max_examples=25)
@given(st.lists(links(("float32", *COARSE)), min_size=2, max_size=5), st.integers(1, 2))
def test_chains_that_quantise_agree_exactly(chain, rank):
    compare(chain, rank, spread=0.5, tolerance=1e-5)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float8_e4m3fn", "float4_e2m1fn", "int8"])
def test_a_quantisation_error_is_the_dense_one(dtype):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(64, 8)), jnp.asarray(3e-7 * rng.normal(size=(8, 6)))

    def loss(w):
        return 1e14 * jnp.mean((x @ ((w / 2e-7).astype(dtype).astype("f4") * 2e-7) - x @ w) ** 2)

    value, _ = gfoi.value_and_smoothed_grad(loss, rank=1, num_samples=4)(w, key=0, gamma=1e-30)
    np.testing.assert_allclose(value, loss(w), rtol=0.01)


def test_a_scale_that_all_candidates_share_forms_nothing():
    def model(leaves, scale):
        def layer(x, own):
            return x @ ((own[0] / jnp.sqrt(own[1])).astype("f2") * 2), None

        return lax.scan(layer, jnp.ones(4, "f2"), (leaves[0], scale))[0]

    leaves = [jnp.ones((3, 4, 4))]
    traced = TracedLoss(model, leaves, jnp.arange(1.0, 4.0))
    traced.factors(leaves, 1)
    assert traced.num_formed == 0


def test_estimate_inside_a_data_parallel_shard_map_is_that_of_the_whole_batch():
    def estimate(mean, w, x):
        f = gfoi.value_and_smoothed_grad(lambda w: mean(jnp.tanh(x @ w).mean()), rank=1)
        return f(w, key=0, gamma=0.01)

    rng = np.random.default_rng(0)
    inputs = [rng.normal(size=shape).astype("f4") / 4 for shape in ((128, 128), (4, 128))]
    # A matrix of this size would raise a warning if it were formed.
    mapped = jax.shard_map(
        functools.partial(estimate, lambda a: lax.pmean(a, "data")),
        mesh=jax.sharding.Mesh(jax.devices("cpu")[:2], ("data",)),
        in_specs=(jax.P(), jax.P("data")),
        out_specs=jax.P(),
    )
    whole = jax.jit(functools.partial(estimate, lambda a: a))(*inputs)
    for found, expected in zip(jax.jit(mapped)(*inputs), whole, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
