import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from gfoi_jax.families.tilt import Tilt

VALUES = np.random.default_rng(0).normal(size=128).astype(np.float32)


@jax.jit(static_argnames="scaling")
def weigh(values, scaling="always", count=0, last_scale=1.0):
    return Tilt(jnp.asarray(values), scaling, count, jnp.asarray(last_scale)).weigh("always")


@pytest.mark.parametrize(
    "values", [VALUES, VALUES**2, np.exp(VALUES), np.round(VALUES), VALUES[:2]]
)
def test_ordinary_steps_are_exactly_the_papers(values):
    weights, scale, ess = weigh(values)
    np.testing.assert_allclose(ess, 1 / np.sum(weights**2), rtol=1e-5)
    np.testing.assert_allclose(scale, 1 / values.std(), rtol=1e-5)
    np.testing.assert_allclose(weights, special.softmax(-values / values.std()), rtol=1e-4)
    np.testing.assert_allclose(weigh(values, "never").weights, special.softmax(-values), rtol=1e-4)


@pytest.mark.parametrize("scaling", ["always", "rank"])
@pytest.mark.parametrize("factor", [1e-30, 1e-18, 1e18, 1e37])
def test_size_of_the_loss_changes_no_weight(scaling, factor):
    scaled = weigh(np.float32(factor) * VALUES, scaling).weights
    np.testing.assert_allclose(scaled, weigh(VALUES, scaling).weights, rtol=1e-4)


@pytest.mark.parametrize("penalty", [1e9, 1e30, np.inf, np.nan])
@pytest.mark.parametrize("num_bad", [1, 40, 80])
def test_penalties_and_invalid_values_leave_the_others_weights_alone(penalty, num_bad):
    weights, *_ = weigh(np.where(np.arange(128) < num_bad, np.float32(penalty), VALUES))
    rest = VALUES[num_bad:]
    np.testing.assert_array_equal(weights[:num_bad], 0)
    np.testing.assert_allclose(weights[num_bad:], special.softmax(-rest / rest.std()), rtol=1e-4)


def test_scale_is_kept_after_k_steps():
    assert weigh(VALUES, 3, count=2, last_scale=7.0).scale == pytest.approx(1 / VALUES.std())
    weights, scale, _ = weigh(VALUES, 3, count=3, last_scale=7.0)
    assert scale == 7
    np.testing.assert_allclose(weights, special.softmax(-7 * VALUES), rtol=1e-4)


@pytest.mark.parametrize("size", [7, 128, 600])
def test_rank_weights_use_scipys_mean_ranks(size):
    values = np.random.default_rng(1).integers(0, size // 2, size).astype(np.float32)
    expected = np.maximum(np.log((size + 1) / 2 / stats.rankdata(values)), 0)
    np.testing.assert_allclose(weigh(values, "rank").weights, expected / expected.sum(), atol=1e-6)


@settings(max_examples=300)
@given(
    st.lists(st.floats(width=32), min_size=6, max_size=6),
    st.sampled_from(["always", "never", "rank"]),
)
def test_any_floats_give_a_distribution_that_favours_low_values(values, scaling):
    values = np.array(values, np.float32)
    weights, scale, _ = map(np.asarray, weigh(values, scaling))
    valid = values < np.inf
    assert 0 < scale < np.inf
    assert weights.sum() == pytest.approx(float(valid.any()), abs=1e-5)
    assert (weights[~valid] == 0).all()
    assert (np.diff(weights[valid][np.argsort(values[valid])]) <= 1e-7).all()
