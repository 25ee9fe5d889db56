import concurrent.futures
import os

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import optimize

import gfoi_jax as gfoi
from gfoi_jax import Status

X0 = np.array([-1.0, 2.0])


def branching(x):
    return abs(x[0] - 1) + (x[1] - 1 if x[1] > 1 else 2 - 2 * x[1])


def scribbling(x):
    x -= 1
    x[0] = float(x @ x)
    return x[0]


@pytest.mark.parametrize("fun", [lambda x: optimize.rosen(np.asarray(x)), branching, scribbling])
def test_what_cannot_be_traced_is_called_in_python_with_one_warning(fun):
    with pytest.warns(UserWarning, match="jit=False") as caught:
        result = gfoi.minimize(fun, X0)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    with pytest.raises(TypeError):
        gfoi.minimize(fun, X0, jit=True)


@pytest.mark.parametrize(
    "convert", [int, bool, np.float16, lambda v: [v], lambda v: np.array([v]), jnp.asarray]
)
def test_other_kinds_of_number_are_accepted(convert):
    result = gfoi.minimize(lambda x: convert(branching(x)), X0, jit=False, num_steps=3)
    assert result.fun == pytest.approx(np.asarray(convert(branching(result.x)), float).item())


@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.parametrize(
    ("fun", "named"), [(lambda x: x, "shape"), (lambda x: None, "None"), (lambda x: 1j, "complex")]
)
def test_bad_return_value_is_named(fun, named, jit):
    with pytest.raises(TypeError, match=f"fun returned.*{named}"):
        gfoi.minimize(fun, X0, jit=jit)


@pytest.mark.parametrize("error", [OSError("the simulator broke"), StopIteration()])
def test_exceptions_reach_the_caller_as_they_are(error):
    def fun(x):
        raise error

    with pytest.raises(type(error)) as caught:
        gfoi.minimize(fun, X0, jit=False)
    assert caught.value is error


def test_ctrl_c_inside_the_objective_returns_the_best_so_far():
    values = []

    def fun(x):
        values.append(branching(x))
        if len(values) == 40:
            raise KeyboardInterrupt
        return values[-1]

    result = gfoi.minimize(fun, X0, jit=False)
    assert (result.status, result.nfev, result.nit) == (Status.INTERRUPTED, 39, 6)
    assert result.fun == min(values[:39])
    np.testing.assert_array_equal(result.trials.value, values[:39])


@pytest.mark.slow
def test_workers_and_vectorized_calls_do_not_change_the_result():
    def outcome(fun=branching, **options):
        result = gfoi.minimize(fun, X0, num_steps=12, jit=False, **options)
        return result.x, result.nfev, result.history

    parent, plain = os.getpid(), outcome()
    chex.assert_trees_all_equal(
        outcome(lambda x: np.apply_along_axis(branching, 1, x), vectorized=True),
        outcome(num_samples=6),  # A vectorized function gets whole batches.
    )
    chex.assert_trees_all_equal(
        outcome(lambda x: branching(x) if os.getpid() != parent else 0, workers=2), plain
    )
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        chex.assert_trees_all_equal(outcome(workers=pool.map), plain)


def test_noisy_python_objective_gets_one_key_a_step_and_every_call_is_counted():
    keys = []

    def fun(x, key, offset):
        keys.append(tuple(np.asarray(jax.random.key_data(key))))
        return branching(x) + offset

    options = {"sigma": 1, "max_evals": 500, "num_restarts": 2}
    result = gfoi.minimize(fun, X0, (5,), noisy=True, jit=False, **options)
    assert 500 - 12 < len(keys) == result.nfev <= 500
    assert len(set(keys[:12])) == 1
    # The restarts share the key of the first batch, which is about x0.
    # A twelfth of the budget gives 13 keys for both answers, and 13 more for the better one.
    assert len(set(keys)) == 1 + 2 * (result.nit - 1) + 26
    assert result.fun == pytest.approx(branching(result.mean) + 5)


LEAVES = st.tuples(
    st.sampled_from([(), (2,), (2, 1)]), st.sampled_from([np.float32, jnp.bfloat16, np.float16])
)


# Each example compiles, so shrinking a failure would take minutes.
@settings(max_examples=8, phases=[Phase.generate])
@given(
    st.dictionaries(st.sampled_from("ab"), LEAVES, min_size=1),
    st.sampled_from([gfoi.AdaptiveGaussian(), gfoi.Gaussian()]),
    st.integers(1, 2),
    st.lists(
        st.tuples(st.floats(-50, 0.5), st.floats(0.5, 50), st.integers(14, 150)),
        min_size=4,
        max_size=4,
    ),
)
def test_answer_count_and_bounds_hold_for_any_problem(leaves, family, num_restarts, problems):
    x0 = {name: np.full(shape, 0.5, dtype) for name, (shape, dtype) in leaves.items()}
    calls = []

    def fun(x):
        chex.assert_trees_all_equal_shapes_and_dtypes(x, x0)
        calls.append(np.concatenate([np.ravel(leaf).astype(float) for leaf in x.values()]))
        return np.abs(calls[-1] - 3).sum()

    for lower, upper, max_evals in problems:
        calls.clear()
        options = {"family": family, "num_samples": 7, "num_restarts": num_restarts, "jit": False}
        result = gfoi.minimize(fun, x0, bounds=(lower, upper), max_evals=max_evals, **options)
        assert len(calls) == result.nfev <= max_evals
        assert lower <= np.min(calls) <= np.max(calls) <= upper
        assert fun(result.x) == pytest.approx(result.fun, rel=1e-6)


def test_args_reach_a_python_objective_as_the_same_objects():
    log = []
    result = gfoi.minimize(lambda x, log: log.append(x) or 0, X0, (log,), jit=False, num_steps=2)
    assert len(log) == result.nfev


@pytest.mark.slow
def test_workers_of_a_noisy_objective_keep_to_the_cpu(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)

    def fun(x, key):
        return (jax.config.jax_platforms != "cpu") + 0 * jax.random.normal(key)

    result = gfoi.minimize(fun, X0, noisy=True, workers=2, num_steps=1)
    assert result.history.max_value.max() == result.fun == 0


def test_all_cores_means_those_of_the_quota(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    result = gfoi.minimize(lambda x: os.getpid(), X0, workers=-1, num_steps=1)
    assert result.fun == os.getpid()
