"""With `mask` and `add_to_updates`, the masked leaves of `smoothed_adam` follow exact gradients."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gfoi_jax as gfoi

MASK = {"hard": True, "soft": False}


def trained(loss, params, num_steps, gradient=None):
    opt = gfoi.smoothed_adam(loss, mask=MASK, add_to_updates=True, num_samples=32)

    def step(carry, count):
        exact = gradient(carry[0], count) if gradient else jax.grad(loss)(carry[0])
        updates, state = opt.update(exact, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, opt.init(params)), jnp.arange(num_steps))[0][0]


@pytest.fixture(scope="module")
def to_goal():
    def train(start, goal, factor):
        def loss(p):
            return factor * (abs(jnp.round(p["hard"]) - 3) + ((p["soft"] - goal) / goal) ** 2)

        return trained(loss, {"hard": jnp.ones(()), "soft": jnp.float32(start)}, 600)

    return jax.jit(train)


@pytest.mark.parametrize("factor", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(("start", "goal"), [(1, 5), (1, -2), (0, 300), (1e-6, 3e-6)])
def test_both_kinds_of_leaf_reach_their_minima_in_any_units(to_goal, start, goal, factor):
    params = to_goal(float(start), float(goal), factor)
    assert jnp.round(params["hard"]) == 3
    np.testing.assert_allclose(params["soft"], goal, rtol=1e-3)


def test_a_head_of_zeros_moves_although_it_hides_the_other_leaves():
    inputs = np.random.default_rng(0).normal(size=(200, 2)).astype(np.float32)
    targets = 2 * np.sign(inputs @ [1.0, -1.0])

    def loss(p):
        return jnp.mean((jnp.sign(inputs @ p["hard"]) * p["soft"] - targets) ** 2)

    assert loss(trained(loss, {"hard": jnp.array([1.0, 0.3]), "soft": jnp.zeros(())}, 300)) < 1e-3


def test_gradients_that_are_not_finite_are_passed_over():
    def loss(p):
        return abs(p["hard"] - 3) + (p["soft"] - 5) ** 2

    def gradient(p, count):
        return {"hard": None, "soft": jnp.where(count < 20, jnp.nan, 2 * (p["soft"] - 5))}

    params = trained(loss, {"hard": jnp.ones(()), "soft": jnp.ones(())}, 400, gradient)
    chex.assert_trees_all_close(params, {"hard": 3.0, "soft": 5.0}, atol=1e-2)


def test_masked_leaves_are_not_perturbed_and_keep_their_dtypes():
    seen = []

    def loss(p):
        jax.debug.callback(lambda _, soft: seen.append(float(soft)), p["hard"], p["soft"][0])
        return p["hard"] ** 2

    params = {"hard": jnp.ones(()), "soft": [jnp.bfloat16(2), jnp.int32(1), jnp.ones(3)]}
    opt = gfoi.smoothed_adam(loss, mask=MASK, add_to_updates=True, num_samples=4)
    exact = {"hard": 0.0, "soft": [jnp.bfloat16(1), None, jnp.zeros(3)]}
    updates, _ = jax.jit(opt.update)(exact, opt.init(params), params)
    jax.effects_barrier()
    assert set(seen) == {2}
    chex.assert_trees_all_equal_dtypes(updates, params)
    np.testing.assert_allclose(float(updates["soft"][0]), -0.2, atol=0.02)
    np.testing.assert_array_equal(updates["soft"][2], 0)


def test_many_leaves_take_the_steps_of_adam():
    """From 16 on, leaves are cut from their vector in another way."""
    rng = np.random.default_rng(0)
    soft, exact = ([rng.normal(size=n % 3 + 1).astype("f") for n in range(20)] for _ in range(2))
    params, adam = {"hard": jnp.ones(()), "soft": soft}, optax.scale_by_adam(0.8)
    opt = gfoi.smoothed_adam(lambda p: p["hard"] ** 2, mask=MASK, add_to_updates=True)
    updates, state = jax.jit(opt.update)({"hard": 0.0, "soft": exact}, opt.init(params), params)
    steps, moments = adam.update(exact, adam.init(soft))
    expected = [-0.1 * np.sqrt(np.mean(a**2)) * step for a, step in zip(soft, steps, strict=True)]
    chex.assert_trees_all_close(updates["soft"], expected, rtol=1e-4)
    chex.assert_trees_all_close(state.adam.nu["soft"], moments.nu, rtol=1e-4)


def test_bad_gradients_masks_and_states_are_named():
    def made(mask, **options):
        return gfoi.smoothed_adam(lambda p: p["hard"] ** 2, mask=mask, **options)

    params, opt = {"hard": jnp.ones(()), "soft": jnp.ones((8, 2))}, made(MASK, add_to_updates=True)
    update, state = jax.jit(opt.update), opt.init(params)
    with pytest.raises(ValueError, match=r"updates\['soft'\] has the shape \(2, 8\)"):
        update.trace({"hard": 0.0, "soft": jnp.ones((2, 8))}, state, params)
    with pytest.raises(ValueError, match="updates must be a gradient"):
        update.trace((1.0, params), state, params)
    with pytest.raises(TypeError, match="one Python bool"):
        made({"hard": "train", "soft": "frozen"}).init(params)
    with pytest.raises(ValueError, match="mask must be a pytree prefix"):
        made({"hard": True}).init(params)
    other = made({"hard": False, "soft": True}).init(params)
    with pytest.raises(ValueError, match="another mask"):
        jax.jit(made(MASK).update).trace(None, other, params)
