import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from tests.helpers import KEY, assert_mean_is, run

BITS = gfoi.Bernoulli()


@pytest.mark.parametrize("start", [0.5, 0])
def test_solves_one_max_from_even_odds_or_from_the_wrong_bits(start):
    result = gfoi.minimize(lambda x: -x.sum(), np.full(200, start), family=BITS, num_steps=200)
    assert result.x.dtype.kind == "i"
    np.testing.assert_array_equal(result.x, 1)
    assert result.mean.max() <= 1 - 1 / 200 + 1e-6


def energy(bits, couplings):
    return (2 * bits - 1) @ couplings @ (2 * bits - 1)


def test_finds_the_ground_states_of_spin_glasses():
    rng, found = np.random.default_rng(0), 0
    spins = 2.0 * (np.arange(2**17)[:, None] >> np.arange(18) & 1) - 1
    for key in range(10):
        couplings = np.triu(rng.normal(size=(18, 18)), 1)
        options = {"family": BITS, "num_steps": 100, "num_restarts": 8, "key": key}
        result = gfoi.minimize(energy, np.full(18, 0.5), (couplings,), **options)
        found += result.fun < np.sum(spins @ couplings * spins, axis=1).min() + 1e-4
    assert found >= 9


def test_ideal_bernoulli_update_is_mirror_descent_in_the_logits(x64):
    table = np.random.default_rng(1).normal(size=(2, 2, 2))
    bits, p = np.array(list(itertools.product([0, 1], repeat=3))), np.array([0.45, 0.5, 0.55])

    def smoothed(logits):
        masses = jax.nn.softmax(bits @ logits)
        return -jnp.log(masses @ jnp.exp(-0.3 * table.ravel()))

    options = {"sampler": "quadrature", "scaling": "never"}
    search = gfoi.Search(
        lambda x: 0.3 * jnp.asarray(table)[tuple(x)], gfoi.Bernoulli(0.7), **options
    )
    exact = p - 0.7 * jax.grad(smoothed)(np.log(p / (1 - p)))
    np.testing.assert_allclose(search.step(search.init(p), KEY)[0].mean, exact, rtol=1e-12)


def test_choices_are_drawn_with_their_probabilities():
    x0 = {"a": np.tile([0.1, 0.2, 0.7], (9, 1)), "b": np.array([0.3, 0.7])}
    search = gfoi.Search(None, gfoi.Categorical(), num_samples=4_096)
    x = search.ask(search.init(x0), KEY).x
    for name, p in x0.items():
        assert_mean_is(jax.nn.one_hot(x[name], p.shape[-1]), p)


def test_no_choice_is_frozen_for_good():
    goal = np.arange(20) % 5
    search = gfoi.Search(lambda x: jnp.sum(x != goal), gfoi.Categorical())
    state, _ = run(search, np.eye(5)[np.zeros(20, int)], 80)
    np.testing.assert_array_equal(state.best_x, goal)
    np.testing.assert_allclose(state.mean.sum(axis=1), 1, rtol=1e-6)
    assert state.mean.min() >= 1 / 80 - 1e-7


@pytest.mark.parametrize(
    ("family", "x0", "options", "message"),
    [
        (BITS, [0.5, 1.5], {}, r"x0\[1\] is 1.5.*\[0, 1\]"),
        (gfoi.Categorical(), [[0.5, 0.5], [1, 1]], {}, r"x0\[1\] is 2.0.*sum"),
        (BITS, [0.5], {"bounds": (0, 1)}, "Bernoulli takes no bounds"),
        (gfoi.Product({"a": BITS}), {"b": 0.5}, {}, "Product's structure"),
        (gfoi.Product({"a": BITS}), {"a": 2}, {}, r"part \['a'\].*probability"),
    ],
)
def test_bad_start_is_named(family, x0, options, message):
    with pytest.raises(ValueError, match=message):
        gfoi.Search(None, family, **options).init(x0)
