import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import roc_auc_score

import gfoi_jax as gfoi
from tests.helpers import KEY, sphere


def test_each_part_makes_its_own_weights_from_the_shared_values():
    family = gfoi.Product({"ranked": gfoi.AdaptiveGaussian(), "tilted": gfoi.Gaussian()})
    search = gfoi.Search(None, family, num_samples=10)
    state, values = search.init({"ranked": [0, 0], "tilted": [0, 0]}), np.arange(10.0) ** 2
    batch = search.ask(state, KEY)
    mean = search.tell(state, batch, values)[0].mean
    by_rank = np.maximum(np.log(5.5 / np.arange(1, 11)), 0)
    # Momentum lengthens the first move, and does not turn it.
    stretch = mean["ranked"] / (by_rank @ batch.x["ranked"] / by_rank.sum())
    assert 1 <= stretch[0] == pytest.approx(float(stretch[1]), rel=1e-3)
    np.testing.assert_allclose(
        mean["tilted"], special.softmax(-values / values.std()) @ batch.x["tilted"], atol=1e-6
    )


def test_bounds_reach_the_gaussian_parts():
    family = gfoi.Product({"w": gfoi.AdaptiveGaussian(), "on": gfoi.Bernoulli()})
    result = gfoi.minimize(
        sphere, {"w": [1, 1], "on": [1]}, family=family, bounds=({"w": [0.5, 0]}, None)
    )
    np.testing.assert_allclose(result.x["w"], [0.5, 0.3], atol=1e-3)
    assert result.x["on"] == 0


def test_chooses_features_and_weights_together_on_breast_cancer():
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)

    def fun(x):
        return (
            gfoi.auc.risk(features[::2] @ (x["w"] * x["mask"]), labels[::2])
            + 1e-3 * x["mask"].sum()
        )

    family = gfoi.Product({"w": gfoi.AdaptiveGaussian(), "mask": gfoi.Bernoulli()})
    x = gfoi.minimize(
        fun, {"w": jnp.zeros(30), "mask": jnp.full(30, 0.5)}, family=family, num_steps=300
    ).x
    assert x["mask"].sum() <= 6
    assert roc_auc_score(labels[1::2], features[1::2] @ (x["w"] * x["mask"])) > 0.975


GOAL, WEIGHTS = np.array([3, 8, -2, 5, 0.25, 1.5, -0.7, 2.2]), np.logspace(0, 4, 8)
CHOICES = gfoi.Product({"i": gfoi.Categorical(), "r": gfoi.AdaptiveGaussian()})
EVEN = {"i": np.full((4, 21), 1 / 21), "r": np.zeros(4)}


def quadratic(p):
    return jnp.sum(WEIGHTS * (jnp.concatenate([p["i"] - 10.0, p["r"]]) - GOAL) ** 2)


@pytest.mark.parametrize("key", range(3))
def test_reals_converge_beside_choices(key):
    result = gfoi.minimize(quadratic, EVEN, family=CHOICES, key=key)
    assert result.success
    assert result.fun < 1e-8


def test_a_search_that_starts_frozen_on_wrong_choices_is_no_success_there():
    x0 = {"i": np.eye(21)[[0, 0, 0, 0]], "r": GOAL[4:]}
    result = gfoi.minimize(quadratic, x0, family=CHOICES)
    assert result.success
    np.testing.assert_array_equal(result.x["i"] - 10, GOAL[:4])


@pytest.mark.slow
def test_bits_that_switch_reals_on_in_nested_products():
    def loss(p):
        (bits,), (reals, count) = p
        return jnp.sum((bits * reals - GOAL[4:]) ** 2) + jnp.sum(bits) + (count - 4.2) ** 2

    family = gfoi.Product((gfoi.Product((gfoi.Bernoulli(),)), gfoi.AdaptiveGaussian()))
    x0 = ((np.full(4, 0.5),), (np.zeros(4), 0))
    result = gfoi.solve(loss, x0, family=family, integrality=(None, (np.zeros(4), True)))
    assert result.success
    assert (result.x[0][0].tolist(), result.x[1][1]) == ([0, 1, 0, 1], 4)
    assert result.fun == pytest.approx(2 + 0.25**2 + 0.7**2 + 0.2**2, rel=1e-5)
