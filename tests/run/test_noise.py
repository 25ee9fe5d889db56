"""Noisy objectives, declared or not: their mean is minimised, and the verdict can be trusted."""

import functools
import pickle
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.helpers import assert_same, compilations, in_order, out_of_order

pytestmark = pytest.mark.filterwarnings("ignore:The objective is noisy")
FOUND = functools.partial(pytest.warns, UserWarning, match="The objective is noisy")
X0 = np.zeros(3)


def bowl(x):
    return ((x - 1) ** 2).sum()


def noisy(mean, deviation=0.1, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: mean(x) + deviation * rng.normal()


def generator_of(key):
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def run(fun, x0=X0, **options):
    return gfoi.minimize(fun, x0, jit=False, **options)


def typical(regrets):
    return np.exp(np.mean(np.log(regrets)))


# Detection.


@pytest.mark.parametrize("share", [1e-5, 1e-3])
@pytest.mark.parametrize("jit", [False, None])
def test_undeclared_noise_is_found_said_once_and_handled(share, jit):
    def regret(x):
        return 1e4 * (x[0] - x[1]) ** 2 + 1e-2 * (x[0] + x[1] - 20) ** 2

    rng = np.random.default_rng(2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = gfoi.minimize(
            lambda x: (100 + regret(x)) * (1 + share * rng.normal()), [1, 1], jit=jit
        )
    assert sum("objective is noisy" in str(warning.message) for warning in caught) == 1
    assert (result.status, result.success) == (Status.CONVERGED, True)
    assert "noisy" in result.message
    assert regret(result.x) < 100 * share / 10
    assert result.fun_stderr == pytest.approx(100 * share / np.sqrt(32), rel=0.5)


def test_counts_of_shots_are_found_through_scipy():
    angles, rng = np.array([0.4, -1.1, 2.0]), np.random.default_rng(0)

    def energy(x):
        return np.sum(rng.binomial(200, (1 + 0.8 * np.cos(x - angles)) / 2) / 100 - 1)

    with FOUND():
        result = optimize.minimize(energy, np.ones(3), method=gfoi.scipy_method)
    mean = 0.8 * np.cos(result.x - angles).sum()
    assert result.success
    assert mean < -2.39
    assert abs(result.fun - mean) < 4 * result.fun_stderr


@pytest.mark.parametrize("options", [{}, {"sigma": 0.5}, {"integrality": True}])
def test_noise_that_begins_only_near_the_answer_is_found(options):
    rng = np.random.default_rng(0)
    with FOUND():
        result = run(lambda x: bowl(x) + (bowl(x) < 1.5) * rng.normal() / 10, X0 - 3, **options)
    assert result.success
    assert bowl(result.x) < 0.02


def test_noise_in_a_constraint_alone_is_found():
    rng = np.random.default_rng(0)

    def simulate(x):
        return gfoi.Evaluation(bowl(x), constraints=x.sum() - 1.5 + 0.1 * rng.normal())

    with FOUND():
        result = run(simulate, max_evals=1_500)
    assert (result.success, result.maxcv) == (True, 0)
    assert 1.45 < result.x.sum() < 1.505
    np.testing.assert_allclose(result.x, 0.5, atol=0.03)


def test_declaring_the_noise_gives_the_same_run_with_no_warning():
    found = run(noisy(bowl), max_evals=400)
    with warnings.catch_warnings(), compilations() as names:
        warnings.simplefilter("error")
        declared = gfoi.minimize(noisy(bowl), X0, noisy="independent", max_evals=400)
    assert names == []
    np.testing.assert_array_equal(declared.trials.x, found.trials.x)


def test_a_deterministic_run_has_no_error_bar_and_failures_and_rounding_are_no_noise():
    rng = np.random.default_rng(0)

    def flaky(x):
        return np.nan if rng.random() < 0.1 else (1 + bowl(x)) * (1 + 1e-15 * rng.normal())

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = run(flaky)
    assert (result.fun_stderr, result.success) == (0, True)


def test_a_product_finds_noise_too_and_claims_no_success():
    family = gfoi.Product({"w": gfoi.AdaptiveGaussian(), "on": gfoi.Bernoulli()})
    fun = noisy(lambda x: bowl(x["w"]) + x["on"].sum())
    with FOUND():
        result = run(fun, {"w": X0, "on": np.full(2, 0.5)}, family=family, max_evals=400)
    assert (result.status, result.success) == (Status.BUDGET, False)
    assert abs(result.fun - bowl(result.x["w"]) - result.x["on"].sum()) < 4 * result.fun_stderr


@pytest.mark.parametrize("max_evals", [6, 7, 12, 20])
def test_noise_found_on_a_tiny_budget_keeps_to_it(max_evals):
    # The trust region repeats a point only once a few of its steps have failed.
    result = run(noisy(bowl), max_evals=max_evals, surrogate=max_evals > 7)
    assert len(result.trials.value) == result.nfev <= max_evals
    assert (result.status, result.success) == (Status.BUDGET, False)
    assert result.fun_stderr > 0


@pytest.mark.parametrize("size", [1e-9, 1e-6])
@pytest.mark.parametrize("surrogate", [True, False])
def test_tiny_repeatable_noise_is_a_success_at_its_level(size, surrogate):
    def fun(x):
        return optimize.rosen(x) + size * (zlib.crc32(x.tobytes()) / 2**31 - 1)

    result = run(fun, [-1.2, 1], surrogate=surrogate)
    assert result.success
    assert "level of the noise" in result.message
    assert optimize.rosen(result.x) < 10 * size


# The search.


def test_ten_times_the_budget_gives_a_fifth_of_the_regret_or_less():
    few, many = (
        typical([bowl(run(noisy(bowl, seed=n), key=n, max_evals=budget).x) for n in range(5)])
        for budget in (300, 3_000)
    )
    assert many < few / 5
    # Least squares on all the draws, at a distance of 1 along each axis, would leave about this.
    assert many < 10 * 3 * 0.1**2 / (4 * 3_000)


@pytest.mark.slow
def test_a_large_signal_is_followed_at_the_deterministic_pace():
    def calls_to_1e_6(deviation, key):
        result = run(noisy(optimize.rosen, deviation), key=key, max_evals=1_000)
        values = np.array([optimize.rosen(x) for x in result.trials.x])
        assert values.min() < 1e-6
        return np.argmax(values < 1e-6)

    plain, amid_noise = (np.median([calls_to_1e_6(s, n) for n in range(5)]) for s in (0, 1e-9))
    assert amid_noise < 1.4 * plain


@pytest.mark.parametrize("size", [2, 10])
def test_the_search_stays_in_a_well(size):
    def well(x):
        return -np.exp(-3 / size * np.sum((x - 1.4) ** 2))

    for seed in range(4):
        result = run(noisy(well, 0.05, seed), np.ones(size), key=seed, max_evals=150 * size)
        assert well(result.x) < -0.97  # It is −0.62 at the start.


def test_skewed_noise_that_grows_with_x_does_not_move_the_answer():
    """The median is bowl(x) − 0.31·exp(x/2), which falls without limit."""
    for seed in range(4):
        rng = np.random.default_rng(seed)

        def fun(x, rng=rng):
            return bowl(x) + np.exp(x[0] / 2) * (rng.exponential() - 1)

        np.testing.assert_allclose(run(fun, [0, 0], key=seed, max_evals=3_000).x, 1, atol=0.15)


def test_rare_large_costs_count():
    """With no other noise. A cost of 20 comes with a chance of x/20, so the mean is least at ½."""
    rng = np.random.default_rng(0)

    def fun(x):
        return (x - 1) ** 2 + 20 * (rng.random() < x / 20)

    result = run(fun, 1.5, bounds=(0, 2), noisy="independent", max_evals=10_000)
    assert abs(result.x - 0.5) < 0.15


def test_units_do_not_matter():
    units = np.array([2.0**30, 2.0**-30, 1])
    result = run(noisy(lambda x: 1e-20 * bowl(x / units), 1e-22), 3 * units, max_evals=600)
    assert result.success
    assert bowl(result.x / units) < 1e-3


def test_many_coordinates():
    result = run(noisy(bowl, 1.0), np.zeros(220), bounds=(-5, 5), max_evals=6_000)
    assert bowl(result.x) < 220 / 50


DOMAINS = {
    "a bound": ({"bounds": (-1, np.array([0.5, 3, 3]))}, [0.5, 1, 1]),
    "a fixed coordinate": ({"bounds": (np.array([0, -3, -3]), np.array([0, 3, 3]))}, [0, 1, 1]),
    "a ball": ({"constraints": lambda x: x @ x - 0.75}, [0.5] * 3),
    "an equality": ({"equalities": lambda x: x @ x - 0.75}, [0.5] * 3),
    "an integer": ({"integrality": np.array([True, False, False])}, [1, 1, 1]),
    "integers in a sum": (
        {"integrality": True, "constraints": lambda x: x[0] + x[1] - 0.5 + (x[0] - x[1]) ** 2},
        [0, 0, 1],
    ),
    "restarts": ({"num_restarts": 2}, [1, 1, 1]),
    "a vectorized function": ({"vectorized": True}, [1, 1, 1]),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_the_mean_is_minimised_within(name):
    (options, least), rng = DOMAINS[name], np.random.default_rng(1)

    def fun(x):
        return ((x - 1) ** 2).sum(axis=-1) + 0.1 * rng.normal(size=x.shape[:-1])

    result = run(fun, max_evals=1_200, **options)
    assert (result.success, result.maxcv) == (True, 0)
    assert result.nfev <= 1_200
    np.testing.assert_allclose(result.x, least, atol=0.03)


def test_calls_that_fail_at_random_or_beyond_a_wall():
    rng, fun = np.random.default_rng(0), noisy(bowl)
    flaky = run(lambda x: np.nan if rng.random() < 0.3 else fun(x), max_evals=1_000)
    assert flaky.success
    assert bowl(flaky.x) < 1e-3
    walled = run(lambda x: np.nan if x[0] > 0.8 else fun(x), max_evals=1_000)
    assert walled.x[0] <= 0.8
    assert bowl(walled.x) < 0.1


# The verdict.


@pytest.mark.parametrize("options", [{}, {"max_evals": 500}])
def test_nothing_but_noise_is_no_success(options):
    for seed in range(3):
        result = run(noisy(lambda x: 0, 1.0, seed), [1, 1], key=seed, **options)
        assert (result.status, result.success) == (Status.FLAT, False)
        assert result.nfev < 5_000


def test_the_side_of_a_narrow_valley_is_not_taken_for_a_minimum():
    """At the start the floor lies 32 deviations above its end, and is all but level."""

    def regret(x):
        return 1e4 * (x[0] - x[1]) ** 2 + 1e-2 * (x[0] + x[1] - 20) ** 2

    for seed in range(8):
        result = run(noisy(regret, seed=seed), [1, 1], key=seed, surrogate=False)
        assert result.success
        assert regret(result.x) < 0.1


def test_a_spent_budget_is_no_success():
    result = run(noisy(optimize.rosen, 1e-6), np.full(6, -1.0), noisy="independent", max_evals=200)
    assert (result.status, result.success) == (Status.BUDGET, False)


@pytest.mark.slow
def test_with_no_budget_it_ends_well_under_the_noise_and_its_error_bars_cover():
    results = [run(noisy(bowl, seed=n), key=n) for n in range(24)]
    regrets = np.array([bowl(result.x) for result in results])
    assert all(result.success and result.nfev < 2_000 for result in results)
    assert regrets.mean() < 0.1 / 100
    errors = np.array([(r.fun - bowl(r.x)) / r.fun_stderr for r in results])
    assert abs(errors.mean()) < 3 / np.sqrt(24)
    assert 0.6 < errors.std() < 1.5


def test_a_target_is_met_in_the_mean_and_not_by_a_lucky_draw():
    met = run(noisy(bowl), target=0.3)
    assert met.status == Status.TARGET
    assert bowl(met.x) < 0.3
    missed = run(noisy(bowl), target=-0.15)
    assert missed.trials.value.min() < -0.15
    assert not missed.success


def test_a_few_lucky_final_draws_do_not_meet_a_target_under_the_minimum():
    results = [run(noisy(bowl, 1.0, n), X0, key=n, target=-0.1, max_evals=120) for n in range(30)]
    assert any(result.fun < -0.1 for result in results)
    assert not any(result.success for result in results)


def test_a_budget_that_ends_before_any_fit_keeps_the_best_point():
    result = out_of_order(gfoi.Minimizer([3, 3], max_evals=250), noisy(bowl), 40)
    assert bowl(result.x) < 8 / 4


# Keys, workers and checkpoints.


def test_a_function_that_takes_no_key_is_told_how_to_declare_its_noise():
    with pytest.raises(TypeError, match='noisy="independent"'):
        gfoi.minimize(noisy(bowl), X0, noisy=True)


@pytest.mark.parametrize("entry", [gfoi.solve, functools.partial(gfoi.minimize, jit=True)])
def test_a_trace_cannot_draw_by_itself(entry):
    with pytest.raises(ValueError, match="drawn once"):
        entry(noisy(bowl), X0, noisy="independent")


def test_a_shared_key_that_cancels_the_noise_gives_many_digits():
    result = run(lambda x, key: bowl(x) + generator_of(key).normal(), noisy=True)
    assert result.success
    assert bowl(result.x) < 1e-12


@pytest.mark.slow
def test_a_shared_key_that_cancels_nothing_is_no_worse_than_independent_draws():
    """Gillespie's simulation of births and deaths, whose mean at time 1 has a closed form."""

    def mean_count(rates):
        return rates[0] / rates[1] * -np.expm1(-rates[1])

    def loss(count, rates):
        return -count + rates[0] ** 2 / 60 + 4 * (rates[1] - 2) ** 2

    def simulate(rates, rng):
        time, count = 0.0, 0
        while (time := time + rng.exponential() / (total := rates[0] + count * rates[1])) < 1:
            count += 1 if rng.random() * total < rates[0] else -1
        return loss(count, rates)

    bounds, x0 = optimize.Bounds([1, 0.2], [60, 6]), np.array([35.0, 4.0])
    least = optimize.minimize(lambda x: loss(mean_count(x), x), x0, bounds=bounds).fun

    def regret(seed, shares):
        rng = np.random.default_rng(seed)
        fun = (lambda x, k: simulate(x, generator_of(k))) if shares else lambda x: simulate(x, rng)
        x = run(fun, x0, key=seed, bounds=bounds, noisy=shares or "independent", max_evals=400).x
        return loss(mean_count(x), x) - least

    shared, independent = (typical([regret(n, s) for n in range(12)]) for s in (True, False))
    # The ratio of two such means has a standard error of about 60%.
    assert shared < 2.5 * independent
    assert shared < (loss(mean_count(x0), x0) - least) / 50


@pytest.mark.slow
def test_a_generator_that_workers_would_copy_gets_a_warning():
    with pytest.warns(UserWarning, match="random generator"):
        gfoi.minimize(noisy(bowl), X0, noisy="independent", workers=2, num_steps=1)
    with ThreadPoolExecutor(2) as threads:  # They share the generator, and so need no warning.
        assert gfoi.minimize(noisy(bowl), X0, workers=threads, asynchronous=True).success


def test_late_values_are_not_wasted():
    def regret(seed, num_pending):
        minimizer = gfoi.Minimizer(X0, key=seed, max_evals=2_000)
        result = out_of_order(minimizer, noisy(bowl, seed=seed), num_pending)
        assert result.success
        assert result.nfev <= 2_000
        return bowl(result.x)

    assert typical([regret(n, 24) for n in range(4)]) < 10 * 3 * 0.1**2 / (4 * 2_000)


@pytest.mark.parametrize("mean", [bowl, lambda x: bowl(x) - np.cos(5 * x).sum()])
def test_a_run_that_found_noise_resumes_exactly(mean, tmp_path):
    whole = in_order(gfoi.Minimizer(X0, max_evals=900), noisy(mean, 0.02))
    fun = noisy(mean, 0.02)
    with FOUND() as caught:
        for count in (2, 7, *[73] * 13):
            with gfoi.Minimizer(X0, max_evals=900, checkpoint=tmp_path / "run") as minimizer:
                # The last 40 calls go together, since a reopened run repeats its final draws.
                resumed = in_order(minimizer, fun, count + 60 * (minimizer.result().nfev > 760))
            if minimizer.done:
                break
    assert len(caught) == 1
    assert_same(resumed, whole)


def test_noise_that_was_found_may_be_declared_on_resuming(tmp_path):
    fun, path = noisy(bowl), tmp_path / "run"
    first = run(fun, max_evals=200, checkpoint=path)
    second = run(fun, max_evals=600, checkpoint=path, noisy="independent")
    third = run(fun, max_evals=900, checkpoint=path)
    np.testing.assert_array_equal(third.trials.x[:150], first.trials.x[:150])
    assert (second.success, third.success) == (True, True)


@pytest.mark.slow
def test_solve_takes_the_same_search_under_vmap():
    def fun(x, key, least):
        # Noise that the key does not cancel, since it depends on every bit of x.
        bits = jax.lax.bitcast_convert_type(x, jnp.uint32).sum()
        return bowl(x - least) + 0.1 * jax.random.normal(jax.random.fold_in(key, bits))

    def fit(key, least):
        return gfoi.solve(fun, jnp.zeros(2), (least,), key=key, noisy=True)

    shifts = jnp.linspace(-2, 2, 8)
    fits = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(1), 8), shifts)
    regrets = jax.vmap(bowl)(fits.x - shifts[:, None])
    assert fits.success.all()
    assert regrets.mean() < 0.1 / 100
    assert (abs(fits.fun - regrets) < 4 * fits.fun_stderr).all()
    np.testing.assert_allclose(fits.fun_stderr, 0.1 / np.sqrt(32), rtol=0.5)
    for copy in (jax.device_get(fits), pickle.loads(pickle.dumps(fits))):
        np.testing.assert_array_equal(copy.fun_stderr, fits.fun_stderr)
