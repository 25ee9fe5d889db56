import functools
import pickle

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest

import gfoi_jax as gfoi
from tests.helpers import flax_nnx, is_finite, sphere

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(64, 4)).astype(np.float32)
TARGETS = np.tanh(INPUTS @ [1.0, -2.0, 0.5, 0.0]).astype(np.float32)
NETWORK = {
    "into": {"w": RNG.normal(size=(4, 8)).astype(np.float32) / 2, "b": np.zeros(8, np.float32)},
    "out": RNG.normal(size=8).astype(np.float32) / 3,
}


def error(p, inputs=INPUTS, targets=TARGETS, factor=1.0):
    outputs = jnp.tanh(inputs @ p["into"]["w"] + p["into"]["b"]) @ p["out"]
    return factor * jnp.mean(jnp.abs(outputs - targets))


def trainer(opt, num_steps):
    """`(params, **inputs) ↦` the last parameters and state, and the parameters after each step."""

    def train(params, **inputs):
        def step(carry, _):
            updates, state = opt.update(None, carry[1], carry[0], **inputs)
            params = optax.apply_updates(carry[0], updates)
            return (params, state), params

        (params, state), path = jax.lax.scan(step, (params, opt.init(params)), length=num_steps)
        return params, state, path

    return jax.jit(train)


@pytest.mark.parametrize("rank", [None, 1])
def test_trains_a_network_whatever_the_units_of_a_layer_or_of_the_loss(rank):
    def outcome(size, factor):
        start = NETWORK | {"into": NETWORK["into"] | {"w": NETWORK["into"]["w"] / size}}
        _, _, path = train(start, inputs=INPUTS * np.float32(size), factor=factor)
        return path | {"into": path["into"] | {"w": path["into"]["w"] * size}}

    train = trainer(gfoi.smoothed_adam(error, rank=rank), 150)
    plain = outcome(1, 1.0)
    assert error(jax.tree.map(lambda a: a[-1], plain)) < 0.05 * error(NETWORK)
    # Powers of two change no rounding. With other factors, rounding parts the paths in the end.
    chex.assert_trees_all_equal(outcome(1_024, 2.0**-40), plain)
    first = functools.partial(jax.tree.map, lambda a: a[:15])
    chex.assert_trees_all_close(first(outcome(1_000, 3e7)), first(plain), atol=2e-3)


@pytest.fixture(scope="module")
def to_goal():
    def distance(x, goal, grain, reach):
        gap = jnp.sum(jnp.abs(jnp.round(x / grain) * grain - goal))
        return jnp.where(jnp.abs(x - goal).max() < reach, gap, jnp.nan)

    train = trainer(gfoi.smoothed_adam(distance), 400)
    return lambda x, goal, grain=1e-12, reach=np.inf: train(x, goal=goal, grain=grain, reach=reach)


@pytest.mark.parametrize("goal", [1e-4, 1.0, 3e3])
def test_reaches_a_minimum_of_any_size_from_zero(to_goal, goal):
    np.testing.assert_allclose(to_goal(jnp.zeros(6), goal)[0], goal, rtol=1e-3)


def test_widens_until_a_plateau_ends(to_goal):
    np.testing.assert_allclose(to_goal(jnp.zeros(6), 3e3, grain=1e3)[0], 3e3, atol=500)


@pytest.mark.parametrize("reach", [np.inf, 5e-3])
def test_a_good_start_is_not_moved_before_the_width_is_found_and_is_never_wrecked(to_goal, reach):
    x, state, path = to_goal(jnp.ones(6), 1.001, reach=reach)
    np.testing.assert_array_equal(path[:8], 1)
    assert np.abs(path - 1.001).max() < 3e-3
    np.testing.assert_allclose(x, 1.001, atol=1e-5)
    assert state.widths.ceiling < 2e-3


@pytest.mark.parametrize("shape", [(4,), (16, 4)])
def test_small_batches_of_a_coarse_loss_do_not_make_a_trained_model_look_fresh(shape):
    truth = jnp.asarray(np.random.default_rng(1).normal(size=(16, 4)), float)

    def error_rate(w, x):
        return jnp.mean((x @ w).argmax(-1) != (x @ truth).argmax(-1))

    def ceiling(key):
        opt = gfoi.smoothed_adam(error_rate, key=key, group_over=["x"] * (len(shape) - 1))
        start = truth + 0.2 * jax.random.normal(jax.random.key(0), truth.shape)
        batches = jax.random.normal(jax.random.fold_in(key, 99), (12, *shape, 16))

        def step(state, x):
            return opt.update(None, state, start, x=x)[1], None

        return jax.lax.scan(step, opt.init(start), batches)[0].widths.ceiling

    # A fresh model's ceiling is 4/3, at which a step would undo all that this one knows.
    ceilings = jax.jit(jax.vmap(ceiling))(jax.random.split(jax.random.key(1), 20))
    assert np.mean((ceilings > 0) & (ceilings < 0.4)) >= 0.8


def test_units_are_the_leaves_sizes_or_follow_from_their_layers_inputs():
    params = {
        "dense": {"b": jnp.zeros(3), "w": jnp.full((25, 3), 1e-25)},
        "kernel": [jnp.zeros((5, 5, 4, 8)), jnp.int32(1)],
    }
    units = gfoi.smoothed_adam().init(params).widths.units
    np.testing.assert_allclose(units, [1 / 5, 1e-25, 1 / 10], rtol=1e-5)


def test_units_are_found_inside_the_boxes_of_nnx():
    nnx = flax_nnx()
    params = nnx.state(nnx.Linear(64, 2, kernel_init=nnx.initializers.ones, rngs=nnx.Rngs(0)))
    units = gfoi.smoothed_adam().init(params).widths.units
    np.testing.assert_allclose(units, [1 / 8, 1], rtol=1e-5)


def test_nnx_optimizer_holds_it_with_an_aux():
    nnx = flax_nnx()
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.BatchNorm(4, momentum=0.5, rngs=rngs), nnx.Linear(4, 1, rngs=rngs))
    graph, params, rest = nnx.split(model, nnx.Param, ...)

    def loss(params):
        own = nnx.merge(graph, params, rest, copy=True)
        return jnp.mean(own(INPUTS) ** 2), nnx.state(own, nnx.BatchStat)

    optimizer = nnx.Optimizer(model, gfoi.smoothed_adam(loss, aux_like=rest), wrt=nnx.Param)
    nnx.jit(lambda model, optimizer: optimizer.update(model, params))(model, optimizer)
    mean = jax.tree.leaves(optimizer.opt_state.aux)[0]
    np.testing.assert_allclose(mean, INPUTS.mean(axis=0) / 2, atol=1e-6)


def test_runs_under_strict_settings_and_optax_finds_its_moments():
    opt = gfoi.smoothed_adam(lambda x, k: (jnp.sum(x * k), x), group_over="k", aux_like=jnp.ones(2))
    with jax.numpy_rank_promotion("raise"), jax.debug_key_reuse(True):
        x = jnp.ones(2)
        updates, state = jax.jit(opt.update)(None, opt.init(x), x, k=jnp.ones((4, 2)))
    assert (updates < 0).all()
    assert optax.tree.map_params(opt, lambda _: "moment", state).adam.nu == "moment"


def test_a_learning_rate_in_place_of_the_loss_and_an_unannounced_aux_are_named():
    with pytest.raises(TypeError, match=r"value_fn=0\.001"):
        gfoi.smoothed_adam(1e-3)
    with pytest.raises(TypeError, match="pass aux_like"):
        trainer(gfoi.smoothed_adam(lambda x: (x, x)), 1)(1.0)


def test_makes_num_samples_evaluations_of_which_two_are_unperturbed():
    seen = []

    def loss(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return x

    jax.block_until_ready(trainer(gfoi.smoothed_adam(loss, num_samples=16), 1)(jnp.float32(3)))
    jax.effects_barrier()
    assert (len(seen), seen.count(3.0)) == (16, 2)


@pytest.mark.parametrize("num_groups", [3, 16])
def test_groups_train_on_the_mean_of_their_batches(num_groups):
    def loss(x, goal):
        return jnp.sum((x - goal) ** 2) + 1e3 * goal, goal

    goals = jnp.linspace(0.0, 2.0, num_groups)
    opt = gfoi.smoothed_adam(loss, group_over="goal", num_samples=32, aux_like=0.0)
    _, state, path = trainer(opt, 600)(jnp.full(2, 5.0), goal=goals)
    np.testing.assert_allclose(path[300:].mean(axis=0), 1, atol=0.15)
    np.testing.assert_allclose(state.info.mean_value, 1e3, rtol=0.05)


def everything(**options):
    def loss(p, inputs, targets):
        return error(p, inputs, targets), p["out"]

    options |= {"group_over": ("inputs", "targets"), "aux_like": NETWORK["out"], "rank": 1}
    opt = gfoi.smoothed_adam(loss, num_samples=32, mask={"into": True, "out": False}, **options)
    return opt, {"inputs": INPUTS.reshape(4, 16, 4), "targets": TARGETS.reshape(4, 16)}


@functools.cache
def after_everything(**options):
    opt, inputs = everything(**options)
    return jax.device_get(trainer(opt, 8)(NETWORK, **inputs)[:2])


@pytest.mark.parametrize(
    "options",
    [{"chunk_size": 6}, {"mesh": jax.make_mesh((4,), ("a",), devices=jax.devices("cpu"))}],
)
def test_chunks_and_meshes_change_nothing_and_masked_leaves_stay(options):
    params, state = after_everything(**options)
    chex.assert_trees_all_close((params, state), after_everything(), rtol=1e-3, atol=1e-4)
    assert error(params) < error(NETWORK)
    chex.assert_trees_all_equal(params["out"], state.aux, NETWORK["out"])
    assert state.adam.mu["out"] is None


def test_state_can_be_stored(tmp_path):
    state, blank = after_everything()[1], everything()[0].init(NETWORK)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "state", blank)
    from_flax = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state))
    chex.assert_trees_all_equal(state, from_orbax, from_flax, pickle.loads(pickle.dumps(state)))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform):
    opt, inputs = everything()
    update = jax.jit(lambda p: opt.update(None, opt.init(p), p, **inputs)[0])
    assert "callback" not in jax.export.export(update, platforms=[platform])(NETWORK).mlir_module()


@pytest.mark.parametrize(("dtype", "rank"), [(jnp.bfloat16, 1), (jnp.float16, None)])
def test_narrow_floats_train(dtype, rank):
    start = jax.tree.map(lambda a: jnp.asarray(a, dtype), NETWORK)
    params, state, _ = trainer(gfoi.smoothed_adam(error, rank=rank), 150)(start)
    assert error(params) < 0.06 * error(NETWORK)
    assert is_finite(state)


def test_steps_under_the_spacing_of_bfloat16_still_add_up():
    opt = gfoi.smoothed_adam(lambda x: jnp.sum(x.astype(float)))
    x = jnp.full(1_000, 1.5, jnp.bfloat16)
    state = opt.init(x)
    state = state._replace(widths=state.widths._replace(factor=jnp.float32(3e-3), ceiling=3e-3))
    updates, _ = jax.jit(opt.update)(None, state, x)
    # The step is about 1.5e-3, and the spacing 7.8e-3.
    assert 0.1 < np.mean(optax.apply_updates(x, updates) != x) < 0.3


def test_chains_with_weight_decay_clipping_and_a_schedule():
    opt = optax.chain(
        gfoi.smoothed_adam(lambda p: sphere(p["seen"]), mask={"seen": True, "unseen": False}),
        optax.clip(0.05),
        optax.add_decayed_weights(-0.01),
        optax.scale_by_schedule(lambda count: count < 100),
    )
    params, _, path = trainer(opt, 110)({"seen": jnp.ones(3), "unseen": jnp.ones(())})
    np.testing.assert_allclose(params["unseen"], 0.99**100, rtol=1e-4)
    assert np.abs(np.diff(path["seen"], axis=0)).max() <= 0.06 + 1e-6
    np.testing.assert_allclose(params["seen"], 0.3, atol=0.03)


def test_add_to_updates_minimises_the_sum_in_the_losss_own_units():
    opt = gfoi.smoothed_adam(lambda x: 1e4 * jnp.sum((x - 1) ** 2), add_to_updates=True)

    def step(carry, _):
        updates, state = opt.update(2e4 * (carry[0] - 3), carry[1], carry[0])
        return (carry[0] + updates, state), carry[0]

    path = jax.lax.scan(step, (jnp.ones(4) * 9, opt.init(jnp.ones(4))), length=500)[1]
    np.testing.assert_allclose(path[300:].mean(axis=0), 2, atol=0.25)
