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


def asked(family, x0, num_steps=0, **options):
    search = gfoi.Search(sphere, family, num_samples=8, **options)
    state = search.init(x0)
    for _ in range(num_steps):
        state = search.step(state, KEY)[0]
    return search, state, search.ask(state, KEY)


def rounded(grid):
    return lambda x: (np.round(np.asarray(x, float) / grid) * grid).astype(x.dtype)


@pytest.mark.parametrize(
    ("family", "x0", "options", "change"),
    [
        (gfoi.AdaptiveGaussian(), np.ones(3), {}, rounded(1e-3)),
        (gfoi.AdaptiveGaussian(), np.ones(3), {}, rounded(2)),
        (gfoi.AdaptiveGaussian(), np.ones(3), {}, np.floor),
        (gfoi.AdaptiveGaussian(1e-5), np.ones(3), {}, rounded(1e-6)),
        (gfoi.AdaptiveGaussian(1e-5), np.full(3, 0.5), {}, rounded(1)),
        (gfoi.AdaptiveGaussian(30), np.ones(3), {"integrality": True}, rounded(5)),
        (gfoi.Gaussian(), X0, {}, rounded(0.1)),
        (gfoi.Wishart(), np.eye(2), {}, rounded(0.01)),
        (gfoi.Bernoulli(), np.full(30, 0.5), {}, lambda x: x.at[:, :2].set(1)),
    ],
)
def test_rounded_points_are_told_only_in_their_own_rows(family, x0, options, change):
    search, state, batch = asked(family, x0, **options)
    repaired = told(search, state, batch, change)
    assert repaired.best_value == pytest.approx(sphere(repaired.best_x))
    with pytest.raises(ValueError, match="Minimizer"):
        told(search, state, batch, lambda leaf: change(leaf)[::-1])


def test_one_swap_among_rounded_points_is_found_at_a_later_step():
    search, state, batch = asked(gfoi.AdaptiveGaussian(), np.ones(3), num_steps=3)
    with pytest.raises(ValueError, match="Minimizer"):
        told(search, state, batch, lambda x: np.round(x, 3)[np.array([1, 0, *range(2, 8)])])


@pytest.mark.parametrize(
    "repair",
    [
        lambda x: np.round(x, -2),
        lambda x: np.clip(x, 0.9, 1.1),
        lambda x: np.where(x < 1, 2 - x, x),
        lambda x: np.sort(x, axis=1),
        lambda x: x / np.linalg.norm(x, axis=1, keepdims=True),
        lambda x: abs(x) / abs(x).sum(axis=1, keepdims=True),
    ],
)
def test_a_loop_with_a_common_repair_is_never_refused(repair):
    search, state, _ = asked(gfoi.AdaptiveGaussian(), np.ones(3))
    for key in jax.random.split(KEY, 15):
        state = told(search, state, search.ask(state, key), lambda x: repair(np.asarray(x)))
    assert state.best_value == pytest.approx(sphere(state.best_x))


def test_points_that_were_never_asked_for_are_refused_unless_the_check_is_off():
    own = np.random.default_rng(0).uniform(-20, 20, (8, 3))
    search, state, batch = asked(gfoi.AdaptiveGaussian(), np.ones(3))
    for x in (own, own / 1000, search.ask(state, jax.random.key(1)).x):
        with pytest.raises(ValueError, match=r"never asked for.*Minimizer"):
            told(search, state, batch, lambda _, x=x: x)
    assert told(search, state, dataclasses.replace(batch, asked=None), lambda _: own).count == 1
    with pytest.raises(ValueError, match="Minimizer"):
        told(*asked(gfoi.AdaptiveGaussian(), np.ones(3), num_steps=3), lambda _: own)
