"""Our worker processes import JAX only if the user's functions do, and the result is the same."""

import sys

import jax
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax.run import workers
from tests.helpers import assert_same

pytestmark = pytest.mark.slow
X0 = np.array([1.0, -1.0])


def test_a_numpy_objective_needs_neither_jax_nor_this_package_even_after_an_error():
    def fun(x):
        if x[0] > 1.1:
            raise ValueError("The mesh is tangled.")
        return float(bool({"jax", "gfoi_jax", "scipy"} & sys.modules.keys()))

    with pytest.warns(UserWarning, match="mesh is tangled"):
        result = gfoi.minimize(fun, X0, workers=2, on_error="skip", num_samples=8, num_steps=4)
    assert set(result.trials.status) == {"ok", "failed"}
    assert not result.trials.value[result.trials.status == "ok"].any()


@pytest.mark.parametrize("case", ["constrained", "overflow", "vectorized", "fit", "fit in JAX"])
def test_the_result_is_that_of_calls_made_here(case):
    def spoiling(x, shift):
        x -= shift
        return x @ x

    def in_jax(x):
        import jax.numpy as jnp

        return jnp.exp(jnp.asarray(x) * jnp.arange(1, 3)) - 0.3

    solve, fun, options = {
        "constrained": (
            gfoi.minimize,
            spoiling,
            {"args": (0.3,), "constraints": spoiling, "equalities": lambda x, _: [x[0] - x[1]]},
        ),
        "overflow": (gfoi.minimize, lambda x: (x[0] - 2) ** 2 + 0 * float(x[1]) ** 16, {}),
        "vectorized": (gfoi.minimize, lambda x: abs(x).sum(axis=1), {"vectorized": True}),
        "fit": (gfoi.least_squares, lambda x: np.exp(x) - 0.3, {"loss": "soft_l1"}),
        "fit in JAX": (gfoi.least_squares, in_jax, {}),
    }[case]
    here, there = (solve(fun, X0, jit=False, max_evals=500, workers=n, **options) for n in (1, 2))
    assert_same(there, here)
    assert case != "overflow" or "invalid" in there.trials.status


@pytest.mark.parametrize("has_x64", [False, True])
def test_a_function_that_imports_jax_in_its_call_gets_the_callers_precision(has_x64):
    def fun(x):
        import jax.numpy as jnp

        return jnp.zeros(()) + jnp.zeros(()).itemsize

    with jax.enable_x64(has_x64):
        assert gfoi.minimize(fun, X0, workers=2, num_steps=1).fun == (8 if has_x64 else 4)


def test_what_the_function_returns_is_checked_and_its_own_overflow_is_raised():
    with pytest.raises(TypeError, match="fun returned None"):
        gfoi.minimize(lambda x: None, X0, workers=2)
    with pytest.raises(OverflowError) as caught:
        gfoi.minimize(lambda x: 10.0**400, X0, workers=2, family=gfoi.Gaussian(), num_steps=1)
    assert "<lambda>" in workers.traceback_of(caught.value)
