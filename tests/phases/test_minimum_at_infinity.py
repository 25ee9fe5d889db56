"""A loss that falls for ever, but ever more slowly, has no minimum to report."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from benchmarks.problems.curves import CURVES, X0, Fits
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


def softplus(a, xp):
    return xp.logaddexp(0, a)


# Each is a function of the distance `u` along a valley, and of the offsets `v` across it.
ENDLESS_VALLEYS = {
    "exponential": lambda u, v, xp: xp.exp(-u) + v @ v,
    "with a constant": lambda u, v, xp: 100 + xp.exp(-u) + v @ v,
    "with a kink": lambda u, v, xp: xp.exp(-u) + abs(v).sum(),
    "partly separable logistic fit": lambda u, v, xp: (
        softplus(v.sum() - u, xp) + (softplus(v + 1, xp) + softplus(-v, xp)).sum()
    ),
}
VALLEYS_WITH_MINIMA = {
    "hinge": lambda u, v, xp: xp.maximum(0, 20 - u) + v @ v,
    "level floor": lambda u, v, xp: 1 + (v - 20) @ (v - 20),
    "bent level floor": lambda u, v, xp: 1 + (u * v[0] - 400) ** 2 + v[1] ** 2,
    "weak penalty": lambda u, v, xp: 1 + xp.exp(-u) + 1e-5 * u**2 + v @ v,
}


def solved_in_any_direction(valleys, count=16):
    """For each valley a row of solutions, each with a rotation and a start of its own."""
    rng, which = np.random.default_rng(0), np.repeat(np.arange(len(valleys)), count)
    turns = np.linalg.qr(rng.normal(size=(len(which), 3, 3)))[0]

    def solve(index, turn, x0):
        def loss(x):
            y = turn @ x
            return jnp.stack([valley(y[0], y[1:], jnp) for valley in valleys.values()])[index]

        return gfoi.solve(loss, x0)

    found = jax.jit(jax.vmap(solve))(which, turns, rng.normal(size=(len(which), 3)))
    return jax.tree.map(lambda a: a.reshape(len(valleys), count, -1), found)


@pytest.mark.slow
def test_a_valley_that_follows_no_axis_may_lead_to_infinity():
    assert (solved_in_any_direction(ENDLESS_VALLEYS).status == Status.UNBOUNDED).all()


@pytest.mark.slow
def test_a_long_valley_may_have_a_minimum():
    found = solved_in_any_direction(VALLEYS_WITH_MINIMA)
    assert found.success.all()
    assert (found.fun[:3] < np.reshape([0, 1, 1], (3, 1, 1)) + 1e-5).all()


@pytest.mark.parametrize("key", range(3))
@pytest.mark.parametrize(
    "options",
    [{"jit": False}, {"jit": False, "surrogate": False}, {"jit": True}],
    ids=["Python", "no surrogate", "compiled"],
)
def test_the_message_names_the_coordinates_of_a_diagonal_valley(options, key):
    def loss(x, xp):
        return xp.exp(-x[0] - x[2]) + (x[0] - x[2]) ** 2 + (x[1] - 2) ** 2

    with np.errstate(all="ignore"):
        xp = jnp if options["jit"] else np
        result = gfoi.minimize(loss, [1, 0, -0.5], (xp,), key=key, **options)
    assert result.status == Status.UNBOUNDED
    assert "along x[0], x[2]:" in result.message


@pytest.mark.slow
def test_other_coordinates_may_have_come_far_to_a_true_minimum():
    def solve(x0, index):
        def loss(x):
            tails = jnp.stack([jnp.exp(-x[0]), 1 / (1 + x[0] ** 2)])
            return 1 + tails[index] + (x[1] - 100) ** 2 + (x[2] - x[1] / 9) ** 2

        return gfoi.solve(loss, x0)

    starts = np.random.default_rng(0).normal(size=(64, 3))
    found = jax.jit(jax.vmap(solve))(starts, np.arange(64) % 2)
    assert np.mean(found.status == Status.UNBOUNDED) > 0.95


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_run_from_beyond_that_comes_back_is_no_sign_of_an_asymptote():
    """The ray through two points that nearly agree is level to rounding at any kinked minimum."""
    fits = Fits.of(CURVES["dose"], 1_024, 0)
    solutions = jax.jit(jax.vmap(lambda y: gfoi.solve(fits.curve.loss, X0, (y,), key=0)))(fits[1])
    is_near = abs(solutions.x).max(axis=1) < 3
    assert is_near.sum() > 800
    assert not (is_near & (solutions.status == gfoi.Status.UNBOUNDED)).any()
