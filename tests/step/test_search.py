import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gfoi_jax as gfoi
from tests.helpers import KEY, Counted, is_finite, run, sphere

X0 = jnp.array([1.0, -1.0, 2.0])


def test_step_and_info_match_the_formulas_in_numpy():
    search = gfoi.Search(sphere, num_samples=33)
    state = search.init(X0)
    x = np.asarray(search.ask(state, KEY).x, float)
    values = ((x - 0.3) ** 2).sum(axis=1)
    weights = special.softmax(-values / values.std())
    new, info = search.step(state, KEY)
    np.testing.assert_allclose(new.mean, weights @ x, rtol=1e-5)
    np.testing.assert_allclose(new.best_x, x[values.argmin()], rtol=1e-6)
    grad_norm = np.linalg.norm(weights @ x - X0) / 0.2
    expected = (
        values.min(),
        values.max(),
        0.2,
        1 / values.std(),
        grad_norm,
        1 / (weights @ weights),
        0,
    )
    np.testing.assert_allclose(info, expected, rtol=1e-5)


def test_run_folds_the_count_into_its_key():
    search = gfoi.Search(sphere)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(6))
    whole = run(search, X0, 6)
    chex.assert_trees_all_close(jax.lax.scan(search.step, search.init(X0), keys), whole, rtol=1e-5)
    chex.assert_trees_all_equal(search.run(run(search, X0, 3)[0], KEY, 3)[0], whole[0])
    chex.assert_trees_all_equal(run(search, X0, 6, jax.random.PRNGKey(0)), whole)
    assert run(search, X0, 0)[0].count == 0


def test_new_numbers_cause_no_new_trace():
    fun = Counted(lambda x, shift, word: sphere(x - shift) * len(word))
    for number in (1, 2.5, np.float32(3), jnp.array(4.0)):
        family = gfoi.Gaussian(gfoi.power_schedule(number, 0.5))
        search = gfoi.Search(fun, family, args=(jnp.full(2, float(number)), "word"))
        run(search, [float(number), 0], 3, jax.random.key(int(number)))
    assert fun.calls == 1


def test_vmap_sweeps_starts_gamma_and_args():
    def final(x0, gamma, shift):
        search = gfoi.Search(lambda x, s: sphere(x - s), gfoi.Gaussian(gamma), args=(shift,))
        return run(search, x0, 5)[0].mean

    cases = jnp.stack([X0, -X0]), jnp.array([0.1, 0.5]), jnp.array([0.0, 1.0])
    alone = [final(*case) for case in zip(*cases, strict=True)]
    np.testing.assert_allclose(jax.vmap(final)(*cases), alone, atol=1e-5)


def test_noise_is_shared_within_a_step_and_fresh_across_steps():
    search = gfoi.Search(lambda x, key: jax.random.normal(key), noisy=True)
    _, infos = run(search, X0, 20)
    np.testing.assert_array_equal(infos.min_value, infos.max_value)
    assert len(np.unique(infos.min_value)) == 20
    batch = search.ask(search.init(X0), jax.random.fold_in(KEY, 0))
    assert infos.min_value[0] == pytest.approx(float(jax.random.normal(batch.noise_key)))


def test_vectorized_objective_gets_all_candidates():
    search = gfoi.Search(lambda x: jnp.sum((x - 0.3) ** 2, axis=1), vectorized=True)
    chex.assert_trees_all_close(run(search, X0, 4), run(gfoi.Search(sphere), X0, 4), rtol=1e-4)


@pytest.mark.parametrize("scaling", ["always", "never", "rank", 2])
def test_adding_a_constant_changes_no_step(scaling):
    def mean(offset):
        search = gfoi.Search(lambda x, c: sphere(x) + c, args=(offset,), scaling=scaling)
        return run(search, X0, 4)[0].mean

    np.testing.assert_allclose(mean(1_000.0), mean(0.0), atol=2e-3)


@pytest.mark.parametrize("num_samples", [2, 3, 7, 100])
@pytest.mark.parametrize("antithetic", [True, False])
def test_any_number_of_samples_descends(num_samples, antithetic):
    search = gfoi.Search(sphere, num_samples=num_samples, antithetic=antithetic)
    assert search.ask(search.init(X0), KEY).x.shape == (num_samples, 3)
    assert run(search, X0, 500)[0].best_value < 0.02


def test_dimension_past_sobols_limit():
    state, infos = run(gfoi.Search(sphere, gfoi.Gaussian(1e-6)), jnp.zeros(50_000), 10)
    assert is_finite(state)
    assert sphere(state.mean) < infos.min_value[0] < sphere(jnp.zeros(50_000))


def test_float64_keeps_its_precision(x64):
    family = gfoi.Gaussian(lambda n: 0.5**n)
    state, infos = run(gfoi.Search(sphere, family), np.zeros(2), 90)
    assert state.mean.dtype == infos.min_value.dtype == np.float64
    assert state.best_value < 1e-24
    assert run(gfoi.Search(sphere), np.zeros(2, np.float32), 2)[0].mean.dtype == np.float32


@pytest.mark.parametrize(
    "convert", [lambda v: v > 1, lambda v: v.astype(int), lambda v: v[None], lambda v: 2.0]
)
def test_other_kinds_of_number_are_accepted(convert):
    state, _ = run(gfoi.Search(lambda x: convert(sphere(x))), X0, 2)
    assert state.best_value == pytest.approx(
        np.asarray(convert(sphere(state.best_x)), float).item()
    )


@pytest.mark.parametrize(
    ("fun", "named"),
    [
        (lambda x: x, r"shape \(3,\)"),
        (lambda x: None, "None"),
        (lambda x: 1j * x[0], "complex"),
        (lambda x: {"a": x[0]}, "dict"),
    ],
)
def test_bad_return_value_is_named(fun, named):
    with pytest.raises((TypeError, ValueError), match=f"fun returned.*{named}"):
        run(gfoi.Search(fun), X0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_samples": 1}, "num_samples=1.*2 or more"),
        ({"num_samples": 2.5}, "num_samples=2.5"),
        ({"sampler": "sobel"}, "sampler='sobel'.*'sobol', 'mc'"),
        ({"scaling": "allways"}, "scaling='allways'.*'always'"),
        ({"scaling": True}, "scaling=True"),
        ({"chunk_size": 0}, "chunk_size=0"),
        ({"family": gfoi.Gaussian}, "instance of a Family"),
        ({"num_sample": 8}, "no option 'num_sample'. Did you mean 'num_samples'.*sampler"),
    ],
)
def test_bad_option_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gfoi.Search(sphere, **options)


def test_misuse_of_ask_and_tell_is_named():
    search = gfoi.Search(num_samples=4)
    state = search.init(X0)
    batch = search.ask(state, KEY)
    with pytest.raises(ValueError, match=r"shape \(3,\), where 4 real numbers"):
        search.tell(state, batch, [1, 2, 3])
    with pytest.raises(ValueError, match="drawn for step 0, but state is at step 1"):
        search.tell(search.tell(state, batch, [1, 2, 3, 4])[0], batch, [1, 2, 3, 4])
    with pytest.raises(ValueError, match="use ask and tell"):
        search.step(state, KEY)
    with pytest.raises(TypeError, match="one JAX key"):
        search.ask(state, 0)
