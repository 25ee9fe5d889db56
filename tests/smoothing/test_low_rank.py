"""The estimate with `rank`, on whole models."""

import json
import math
import re

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import gfoi_jax as gfoi
from tests.helpers import KEY, assert_mean_is, flax_nnx

WIDTH, WORDS = 24, 40
TOKENS = np.random.default_rng(0).integers(WORDS, size=(2, 3))


class LinenBlock(linen.Module):
    @linen.compact
    def __call__(self, x, _):
        x += linen.MultiHeadDotProductAttention(2)(linen.LayerNorm()(x))
        return x + linen.Dense(WIDTH)(linen.gelu(x)), None


class LinenModel(linen.Module):
    @linen.compact
    def __call__(self, tokens):
        embed = linen.Embed(WORDS, WIDTH)
        x = linen.Conv(WIDTH, (3,))(embed(tokens))
        options = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}, "length": 2}
        return embed.attend(linen.scan(linen.remat(LinenBlock), **options)()(x, None)[0])


def in_linen():
    model = LinenModel()
    return jax.jit(model.init)(KEY, TOKENS), lambda params: model.apply(params, TOKENS)


def in_nnx():
    nnx = flax_nnx()

    class NnxModel(nnx.Module):
        def __init__(self, rngs):
            self.embed = nnx.Embed(WORDS, WIDTH, rngs=rngs)
            self.layers = nnx.vmap(lambda key: nnx.Linear(WIDTH, WIDTH, rngs=nnx.Rngs(key)))(
                jax.random.split(KEY, 2)
            )

        def __call__(self, tokens):
            scanned = nnx.scan(lambda x, own: jnp.tanh(own(x)), out_axes=nnx.Carry)
            return self.embed.attend(scanned(self.embed(tokens), self.layers))

    graph, state = nnx.split(NnxModel(nnx.Rngs(0)))
    return state, lambda state: nnx.merge(graph, state)(TOKENS)


def in_equinox():
    def outputs(model):
        embed, convolve, drop, mlp = model
        x = convolve(jax.vmap(embed)(TOKENS[0]).T).T
        return jax.vmap(mlp)(drop(x, key=KEY))

    return (
        eqx.nn.Embedding(WORDS, WIDTH, key=KEY),
        eqx.nn.Conv1d(WIDTH, WIDTH, 2, key=KEY),
        eqx.nn.Dropout(0.1),
        eqx.nn.MLP(WIDTH, WORDS, WIDTH, 1, jax.nn.gelu, key=KEY),
    ), outputs


@pytest.mark.device
@pytest.mark.parametrize("make", [in_linen, in_nnx, in_equinox])
def test_tends_to_the_gradient_and_holds_no_matrix_for_each_candidate(make):
    params, outputs = make()

    def loss(params):
        return -jax.nn.log_softmax(outputs(params))[..., 0].mean()

    size = 1_022
    estimate = gfoi.value_and_smoothed_grad(loss, num_samples=size, rank=1)
    arrays, rest = eqx.partition(params, eqx.is_array)
    program = jax.jit(lambda a, key: estimate(eqx.combine(a, rest), key=key, gamma=1e-6)[1])
    program = program.lower(arrays, KEY).compile()
    draws = [program(arrays, key) for key in jax.random.split(KEY, 12)]
    exact = eqx.filter_jit(eqx.filter_grad(loss))(params)
    assert jax.tree.structure(draws[0]) == jax.tree.structure(exact)

    # Along each leaf's true gradient, the estimate has that gradient's length.
    for truth, *each in zip(*map(jax.tree.leaves, (exact, *draws)), strict=True):
        assert_mean_is([np.vdot(truth, a) for a in each], np.vdot(truth, truth), bias=1e-4)
    sizes = {math.prod(json.loads(s)) for s in re.findall(r"f32(\[[\d,]+\])", program.as_text())}
    matrices = {WIDTH**2, *(leaf.size for leaf in jax.tree.leaves(exact) if leaf.size > WIDTH**2)}
    assert not sizes & {count * entries for count in (size, size // 2) for entries in matrices}


def candidates(params, **options):
    """The perturbations that the loss sees, over √γ, and the estimate."""
    seen, slope = [], np.random.default_rng(0).normal(size=params.shape).astype(np.float32)

    def on_host(stack):
        seen.extend(np.array(stack))
        return np.sum(slope * stack, axis=(1, 2))

    def loss(w):
        return jax.pure_callback(on_host, jnp.float32(0), w, vmap_method="expand_dims")

    grad = np.array(gfoi.value_and_smoothed_grad(loss, **options)(params, key=1, gamma=0.25)[1])
    return 2 * (np.array(seen) - params), slope, grad


@pytest.mark.parametrize("rank", [1, 3])
def test_perturbations_have_the_rank_the_covariance_and_mirrors(rank):
    steps, slope, grad = candidates(np.ones((5, 4), np.float32), num_samples=2_048, rank=rank)
    assert set(np.linalg.matrix_rank(steps, tol=1e-5)) == {rank}
    np.testing.assert_allclose(steps.sum(axis=0), 0, atol=1e-3)
    np.testing.assert_allclose(np.cov(steps.reshape(-1, 20).T), np.eye(20), atol=0.25)
    weights = jax.nn.softmax(-0.5 * np.sum(steps * slope, axis=(1, 2)))
    np.testing.assert_allclose(grad, -2 * np.tensordot(weights, steps, 1), rtol=1e-3, atol=1e-3)


MIXED = {
    "w": jnp.linspace(-1, 1, 12).reshape(3, 4),
    "v": jnp.ones((4, 2), jnp.bfloat16),
    "b": jnp.zeros(2),
    "frozen": jnp.eye(3),
    "n": jnp.int32(2),
}


def mixed_update(**options):
    def loss(p, batch, power):
        hidden = jnp.tanh(batch @ p["frozen"] @ p["w"])
        return jnp.sum((hidden @ p["v"] + p["b"] - p["n"]) ** power) / 20

    mask = {name: name != "frozen" for name in MIXED}
    opt = gfoi.smoothed_gradient(loss, gamma=0.01, num_samples=11, rank=2, mask=mask, **options)
    return lambda p: opt.update(None, opt.init(p), p, batch=jnp.eye(3), power=2)[0]


@pytest.mark.parametrize(
    "options",
    [
        {"chunk_size": 1},
        {"chunk_size": 4},
        {"mesh": jax.make_mesh((4,), ("a",), devices=jax.devices("cpu"))},
    ],
)
def test_chunks_and_meshes_change_nothing(options):
    found, expected = (jax.jit(mixed_update(**own))(MIXED) for own in (options, {}))
    chex.assert_trees_all_equal_shapes_and_dtypes(found, MIXED)
    chex.assert_trees_all_close(*jax.device_get((found, expected)), rtol=1e-2, atol=1e-5)
    assert not found["frozen"].any()
    assert all(found[name].all() for name in "wvb")


def test_works_outside_jit_and_under_vmap():
    twice = jax.tree.map(lambda a: jnp.stack([a, a]), MIXED)
    found = jax.jit(jax.vmap(mixed_update()))(twice)["w"]
    np.testing.assert_allclose(found, [mixed_update()(MIXED)["w"]] * 2, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform):
    params, outputs = in_linen()
    estimate = gfoi.value_and_smoothed_grad(lambda p: outputs(p).max(), rank=1)
    update = jax.jit(lambda params: estimate(params, key=0, gamma=0.01))
    assert "callback" not in jax.export.export(update, platforms=[platform])(params).mlir_module()


def test_one_warning_names_the_largest_leaf_that_is_formed():
    def loss(p):
        return sum(jnp.sin(w).sum() for w in p.values())

    params = {name: jnp.ones((n, n)) for name, n in {"big": 200, "also": 150, "small": 9}.items()}
    estimate = gfoi.value_and_smoothed_grad(loss, rank=1, num_samples=1_000)
    with pytest.warns(UserWarning, match=r"params\['big'\] is used by `sin`.* 1 more") as caught:
        program = jax.jit(lambda p: estimate(p, key=0, gamma=0.1)).lower(params)
    assert [warning.filename for warning in caught] == [__file__]
    assert "1000x200x200" not in program.as_text()


def test_bad_rank_is_named():
    for rank in (0, 1.5, True):
        with pytest.raises(ValueError, match=f"rank={rank}"):
            gfoi.optimizer(gamma=0.1, rank=rank)
    with pytest.raises(ValueError, match="no low-rank form"):
        gfoi.value_and_smoothed_grad(jnp.sum, kernel="uniform", rank=1)
