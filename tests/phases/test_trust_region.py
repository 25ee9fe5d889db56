"""The trust region: it solves what is smooth in few calls, and hands over what is not."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen

import gfoi_jax as gfoi
from gfoi_jax import Status
from gfoi_jax.phases.trust_region.descent import DescentStage as Stage
from gfoi_jax.strategy import transitions
from tests.helpers import assert_same, in_order, out_of_order
from tests.phases.driving import Driver

X0 = np.array([2.0, -1.0, 3.0])
LEAST = np.array([0.5, 1.0, -0.5])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def bowl(x):
    return 1 + np.sum(np.cosh((x - LEAST) @ TURN) * [1, 10, 100])


def in_python(fun, x0=X0, **options):
    return gfoi.minimize(fun, x0, jit=False, **options)


def test_it_confirms_a_smooth_minimum_by_itself(x64):
    driver = Driver(bowl, X0, surrogate=True)
    assert driver.is_due("trust region")
    assert driver.run("trust region").stage == Stage.CONFIRMED
    np.testing.assert_allclose(driver.search.archive.best.x, LEAST, atol=2e-5)
    assert len(driver.points) < 120
    assert driver.strategy.next_number(driver.search) == transitions.END


ROUGH = {
    "a kink": lambda x: np.abs((x - LEAST) @ TURN).sum(),
    "one kink in a bowl": lambda x: bowl(x) + abs((x - LEAST).sum()),
    "stairs": lambda x: np.floor(8 * np.abs(x - LEAST)).sum(),
    "a flat direction": lambda x: np.sum((x - LEAST)[:2] ** 2),
    "a saddle at the start": lambda x: np.sum(((x - X0) ** 2 - [0, 0, 1e-4]) ** 2) * (x[2] <= 3),
    "a large constant": lambda x: 1e11 + bowl(x),
}


@pytest.mark.parametrize("name", ROUGH)
def test_it_vouches_for_nothing_else(x64, name):
    driver = Driver(ROUGH[name], X0, surrogate=True)
    assert driver.run("trust region").stage == Stage.FAILED
    assert driver.is_due("scale estimation")
    best = driver.search.archive.best
    assert best.value == min(map(ROUGH[name], driver.points))
    np.testing.assert_allclose(driver.search.step.mean, best.x)


def test_the_evolution_finishes_what_it_hands_over():
    result = in_python(ROUGH["a kink"])
    assert result.success
    np.testing.assert_allclose(result.x, LEAST, atol=1e-9)


@pytest.mark.slow
@given(st.lists(st.integers(-40, 40), min_size=5, max_size=5))
def test_no_unit_matters(powers):
    *units, factor, scale = 2.0 ** np.array(powers)

    def run(units, factor, scale):
        return in_python(
            lambda x: factor * bowl(x / units),
            X0 * units,
            constraints=lambda x: scale * (3 - np.sum((x / units) ** 2)),
        )

    plain, other = run(1, 1, 1), run(np.array(units), factor, scale)
    assert plain.success
    assert other.success
    assert other.fun / factor == pytest.approx(plain.fun, rel=1e-9)
    assert other.nfev < 1.5 * plain.nfev


def test_an_answer_on_a_bound_lies_exactly_on_it_and_no_call_beyond():
    lower, upper = np.array([1, -1, -9.0]), np.array([9, -1, 9.0])
    result = in_python(bowl, bounds=scipy.optimize.Bounds(lower, upper))
    exact = scipy.optimize.minimize(bowl, X0, bounds=np.array([lower, upper]).T, tol=1e-14)
    assert result.success
    assert result.nfev < 100
    assert result.fun == pytest.approx(exact.fun, rel=1e-10)
    assert result.x[:2].tolist() == exact.x[:2].tolist() == [1, -1]
    assert ((lower <= result.trials.x) & (result.trials.x <= upper)).all()


def hs71(x):
    return gfoi.Evaluation(
        x[0] * x[3] * x[:3].sum() + x[2], constraints=25 - x.prod(), equalities=x @ x - 40
    )


def test_it_keeps_pace_with_sqp_on_hock_and_schittkowskis_problem_71():
    result = in_python(hs71, [1, 5, 5, 1], bounds=(1, 5))
    assert (result.status, result.maxcv) == (Status.CONVERGED, 0)
    assert result.fun == pytest.approx(17.0140173, rel=1e-7)
    assert result.nfev < 70


@pytest.mark.slow
def test_a_compiled_objective_with_constraints_takes_it_when_asked():
    def simulate(x, point):
        return gfoi.Evaluation(jnp.sum((x - point) ** 2), constraints=x @ x - 1)

    def nearest_in_disc(optimiser, point):
        return optimiser(simulate, jnp.array([0.3, 0.2]), (point,), surrogate=True, bounds=(-2, 2))

    points = jnp.array([[3.0, 4.0], [-5.0, 12.0], [0.1, -0.5]])
    nearest = [[0.6, 0.8], [-5 / 13, 12 / 13], [0.1, -0.5]]
    results = [nearest_in_disc(gfoi.minimize, point) for point in points]
    assert all(result.success for result in results)
    np.testing.assert_allclose([result.x for result in results], nearest, atol=2e-3)
    assert np.median([result.nfev for result in results]) < 80

    # `solve` has the evolution's model alone.
    solve = jax.jit(jax.vmap(lambda point: nearest_in_disc(gfoi.solve, point))).trace(points)
    found = solve.lower().compile()(points)
    assert found.success.all()
    np.testing.assert_allclose(found.x, nearest, atol=2e-3)
    for platform in ("cuda", "tpu"):
        assert "callback" not in solve.lower(lowering_platforms=(platform,)).as_text()


def test_thousands_of_constraints_take_memory_in_proportion():
    rows = np.random.default_rng(0).normal(size=(5_000, 3))
    below = scipy.optimize.LinearConstraint(rows, ub=1)
    exact = scipy.optimize.minimize(bowl, np.zeros(3), constraints=below, method="SLSQP", tol=1e-12)
    tracemalloc.start()
    try:
        result = in_python(bowl, np.zeros(3), constraints=lambda x: rows @ x - 1)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert result.success
    assert result.fun == pytest.approx(exact.fun, rel=1e-8)
    # One matrix that is square in the constraints would take 200 MB.
    assert peak < 50e6


def test_failing_calls_cost_little():
    result = out_of_order(gfoi.Minimizer(X0), bowl, num_pending=1, failing=0.1)
    assert result.success
    np.testing.assert_allclose(result.x, LEAST, atol=1e-5)
    assert result.nfev < 2 * in_python(bowl).nfev


def in_a_ball(x):
    return gfoi.Evaluation(bowl(x), constraints=x @ x - 1)


def test_pending_trials_fill_the_batch_and_are_learnt_from():
    result, alone = out_of_order(gfoi.Minimizer(X0), in_a_ball, num_pending=4), in_python(in_a_ball)
    assert result.success
    assert result.fun == pytest.approx(alone.fun, rel=1e-9)
    assert result.nfev < 4 * alone.nfev


def test_num_samples_makes_every_batch_whole():
    sizes = []

    def in_batches(fun, points):
        sizes.append(len(points := list(points)))
        return map(fun, points)

    result = in_python(in_a_ball, num_samples=8, workers=in_batches)
    assert result.success
    assert set(sizes) == {8}
    assert len(sizes) < in_python(in_a_ball).nfev / 2


def test_batches_of_a_plain_value_soon_go_to_the_evolution(x64):
    driver = Driver(rosen, X0, surrogate=True, num_samples=8)
    assert driver.run("trust region").stage == Stage.FAILED
    assert len(driver.points) < 50


def test_it_starts_from_a_better_point_that_was_added():
    cold = in_python(rosen, [-3, 3, -3])
    warm = in_python(rosen, [-3, 3, -3], trials=([[0.99, 1, 1.01]], [rosen([0.99, 1, 1.01])]))
    assert warm.success
    assert warm.nfev < cold.nfev / 2


def test_a_run_that_is_reopened_after_every_call_equals_an_unbroken_one(tmp_path):
    whole = in_python(hs71, [1, 5, 5, 1], bounds=(1, 5))
    for _ in range(whole.nfev + 1):
        with gfoi.Minimizer([1, 5, 5, 1], bounds=(1, 5), checkpoint=tmp_path / "run") as minimizer:
            resumed = in_order(minimizer, hs71, 1)
    assert_same(resumed, whole)


def test_rounds_start_it_again_elsewhere():
    def two_wells(x):
        return (x[0] ** 2 - 4) ** 2 + x[0] + (x[0] + 3 * x[1]) ** 2

    result = in_python(two_wells, [2, 1], bounds=(-3, 3), max_evals=600)
    assert result.x[0] == pytest.approx(np.roots([4, 0, -16, 1]).min(), abs=1e-6)
    assert len(result.minima) == 2


@pytest.mark.parametrize("seed", range(6))
def test_a_long_valley_that_lies_aslant_does_not_pass_for_a_bowl(seed):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(5, 5)))[0]

    def valley(x):
        along, *across = x @ turn
        return 1 + 1e-5 * (along / 30 - 1) ** 2 + (np.cosh(across) - 1) @ np.logspace(1, 3, 4)

    result = in_python(valley, rng.normal(size=5))
    assert result.success
    assert result.fun < 1 + 1e-9
