"""Options that are pandas Series mean what their labels say, in whatever order they come."""

import chex
import numpy as np
import pandas as pd
import pytest

import gfoi_jax as gfoi
from gfoi_jax.space.start import aligned
from tests.helpers import KEY, sphere

X0 = pd.Series({"salt": 4.0, "flour": 5.0, "yeast": 6.0})
LOW = pd.Series({"yeast": 3.0, "salt": 1.0, "flour": 2.0})
IS_SALT = pd.Series({"flour": False, "yeast": False, "salt": True})


def first_batch(x0, family, **options):
    search = gfoi.Search(None, family, num_samples=8, **options)
    return search.ask(search.init(x0), KEY).x


@pytest.mark.parametrize(
    ("labelled", "plain"),
    [
        ({"bounds": (LOW, LOW[::-1] + 4)}, {"bounds": ([1, 2, 3], [5, 6, 7])}),
        ({"bounds": LOW.map(lambda low: (low, low + 4))}, {"bounds": ([1, 2, 3], [5, 6, 7])}),
        ({"bounds": (pd.Series([1, 2, 3]), [5, 6, 7])}, {"bounds": ([1, 2, 3], [5, 6, 7])}),
        ({"integrality": IS_SALT}, {"integrality": [True, False, False]}),
        ({"log_scale": IS_SALT}, {"log_scale": [True, False, False]}),
    ],
)
def test_a_series_equals_the_list_in_the_order_of_x0(labelled, plain):
    family = gfoi.AdaptiveGaussian()
    expected = first_batch(X0.to_numpy(), family, **plain)
    chex.assert_trees_all_equal(first_batch(X0, family, **labelled), expected)


def test_a_search_steps_with_series_inside_a_product():
    family = gfoi.Product({"dough": gfoi.Gaussian(), "bits": gfoi.Bernoulli()})
    search = gfoi.Search(sphere, family, bounds=({"dough": LOW}, None))
    state, _ = search.run(search.init({"dough": X0, "bits": [0.5]}), KEY, 200)
    np.testing.assert_allclose(state.best_x["dough"], [1, 2, 3], atol=0.2)


def test_minimize_follows_labels_and_fun_gets_an_array():
    seen = []
    x0, low = X0[["salt", "yeast"]], LOW[["yeast", "salt"]]
    result = gfoi.minimize(
        lambda x: seen.append(x) or x.sum(), x0, bounds=(low, low + 9), jit=False
    )
    np.testing.assert_allclose(result.x, [1, 3], atol=1e-6)
    assert {type(x) for x in seen} == {np.ndarray}

    sigma = pd.Series({"yeast": 1e-6, "salt": 1.0})
    moves = abs(gfoi.minimize(np.sum, x0, sigma=sigma, num_steps=1, jit=False).x - x0.to_numpy())
    assert moves[1] < 1e-4 < moves[0]


@pytest.mark.parametrize(
    ("low", "message"),
    [
        (LOW.rename({"salt": "slat"}), r"it lacks \['salt'\], and x0 lacks \['slat'\]"),
        (LOW[:2], r"it lacks \['flour'\]\."),
        (pd.concat([LOW, LOW]), "some are repeated"),
    ],
)
def test_labels_that_do_not_match_are_named(low, message):
    with pytest.raises(ValueError, match=f"bounds is a Series.*{message}"):
        gfoi.solve(sphere, X0, bounds=(low, None))


def test_a_point_is_aligned_leaf_by_leaf():
    x = aligned({"a": LOW, "b": LOW, "c": [1, 2]}, {"a": X0, "b": np.ones(3), "c": X0[:2]})
    np.testing.assert_equal(x, {"a": np.array([1, 2, 3]), "b": np.array([3, 1, 2]), "c": [1, 2]})
    with pytest.raises(ValueError, match="one Series for several"):
        aligned(LOW, {"a": X0, "b": X0[::-1]})
