import functools
import itertools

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
        updates, opt_state = opt.update(None, carry[1], carry[0], **batch)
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


def test_add_to_updates_takes_the_gradient_of_an_integer_leaf():
    params = PARAMS | {"n": jnp.int32(1)}
    exact = jax.grad(lambda p: sphere(p["a"]), allow_int=True)(params)
    opt = gfoi.smoothed_gradient(lambda p: 0.0, gamma=0.1, add_to_updates=True)
    moved = optax.apply_updates(params, opt.update(exact, opt.init(params), params)[0])
    chex.assert_trees_all_close(moved, params | {"a": params["a"] + exact["a"]}, atol=1e-6)


def test_optimizer_takes_a_gamma_or_a_schedule_for_each_leaf():
    # For a linear loss and λ = 1, the mean moves by −γ times the slope.
    gamma = {"a": gfoi.power_schedule(0.02, 1.0), "b": 0.005}
    opt = gfoi.optimizer(tilted, gamma=gamma, scaling="never", num_samples=4_096)
    _, updates = train(opt, PARAMS, slope=jnp.ones(2))
    np.testing.assert_allclose(updates["a"], [[-0.02, -0.02], [-0.01, -0.01]], rtol=0.03)
    np.testing.assert_allclose(updates["b"], -0.005, rtol=0.03)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (gfoi.smoothed_adam, {}),
        (functools.partial(gfoi.smoothed_gradient, gamma=0.1, monitor=True), {}),
        (
            functools.partial(gfoi.smoothed_gradient, gamma=0.1),
            {"filtering": lambda path, _: path[-1].tuple_name == "ReduceLROnPlateauState"},
        ),
    ],
)
def test_the_scale_of_reduce_on_plateau_can_be_read(make, options):
    state = optax.chain(make(sphere), optax.contrib.reduce_on_plateau()).init(PARAMS)
    assert optax.tree.get(state, "scale", **options) is state[1].scale


def test_monitor_gives_the_mean_of_the_valid_losses_in_their_own_units():
    def loss(x):
        return jnp.where(x[1] > 0, jnp.nan, 700 + 1e4 * x[0] ** 2)

    opt = gfoi.smoothed_gradient(
        loss, gamma=0.04, scaling="always", num_samples=4_096, monitor=True
    )
    info = train(opt, jnp.zeros(2), 1)[0][1].info
    np.testing.assert_allclose([info.mean_value, info.width], [700 + 1e4 * 0.04, 0.2], rtol=0.01)
    assert info.num_invalid == 2_048


@pytest.mark.parametrize(
    "options", [{}, {"rank": 2}, {"rank": 1, "chunk_size": 1}, {"antithetic": False}]
)
def test_agreement_is_the_cosine_of_the_halves_over_all_ways_to_halve(options):
    seen, slope = [], np.random.default_rng(0).normal(size=(2, 3, 2)).astype(np.float32)

    def on_host(stack):
        seen.extend(np.array(stack))
        return np.sum(slope * stack, axis=(1, 2, 3))

    def loss(w):
        return jax.pure_callback(on_host, jnp.float32(0), w, vmap_method="expand_dims")

    opt = gfoi.smoothed_gradient(loss, gamma=1.0, num_samples=12, monitor=True, **options)
    found = float(train(opt, jnp.zeros(slope.shape), 1)[0][1].info.agreement)
    steps = np.reshape(seen, (12, -1))
    terms = jax.nn.softmax(-steps @ slope.ravel())[:, None] * steps
    terms = np.array(terms if "antithetic" in options else terms[::2] + terms[1::2])
    halves = np.array([*itertools.product((0, 1), repeat=len(terms))])
    first, second = halves @ terms, (1 - halves) @ terms
    assert found == pytest.approx(np.sum(first * second) / np.sum(first**2), abs=1e-4)


def test_aux_is_kept_in_the_state_and_survives_a_batch_of_nan():
    def loss(params, slope):
        return tilted(params, slope), {"b": params["b"] * slope, "flag": True}

    like = {"b": jax.ShapeDtypeStruct((), jnp.float32), "flag": False}
    opt = gfoi.smoothed_gradient(loss, gamma=0.1, aux_like=like)
    (_, state), _ = train(opt, PARAMS, slope=jnp.array([3.0, jnp.nan]))
    (params, _), _ = train(opt, PARAMS, slope=jnp.array([3.0]))
    assert params["b"] != PARAMS["b"]
    chex.assert_trees_all_close(state.aux, {"b": 3 * PARAMS["b"], "flag": True}, rtol=1e-5)
    assert state.info.mean_value == np.inf


def test_an_aux_unlike_aux_like_is_refused():
    opt = gfoi.smoothed_gradient(lambda p: (sphere(p), p["a"]), gamma=0.1, aux_like=jnp.zeros(3))
    with pytest.raises(ValueError, match=r"float32\[2\].*aux_like.*float32\[3\]"):
        jax.eval_shape(opt.update, None, opt.init(PARAMS), PARAMS)


@pytest.mark.parametrize(
    ("gamma", "expected"), [(gfoi.power_schedule(0.25, 1.0), -0.5), ({"a": 0.1, "b": None}, 0)]
)
def test_optimizer_descends_the_exact_gradient_of_a_masked_leaf(gamma, expected):
    opt = gfoi.optimizer(sphere, gamma=gamma, mask={"a": True, "b": False}, add_to_updates=True)
    assert jax.jit(opt.update)(PARAMS, opt.init(PARAMS), PARAMS)[0]["b"] == expected
