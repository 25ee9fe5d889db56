"""A `gamma` for each leaf, `has_aux` and `group_over`, in `value_and_smoothed_grad`."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import gfoi_jax as gfoi
from tests.helpers import KEY

MESH = jax.make_mesh((4,), ("a",), devices=jax.devices("cpu"))


def estimate(loss, params, gamma=0.01, inputs=None, **options):
    f = gfoi.value_and_smoothed_grad(loss, **options)
    return jax.jit(lambda p, inputs: f(p, key=0, gamma=gamma, **inputs))(params, inputs or {})


@pytest.mark.parametrize("options", [{}, {"kernel": "uniform"}, {"rank": 1}])
def test_each_leaf_is_perturbed_with_its_own_gamma(options):
    params = {"layer": {"w": jnp.zeros((2, 3)), "b": jnp.zeros(3)}, "out": jnp.zeros(2), "n": 3}

    def loss(p):
        squares = [jnp.mean(a**2) for a in (p["layer"]["w"], p["layer"]["b"], p["out"])]
        return 0.1 * p["layer"]["w"].sum() + 100 * p["out"].sum(), jnp.stack(squares)

    gamma = {"layer": 0.25, "out": 1e-6, "n": None}
    (_, squares), grad = estimate(loss, params, gamma, has_aux=True, num_samples=2**15, **options)
    # Half of the uniform kernel's points lie on the sphere, with (d + 2)/d times the variance.
    factor = 12 / 11 if "kernel" in options else 1
    np.testing.assert_allclose(squares, factor * np.array([0.25, 0.25, 1e-6]), rtol=0.03)
    np.testing.assert_allclose(grad["layer"]["w"], 0.1, rtol=0.1)
    np.testing.assert_allclose(grad["out"], 100, rtol=0.1)


def test_gamma_may_be_shaped_like_a_callable_model():
    model = eqx.nn.Linear(1, 1, key=KEY)
    gamma = eqx.tree_at(lambda m: (m.weight, m.bias), model, (1e-4, 4.0))
    (_, square), _ = estimate(
        lambda m: (0.0, (m.bias - model.bias) ** 2), model, gamma, has_aux=True
    )
    np.testing.assert_allclose(square, 4, rtol=0.1)


@pytest.mark.parametrize(
    ("gamma", "message"),
    [
        ({"a": 0.1}, "pytree prefix of params"),
        ({"a": 0.1, "b": None}, r"None at params\['b'\]"),
        ({"a": 0.1, "b": -1}, "gamma=-1"),
        ({"a": 0.1, "b": np.ones(2)}, "one number"),
    ],
)
def test_bad_gamma_for_a_leaf_is_named(gamma, message):
    with pytest.raises(ValueError, match=message):
        estimate(lambda p: 0.0, {"a": 1.0, "b": jnp.ones(2)}, gamma)


def test_a_loss_with_its_own_key_or_gamma_is_told_how_to_get_it():
    def loss(x, key, gamma):
        return gamma * x + jax.random.normal(key)

    with pytest.raises(TypeError, match=r"by position.*partial\(fun, key="):
        gfoi.value_and_smoothed_grad(loss)(1.0, key=0, gamma=1e-4)
    f = gfoi.value_and_smoothed_grad(functools.partial(loss, gamma=0.5))
    np.testing.assert_allclose(f(1.0, KEY, key=0, gamma=1e-4)[1], 0.5, rtol=0.05)


@pytest.mark.parametrize("options", [{}, {"chunk_size": 1}, {"mesh": MESH}, {"rank": 1}])
def test_aux_floats_are_averaged_over_the_valid_and_the_rest_is_the_first_valid_ones(options):
    seen = []

    def record(stack):
        seen.extend(np.array(stack))
        return stack[:, 0, 0]

    def loss(w):
        is_valid = w[0, 1] * sign > 0
        aux = {
            "w": jnp.where(is_valid, w, jnp.nan),
            "narrow": w[0, 0].astype(jnp.bfloat16),
            "constant": jnp.float32(0.1),
            "digits": (1e3 * w[1, 1]).astype(int),
            "key": jax.random.fold_in(KEY, 7),
        }
        return jnp.where(is_valid, 1.0, jnp.nan), aux

    # The first run shows the candidates. In the second, the first of them is invalid.
    plain = {"rank": options.get("rank"), "num_samples": 10}
    spy = functools.partial(jax.pure_callback, record, jnp.float32(0), vmap_method="expand_dims")
    jax.block_until_ready(estimate(spy, jnp.zeros((2, 2)), **plain))
    sign, candidates = -np.sign(seen[0][0, 1]), np.array(seen)
    (_, aux), _ = estimate(loss, jnp.zeros((2, 2)), has_aux=True, **plain | options)
    valid = candidates[candidates[:, 0, 1] * sign > 0]
    np.testing.assert_allclose(aux["w"], valid.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(float(aux["narrow"]), valid[:, 0, 0].mean(), atol=1e-3)
    assert aux["narrow"].dtype == jnp.bfloat16
    assert aux["constant"] == np.float32(0.1)
    assert aux["digits"] == int(1e3 * valid[0, 1, 1])
    assert aux["key"] == jax.random.fold_in(KEY, 7)


def test_aux_may_hold_what_is_no_number_and_a_missing_aux_is_named():
    f = gfoi.value_and_smoothed_grad(lambda x: (x, ["train", None]), has_aux=True, num_samples=2)
    assert f(1.0, key=0, gamma=0.1)[0][1] == ["train", None]
    with pytest.raises(TypeError, match=r"must return a pair"):
        estimate(jnp.sum, jnp.ones(2), has_aux=True)


def sloped(w, slope, offset):
    return jnp.sum(jnp.eye(2) @ w * slope) + offset


SLOPES = np.random.default_rng(0).normal(size=(3, 2, 2)).astype(np.float32)
GROUPED = {"slope": SLOPES, "offset": np.float32([0, 50, -90])}


@pytest.mark.parametrize("rank", [None, 1])
def test_groups_estimate_the_mean_of_their_smoothed_losses(rank):
    options = {"group_over": tuple(GROUPED), "rank": rank, "num_samples": 2**14}
    value, grad = estimate(sloped, jnp.zeros((2, 2)), 0.01, GROUPED, **options)
    np.testing.assert_allclose(grad, SLOPES.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(value, -40 / 3 - 0.01 * np.sum(SLOPES**2) / 6, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"chunk_size": 3}, {"mesh": MESH}])
def test_a_groups_offset_changes_nothing_and_nor_does_the_way_through_the_sample(options):
    def grad(offset, **own):
        inputs = {"slope": SLOPES, "offset": offset}
        own |= {"group_over": tuple(GROUPED), "num_samples": 14, "scaling": "always"}
        return jax.device_get(estimate(sloped, jnp.zeros((2, 2)), 1.0, inputs, **own)[1])

    chex.assert_trees_all_close(grad(GROUPED["offset"], **options), grad(np.zeros(3)), atol=1e-4)


def test_a_group_of_nan_is_left_out_and_a_huge_value_does_not_swamp_the_others():
    def loss(x, kind):
        return jnp.select([kind == 0, (kind == 1) & (x[1] > 0.2)], [jnp.nan, 1e30], x[0])

    options = {"group_over": "kind", "scaling": "always", "num_samples": 2_048}
    value, grad = estimate(loss, jnp.zeros(2), 0.01, {"kind": np.arange(4)}, **options)
    # λ is about 1/std(x[0]), which is 10.
    np.testing.assert_allclose(grad, [10, 0], atol=1)
    assert np.isfinite(value)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_groups_may_be_sharded(kind):
    mesh = jax.make_mesh((3,), ("groups",), (kind,), devices=jax.devices("cpu"))
    inputs = jax.device_put(GROUPED, jax.NamedSharding(mesh, jax.P("groups")))
    options = {"group_over": tuple(GROUPED), "num_samples": 6}
    with jax.set_mesh(mesh):
        found = estimate(sloped, jnp.zeros((2, 2)), 1.0, inputs, **options)
    expected = estimate(sloped, jnp.zeros((2, 2)), 1.0, GROUPED, **options)
    chex.assert_trees_all_close(*jax.device_get((found, expected)), atol=1e-4)


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ({"slope": SLOPES}, {}, "names 'offset'"),
        (GROUPED | {"offset": 1.0}, {}, "slope has 3, offset has none"),
        (GROUPED | {"offset": np.ones(2)}, {}, "slope has 3, offset has 2"),
        (GROUPED, {"num_samples": 4}, "num_samples=6 or more"),
        (GROUPED, {"antithetic": False}, "mirrored pairs"),
        (GROUPED, {"kernel": "uniform"}, "takes no groups"),
        (GROUPED, {"sampler": "quadrature"}, "neither group_over"),
    ],
)
def test_bad_groups_are_named(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(sloped, jnp.zeros((2, 2)), 1.0, inputs, group_over=tuple(GROUPED), **options)
