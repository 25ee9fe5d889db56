"""`smoothed_adam` ends at the minimum of the loss itself, and its width cannot run away."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gfoi_jax as gfoi

INPUTS = np.random.default_rng(0).normal(size=(256, 4)).astype(np.float32)
WEIGHTS = np.float32([1, -2, 0.5, 0.3])


def misfit(w):
    return jnp.mean(abs(jnp.tanh(INPUTS @ w) - np.tanh(INPUTS @ WEIGHTS)))


def path_of(opt, params, batches):
    def step(carry, batch):
        updates, state = opt.update(None, carry[1], carry[0], batch=batch)
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    return jax.lax.scan(step, (params, opt.init(params)), batches)[1]


@pytest.fixture(scope="module")
def interrupted():
    """Train on a loss that is `stuck` from update `first` until update `last`."""

    def train(start, first, last, stuck):
        def loss(w, batch):
            return jnp.where((first <= batch) & (batch < last), stuck, misfit(w))

        return path_of(gfoi.smoothed_adam(loss), jnp.full(4, start), jnp.arange(1_500))

    return jax.jit(train)


@pytest.mark.parametrize("start", [0.0, 0.5, -1.0])
def test_a_model_that_saturates_ends_at_its_true_weights(interrupted, start):
    np.testing.assert_allclose(interrupted(start, 0, 0, 0.0)[-1], WEIGHTS, atol=1e-3)


@pytest.mark.parametrize("stuck", [1.0, np.nan])
@pytest.mark.parametrize(("first", "last"), [(0, 30), (0, 100), (10, 700)])
def test_losses_with_no_signal_only_delay_it(interrupted, first, last, stuck):
    path = interrupted(0.1, first, last, stuck)
    assert abs(path).max() < 20
    np.testing.assert_allclose(path[-1], WEIGHTS, atol=1e-3)


def test_the_steps_shorten_on_noisy_batches():
    """A single draw is off by 1, and the mean of all by 0.02."""
    goals = jax.random.normal(jax.random.key(0), (2_000, 3))
    opt = gfoi.smoothed_adam(lambda x, batch: jnp.sum((x - batch) ** 2), num_samples=32)
    assert abs(path_of(opt, jnp.full(3, 2.0), goals)[-500:]).max() < 0.15


def test_batches_of_four_rows_improve_a_trained_classifier():
    rng = np.random.default_rng(1)
    truth, test = rng.normal(size=(16, 4)), rng.normal(size=(4_000, 16))
    start = jnp.asarray(truth + 0.2 * rng.normal(size=truth.shape))

    def error_rate(w, batch):
        return jnp.mean((batch @ w).argmax(-1) != (batch @ truth).argmax(-1))

    def last_error(key):
        batches = jax.random.normal(jax.random.fold_in(key, 1), (400, 4, 16))
        path = path_of(gfoi.smoothed_adam(error_rate, key=key), start, batches)
        return error_rate(path[-1], test)

    errors = jax.jit(jax.vmap(last_error))(jax.random.split(jax.random.key(0), 4))
    assert (errors < error_rate(start, test)).all()


def test_a_staircase_is_followed_again_after_a_pause_of_any_length():
    def last(length):
        def loss(x, batch):
            is_on = (batch < 30) | (batch >= 30 + length)
            return is_on * abs(jnp.round(x) - jnp.where(batch < 30, 5, -5)).sum()

        return path_of(gfoi.smoothed_adam(loss), jnp.zeros(3), jnp.arange(1_600))[-1]

    np.testing.assert_array_equal(jax.jit(jax.vmap(last))(np.arange(100, 600, 50)).round(), -5)


def test_a_coarse_loss_that_is_constant_at_first_gives_no_huge_steps():
    def largest(length):
        def loss(w, batch):
            rows = jax.random.normal(jax.random.key(batch), (2, 4))
            return jnp.where(batch < length, 1, jnp.mean((rows @ w > 0) != (rows @ WEIGHTS > 0)))

        return abs(path_of(gfoi.smoothed_adam(loss), jnp.zeros(4), jnp.arange(300))).max()

    assert (jax.jit(jax.vmap(largest))(np.arange(20, 200, 20)) < 100).all()


def test_a_well_that_is_narrow_beside_the_start_is_found():
    opt = gfoi.smoothed_adam(lambda x: jnp.minimum(jnp.sum((x - 11.1) ** 2), 1))
    np.testing.assert_allclose(path_of(opt, jnp.full(3, 10.0), jnp.arange(600))[-1], 11.1, 1e-4)
