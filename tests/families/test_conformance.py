"""What must hold for every family, the manual's own Gamma family among them."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gfoi_jax as gfoi
from tests.helpers import KEY, Counted, assert_mean_is, is_finite, run


def documented_gamma():
    page = (Path(__file__).parents[2] / "docs" / "families.md").read_text()
    (code,) = (c for c in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "class Gamma" in c)
    names = {"__name__": __name__}
    exec(code, names)
    return names["Gamma"]()


class Case(NamedTuple):
    family: gfoi.Family
    x0: Any
    optimum: Any
    smallest: Any


THIRDS = np.full((2, 3), 1 / 3)
CASES = {
    "gaussian": Case(gfoi.Gaussian(), [0, 0], np.array([1.0, -1]), 0),
    "full": Case(gfoi.AdaptiveGaussian(), [0, 0], np.array([1.0, -1]), 0),
    "diagonal": Case(gfoi.AdaptiveGaussian(covariance="diagonal"), [0, 0], np.array([1.0, -1]), 0),
    "limited": Case(gfoi.AdaptiveGaussian(covariance="limited"), [0, 0], np.array([1.0, -1]), 0),
    "wishart": Case(gfoi.Wishart(), np.eye(2), np.array([[2, 0.5], [0.5, 1]]), [[1]]),
    "bernoulli": Case(gfoi.Bernoulli(), np.full(12, 0.4), np.arange(12) % 2, 0.5),
    "categorical": Case(gfoi.Categorical(), THIRDS, np.array([2, 0]), THIRDS[0]),
    "product": Case(
        gfoi.Product({"w": gfoi.AdaptiveGaussian(), "c": gfoi.Categorical()}),
        {"w": [0, 0], "c": THIRDS},
        {"w": np.array([1.0, -1]), "c": np.array([2, 0])},
        {"w": 0, "c": THIRDS[0]},
    ),
    "gamma": Case(documented_gamma(), [1, 1], np.array([2.0, 0.5]), 2),
}
every_family = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def distance(x, optimum, factor=1.0):
    gaps = jax.tree.map(lambda a, b: jnp.sum(jnp.abs(a - b)), x, optimum)
    return factor * sum(jax.tree.leaves(gaps))


def search_for(case, fun=distance, factor=1.0, **options):
    return gfoi.Search(fun, case.family, args=(case.optimum, factor), **options)


@pytest.mark.device
@every_family
def test_runs_purely_in_one_trace_and_finds_the_optimum(case):
    fun = Counted(distance)

    def search(factor=1.0):
        return search_for(case, fun, factor, num_samples=32)

    first = search().init(case.x0)
    state, infos = run(search(), case.x0, 150)
    assert state.best_value < 0.05
    assert distance(state.best_x, case.optimum) == pytest.approx(float(state.best_value), abs=1e-6)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
    chex.assert_trees_all_equal_shapes_and_dtypes(infos, gfoi.Info.zeros((150,)))
    chex.assert_trees_all_equal(run(search(), case.x0, 150), (state, infos))
    assert not np.array_equal(run(search(), case.x0, 150, jax.random.key(1))[1], infos)

    # A power of two scales the loss exactly, so the path must not move at all.
    for factor in (2.0**60, 2.0**-60):
        scaled, _ = run(search(factor), case.x0, 150)
        chex.assert_trees_all_equal(scaled.mean, state.mean)
    for factor in (0.0, np.nan):
        blind, infos = run(search(factor), case.x0, 150)
        assert is_finite((blind.params, blind.best_x, infos.gamma, infos.grad_norm, infos.ess))
    chex.assert_trees_all_close(blind.mean, first.mean, atol=1e-5)
    assert fun.calls == 1


@pytest.mark.device
@every_family
def test_vmap_chunks_and_ask_and_tell_all_give_the_same_step(case):
    search, keys = search_for(case, num_samples=7), jax.random.split(KEY, 2)
    state = search.init(case.x0)
    batch = search.ask(state, keys[1])
    told = search.tell(state, batch, jax.vmap(distance, (0, None))(batch.x, case.optimum))
    chunked = search_for(case, num_samples=7, chunk_size=4)
    stepped = jax.vmap(chunked.step)(jax.tree.map(lambda a: jnp.stack([a, a]), state), keys)
    chex.assert_trees_all_close(jax.tree.map(lambda a: a[1], stepped), told, rtol=1e-4, atol=1e-5)


@pytest.mark.device
@pytest.mark.parametrize("name", ["gaussian", "wishart", "bernoulli", "categorical", "gamma"])
def test_the_step_is_the_weighted_mean_that_numpy_gives(name):
    """`tests/step/test_host.py` has the adaptive families."""
    case = CASES[name]
    search = search_for(case)
    state = search.init(case.x0)
    x = np.asarray(search.ask(state, KEY).x)
    values = np.abs(x - case.optimum).reshape(len(x), -1).sum(axis=1)
    weights = special.softmax(-values / values.std())
    expected = np.tensordot(weights, np.eye(3)[x] if name == "categorical" else x, 1)
    if name in ("bernoulli", "categorical"):  # These go half of the way.
        expected = (case.x0 + expected) / 2
    stepped, _ = search.step(state, KEY)
    np.testing.assert_allclose(stepped.mean, expected, rtol=2e-5, atol=2e-6)
    assert stepped.best_value == pytest.approx(values.min(), rel=1e-5)


@every_family
def test_minimize_works_in_one_dimension_in_float64(case, x64):
    def fun(x):
        return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x))

    result = gfoi.minimize(fun, case.smallest, family=case.family, num_steps=100, num_restarts=2)
    assert result.fun < 1e-3
    assert fun(result.x) == pytest.approx(result.fun, abs=1e-12)
    assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(result.mean))


@pytest.mark.parametrize("name", ["gaussian", "full", "diagonal", "bernoulli", "gamma"])
def test_candidates_average_to_the_mean(name):
    search = gfoi.Search(
        None, CASES[name].family, num_samples=4_000, sampler="mc", antithetic=False
    )
    state = search.init(CASES[name].x0)
    assert_mean_is(search.ask(state, KEY).x, state.mean)


@every_family
def test_step_lowers_for_accelerators_without_the_host(case):
    search = search_for(case)
    leaves, structure = jax.tree.flatten(search.init(case.x0))
    step = jax.jit(
        lambda leaves, key: jax.tree.leaves(search.step(structure.unflatten(leaves), key))
    )
    for platform in ("cuda", "tpu"):
        program = jax.export.export(step, platforms=[platform])(leaves, jax.random.PRNGKey(0))
        assert "callback" not in program.mlir_module()
