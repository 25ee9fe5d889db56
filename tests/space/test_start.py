import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gfoi_jax as gfoi
from tests.helpers import run, sphere


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        (2, np.array(2.0)),
        ([1, 2.5], np.array([1, 2.5])),
        ((1, 2), np.array([1.0, 2.0])),
        ([[1, 2], [3, 4]], np.array([[1.0, 2], [3, 4]])),
        (np.arange(3), np.arange(3.0)),
        (pd.Series([1.0, 2.0], index=["a", "b"]), np.array([1.0, 2.0])),
        ({"a": {"b": [1, 2]}, "c": 3.0}, {"a": {"b": np.array([1.0, 2])}, "c": np.array(3.0)}),
        ([np.ones(2), np.ones(0)], [np.ones(2), np.ones(0)]),
    ],
)
def test_kinds_of_start(x0, expected):
    search = gfoi.Search(sphere)
    same = jax.tree.map(lambda a, b: np.array_equal(a, b), search.init(x0).mean, expected)
    assert jax.tree.all(same)
    assert run(search, x0, 100)[0].best_value < 0.02


def test_leaves_keep_their_dtypes_and_small_steps_add_up():
    x0 = {"low": jnp.ones(2, jnp.bfloat16), "high": jnp.ones(2, jnp.float32)}
    # Each step is well under half of bfloat16's spacing at 1.
    state, _ = run(gfoi.Search(sphere, gfoi.Gaussian(4e-6)), x0, 1_500)
    for tree in (state.mean, state.best_x):
        assert jax.tree.map(jnp.result_type, tree) == jax.tree.map(jnp.result_type, x0)
    np.testing.assert_allclose(state.mean["low"].astype(float), 0.3, atol=0.05)


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ([0.0, np.nan], r"x0\[1\] is nan"),
        ({"a": np.inf}, r"x0\['a'\] is inf"),
        (1e300, "x0 is inf.*float32"),
        ([], "x0=.* is empty"),
        (np.zeros(0), "x0=.* is empty"),
        (None, "x0=None is empty"),
        ("text", "x0='text'.*real numbers"),
        ([1j], "x0=.*real numbers"),
    ],
)
def test_bad_start_is_named(x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gfoi.Search(sphere).init(x0)


def test_a_plain_dataclass_is_told_how_to_become_a_pytree():
    @dataclasses.dataclass
    class Filter:
        width: float

    with pytest.raises(TypeError, match=r"x0\['a'\] is a dataclass.*register_dataclass.*Filter"):
        gfoi.Search(sphere).init({"a": Filter(2.0)})
    for entry in (gfoi.solve, gfoi.minimize):
        with pytest.raises(TypeError, match="register_dataclass"):
            entry(sphere, Filter(2.0))
    jax.tree_util.register_dataclass(Filter)
    assert gfoi.Search(sphere).init(Filter(2.0)).mean == Filter(2.0)
