"""`tell` learns from the points as told, in whatever order they come back."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gfoi_jax as gfoi
from tests.helpers import KEY, sphere

SEARCHES = [
    gfoi.Search(None, family, num_samples=8)
    for family in (gfoi.Gaussian(), gfoi.AdaptiveGaussian())
]
X0 = {"a": np.ones(3), "b": np.zeros((2, 1))}


def told(search, state, batch, change):
    x = jax.tree.map(change, batch.x)
    return search.tell(state, dataclasses.replace(batch, x=x), jax.vmap(sphere)(x))[0]


@jax.jit
def told_in_order(search, state, batch, order):
    return told(search, state, batch, lambda leaf: leaf[order])


@pytest.mark.parametrize("search", SEARCHES, ids=["paper", "adaptive"])
@given(order=st.permutations(range(8)).map(np.array))
def test_the_order_makes_no_difference(search, order):
    batch = search.ask(state := search.init(X0), KEY)
    expected = told(search, state, batch, lambda leaf: leaf)
    on_host = told(search, state, batch, lambda leaf: np.asarray(leaf, float)[order])
    for found in (on_host, told_in_order(search, state, batch, order)):
        chex.assert_trees_all_close(found, expected, rtol=1e-5, atol=1e-6)


def test_points_that_differ_only_in_float64_are_told_apart(x64):
    search = gfoi.Search(None, gfoi.AdaptiveGaussian(1e-11), num_samples=8)
    batch = search.ask(state := search.init(np.ones(2)), KEY)
    forward, backward = (told(search, state, batch, lambda a, s=s: a[::s]) for s in (1, -1))
    chex.assert_trees_all_equal(forward, backward)


def test_repaired_points_keep_their_rows_unless_they_also_move():
    search = SEARCHES[1]
    batch = search.ask(state := search.init(X0), KEY)
    repaired = told(search, state, batch, lambda leaf: leaf.at[:2].set(0.3))
    assert repaired.best_value < 1e-12
    with pytest.raises(ValueError, match="reordered and changed"):
        told(search, state, batch, lambda leaf: jnp.roll(leaf.at[:2].set(0.3), 1, axis=0))
