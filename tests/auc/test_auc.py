import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import roc_auc_score

from gfoi_jax import auc
from gfoi_jax.auc import kernels


def sklearn_risk(scores, labels):
    size, num_positive = len(labels), int(np.sum(labels == np.max(labels)))
    # Ranks, because scikit-learn refuses infinite scores.
    area = roc_auc_score(labels, stats.rankdata(scores))
    return 2 * num_positive * (size - num_positive) * (1 - area) / (size * (size - 1))


@pytest.mark.parametrize(
    ("size", "num_positive"), [(2, 1), (208, 97), (768, 500), (3_000, 1_400), (5_000, 20)]
)
def test_risk_equals_scikit_learn(size, num_positive):
    rng = np.random.default_rng(0)
    labels = rng.permutation(size) < num_positive
    smooth = rng.normal(size=size) + labels
    rows = [
        smooth,
        smooth.round(3),
        smooth.round(),
        0 * smooth,
        1e-30 * smooth,
        np.exp(15 * smooth),
    ]
    scores = np.array(rows, np.float32).reshape(2, 3, size)
    expected = np.reshape([sklearn_risk(row, labels) for row in scores.reshape(6, size)], (2, 3))
    np.testing.assert_allclose(auc.risk(scores, labels), expected, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(auc.risk)(scores, labels), expected, rtol=1e-6)


@jax.jit
def every_kernel(scores):
    is_positive = np.arange(9) < 4
    return (
        kernels.by_pairs(scores[:4], scores[4:]),
        kernels.by_one_sort(scores, is_positive),
        kernels.by_search(scores, is_positive),
    )


NEIGHBOURS = [0.0, -0.0, 1.0, float(np.nextafter(np.float32(1), np.float32(2))), -1.0]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(NEIGHBOURS) | st.floats(width=32), min_size=9, max_size=9))
def test_every_kernel_matches_brute_force(scores):
    scores = np.array(scores, np.float32)
    positive, negative = scores[:4, None], scores[4:]
    count = np.sum(positive < negative) + np.sum(positive <= negative)
    np.testing.assert_array_equal(every_kernel(scores), np.nan if np.isnan(scores).any() else count)


@pytest.mark.parametrize("dtype", ["bool", "int32", "uint32", "bfloat16", "float64", "int64"])
def test_scores_of_any_real_dtype_are_compared_exactly(dtype, x64):
    rng = np.random.default_rng(1)
    labels, small = rng.choice([-1, 1], 60), rng.integers(0, 2 if dtype == "bool" else 40, 60)
    offset = {"int32": 2**31 - 40, "uint32": 2**31 - 20, "float64": 2**50, "int64": -(2**63)}
    scores = jnp.asarray(small + offset.get(dtype, 0), dtype)
    for risk in (auc.risk, jax.jit(auc.risk)):
        assert risk(scores, labels) == pytest.approx(sklearn_risk(small, labels), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "decimals"), [(0.5, 9), (0.5, 1), (5e-5, 2)])
def test_a_million_rows_neither_overflow_nor_take_quadratic_memory(share, decimals):
    rng = np.random.default_rng(2)
    labels = rng.random(1_000_000) < share
    scores = (rng.normal(size=labels.size) - labels).round(decimals).astype(np.float32)
    compiled = jax.jit(lambda scores: auc.risk(scores, labels)).lower(scores).compile()
    assert compiled(scores) == pytest.approx(sklearn_risk(scores, labels), rel=1e-6)
    assert compiled.memory_analysis().temp_size_in_bytes < 20 * scores.nbytes


def test_to_sphere_inverts_the_stereographic_projection():
    x = np.random.default_rng(3).normal(size=(5, 4))
    point = auc.to_sphere(x)
    np.testing.assert_allclose(np.linalg.norm(point, axis=1), 1, rtol=1e-6)
    np.testing.assert_allclose(point[:, :-1] / (1 - point[:, -1:]), x, rtol=1e-5)
    np.testing.assert_allclose(auc.to_sphere([1e30, 0]), [0, 0, 1])


def test_objective_is_the_risk_of_the_linear_score():
    rng = np.random.default_rng(4)
    features, labels, x = rng.normal(size=(90, 4)), rng.integers(0, 2, 90), rng.normal(size=(6, 3))
    features[:20] = features[20:40]
    expected = [
        sklearn_risk((features * w).sum(axis=1), labels) for w in np.asarray(auc.to_sphere(x))
    ]
    np.testing.assert_allclose(jax.vmap(auc.objective(features, labels))(x), expected, rtol=1e-6)
    traced = jax.jit(lambda features, labels: auc.objective(features, labels)(x))
    np.testing.assert_allclose(traced(features, labels), expected, rtol=1e-6)


@pytest.mark.parametrize("labels", [[1, 1, 1], [0, 1, 2], [0, np.nan, 0]])
def test_labels_need_two_classes(labels):
    with pytest.raises(ValueError, match="two distinct values"):
        auc.risk(np.arange(3.0), labels)
    assert np.isnan(jax.jit(auc.risk)(np.arange(3.0), np.array(labels)))


def test_bad_shapes_and_features_are_named():
    with pytest.raises(ValueError, match="match the 2 labels"):
        auc.risk(np.zeros(3), [0, 1])
    with pytest.raises(ValueError, match=r"features\[1, 0\] is nan"):
        auc.objective([[0, 1], [np.nan, 1]], [0, 1])
    with pytest.raises(ValueError, match="x has 2 entries, but 2 features need 1"):
        auc.objective(np.eye(2), [0, 1])(np.zeros(2))
