"""A loss that falls for ever, but ever more slowly, has no minimum to report."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax import Status

FEATURES = np.random.default_rng(0).normal(size=(30, 2))
SIGNED = FEATURES * np.sign(FEATURES @ [1, -2])[:, None]
LOSSES = {
    "reciprocal": (lambda x, xp: 1 / (1 + x @ x), r"x\[[01]\]"),
    "exponential": (lambda x, xp: xp.exp(-x[1]) + (x[0] - 2) ** 2, r"along x\[1\]:"),
    "with a constant": (lambda x, xp: 5 + xp.exp(x[0]) + (x[1] - 2) ** 2, r"along x\[0\]:"),
    "separable logistic fit": (lambda x, xp: xp.logaddexp(0, -SIGNED @ x).mean(), r"x\[1\]"),
}


@pytest.mark.parametrize("key", range(3))
@pytest.mark.parametrize(
    "options",
    [{"jit": False}, {"jit": False, "surrogate": False}, {"jit": True}],
    ids=["Python", "no surrogate", "compiled"],
)
@pytest.mark.parametrize("name", LOSSES)
def test_it_is_no_success_and_the_message_names_the_coordinates(name, options, key):
    fun, pattern = LOSSES[name]
    with np.errstate(all="ignore"):
        result = gfoi.minimize(fun, [1, 1], (jnp if options["jit"] else np,), key=key, **options)
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert re.search(f"at infinity.*{pattern}", result.message), result.message


def test_solve_reports_it_too():
    assert gfoi.solve(lambda x: jnp.exp(-x), 1.0).status == Status.UNBOUNDED


@pytest.mark.parametrize("key", range(3))
@pytest.mark.parametrize(
    "loss", [lambda m: np.maximum(0, 1 - m), lambda m: m <= 0], ids=["hinge", "0-1"]
)
def test_a_floor_that_reaches_to_infinity_is_a_real_minimum(loss, key):
    result = gfoi.minimize(lambda x: loss(SIGNED @ x).mean(), [1, 1], key=key, jit=False)
    assert (result.fun, result.success) == (0, True)


def test_bounds_make_it_a_minimum_again():
    result = gfoi.minimize(lambda x: np.exp(-x), 1.0, bounds=(0, 20), jit=False)
    assert (result.success, result.x) == (True, pytest.approx(20))


@pytest.mark.parametrize("constant", [0, 5])
def test_the_start_may_be_infeasible(constant):
    with np.errstate(all="ignore"):
        result = gfoi.minimize(
            lambda x: constant + np.exp(-x), 1.0, constraints=lambda x: 1.5 - x, jit=False
        )
    assert result.status == Status.UNBOUNDED
