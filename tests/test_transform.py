import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gfoi_jax as gfoi
from tests.helpers import KEY, Counted, run, sphere

PARAMS = {"a": jnp.array([1.0, -1.0]), "b": jnp.array(2.0)}
ZEROS = jax.tree.map(jnp.zeros_like, PARAMS)


def train(opt, params, num_steps=None, **batches):
    """Scan over updates, which also fails if the state's dtypes change."""

    def step(carry, batch):
        updates, opt_state = opt.update(ZEROS, carry[1], carry[0], **batch)
        return (optax.apply_updates(carry[0], updates), opt_state), updates

    return jax.lax.scan(step, (params, opt.init(params)), batches, length=num_steps)


def tilted(params, slope):
    return slope * (params["a"].sum() + params["b"])


@pytest.mark.parametrize(
    "options", [{}, {"scaling": 2, "sampler": "mc", "antithetic": False, "chunk_size": 50}]
)
def test_optimizer_follows_search(options):
    gamma = gfoi.power_schedule(0.2, 0.5)
    (params, opt_state), _ = train(gfoi.optimizer(sphere, gamma=gamma, key=0, **options), PARAMS, 9)
    state, infos = run(gfoi.Search(sphere, gfoi.Gaussian(gamma), **options), PARAMS, 9)
    chex.assert_trees_all_close(params, state.mean, atol=1e-5)
    np.testing.assert_allclose(opt_state[0].info, np.array(infos)[:, -1], rtol=2e-3)
    assert opt_state[0].count == 9


def test_loss_gets_the_keywords_it_names_and_all_candidates_share_them():
    def loss(params, key, mode="unset"):
        assert mode == "train"
        return jax.random.normal(key)

    opt = optax.chain(gfoi.smoothed_gradient(gamma=0.1), optax.contrib.reduce_on_plateau())
    extra = {"value_fn": loss, "key": KEY, "mode": "train", "value": 1.0, "unknown": object()}
    _, (state, _) = opt.update(None, opt.init(PARAMS), PARAMS, **extra)
    assert state.info.min_value == state.info.max_value == jax.random.normal(KEY)


def test_eager_updates_see_what_the_loss_reads_now():
    slopes = [1.0]
    opt = gfoi.smoothed_gradient(lambda p: tilted(p, slopes[-1]), gamma=1e-3)
    opt.update(None, opt.init(PARAMS), PARAMS)
    slopes.append(-2.0)
    assert opt.update(None, opt.init(PARAMS), PARAMS)[0]["b"] == pytest.approx(-2, abs=0.2)


def test_missing_params_or_loss_shows_the_right_call():
    opt = gfoi.smoothed_gradient(gamma=0.1)
    for call in ({"value_fn": sphere}, {"params": PARAMS}):
        with pytest.raises(
            ValueError, match=r"update\(updates, opt_state, params, value_fn=loss\)"
        ):
            opt.update(None, opt.init(PARAMS), **call)


def test_injected_gamma_changes_without_a_new_trace():
    loss = Counted(sphere)
    inject = optax.inject_hyperparams(gfoi.optimizer, static_args=("value_fn", "num_samples"))
    opt = inject(loss, gamma=0.1)
    state, update = opt.init(PARAMS), jax.jit(opt.update)
    for gamma in (0.5, 0.25):
        state.hyperparams["gamma"] = jnp.float32(gamma)
        _, state = update(ZEROS, state, PARAMS)
        assert state.inner_state[0].info.gamma == gamma
    assert loss.calls == 1
    opt = optax.inject_hyperparams(gfoi.smoothed_gradient)(gamma=0.1)
    with pytest.raises(TypeError, match=r"num_samples.*static_args"):
        jax.jit(opt.update)(ZEROS, opt.init(PARAMS), PARAMS)


def test_multi_steps_after_the_gradient_averages_all_its_batches():
    averaged = optax.MultiSteps(optax.sgd(1.0), 3).gradient_transformation()
    opt = optax.chain(gfoi.smoothed_gradient(tilted, gamma=1e-4, num_samples=1_024), averaged)
    _, updates = train(opt, PARAMS, slope=jnp.array([1.0, 2.0, 9.0]))
    np.testing.assert_allclose(updates["b"], [0, 0, -4], atol=0.1)


def test_apply_if_finite_after_the_gradient_sees_it():
    gradient = gfoi.smoothed_gradient(sphere, gamma=1e-3, num_samples=1_024, add_to_updates=True)
    opt = optax.chain(gradient, optax.apply_if_finite(optax.sgd(1.0), 5))
    updates, state = opt.update(ZEROS, opt.init(PARAMS), PARAMS)
    assert updates["b"] == pytest.approx(-2 * 1.7, abs=0.3)
    updates, state = opt.update(ZEROS | {"b": jnp.nan}, state, PARAMS)
    assert (updates["b"], state[1].notfinite_count) == (0, 1)


@pytest.mark.parametrize("mask", [{"a": True, "b": False}, lambda p: {k: k == "a" for k in p}])
def test_masked_leaves_are_neither_perturbed_nor_moved(mask):
    def loss(params):
        return jnp.where(params["b"] == 2, sphere(params["a"]), jnp.nan)

    opt = optax.chain(gfoi.smoothed_gradient(loss, gamma=0.01, mask=mask), optax.adam(0.1))
    (params, state), _ = train(opt, PARAMS, 150)
    assert (params["b"], state[0].info.num_invalid) == (2, 0)
    np.testing.assert_allclose(params["a"], 0.3, atol=0.02)


def test_partition_later_in_the_chain_freezes_leaves():
    split = optax.partition(
        {"on": optax.sgd(0.1), "off": optax.set_to_zero()}, {"a": "on", "b": "off"}
    )
    (params, _), _ = train(
        optax.chain(gfoi.smoothed_gradient(sphere, gamma=0.01), split), PARAMS, 50
    )
    assert params["b"] == 2
    np.testing.assert_allclose(params["a"], 0.3, atol=0.1)


def test_inside_masked_the_error_points_to_mask():
    with pytest.raises(ValueError, match="`mask`"):
        optax.masked(gfoi.smoothed_gradient(sphere, gamma=0.1), {"a": True, "b": False}).init(
            PARAMS
        )


def test_add_to_updates_adds_the_estimate():
    def update(**options):
        opt = gfoi.smoothed_gradient(sphere, gamma=0.1, **options)
        return opt.update(PARAMS, opt.init(PARAMS), PARAMS)[0]

    chex.assert_trees_all_close(
        update(add_to_updates=True), jax.tree.map(jnp.add, PARAMS, update())
    )


@pytest.mark.parametrize("scaling", ["never", "always", "rank"])
def test_batch_of_nan_gives_a_zero_update(scaling):
    opt = gfoi.smoothed_gradient(tilted, gamma=0.1, scaling=scaling)
    updates, state = opt.update(None, opt.init(PARAMS), PARAMS, slope=jnp.nan)
    chex.assert_trees_all_equal(updates, ZEROS)
    assert state.info.num_invalid == 128
