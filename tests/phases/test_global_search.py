"""The Bayesian search and the multistart, through `Minimizer` and `minimize`."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import gfoi_jax as gfoi
from gfoi_jax.phases.global_search.cube import Cube
from gfoi_jax.phases.state import Scope

BOX = {"bounds": (-5, 5), "jit": False}
CENTRE = np.array([1.5, -2.5, 0.5])


def bowl(x):
    return np.sum((x - CENTRE[: len(x)]) ** 2)


def two_wells(x):
    """The deeper well lies at (3, 3), far from the one about the start."""
    return -np.exp(-np.sum((x + 3) ** 2) / 4) - 2 * np.exp(-np.sum((x - 3) ** 2) / 4)


def driven(minimizer, fun, num_pending=1):
    """Run it to its end, and give the phase of each trial."""
    phases = []
    while not minimizer.done:
        while len(minimizer.pending) < num_pending and (trial := minimizer.ask()) is not None:
            phases.append(minimizer._study.pending[trial.id].origin.phase)
        for trial in minimizer.pending[:1]:
            minimizer.tell(trial, fun(trial.x))
    return phases


@pytest.mark.parametrize(
    ("options", "scope"),
    [
        ({}, Scope.BAYESIAN),
        ({"max_evals": 500, "noisy": "independent"}, Scope.BAYESIAN),
        ({"sigma": 2}, Scope.BAYESIAN),
        ({"max_evals": 501}, Scope.MULTISTART),
        ({"max_evals": None, "target": 0}, Scope.MULTISTART),
        ({"num_steps": 5}, Scope.MULTISTART),
        ({"equalities": np.sum}, Scope.MULTISTART),
        ({"max_evals": None}, Scope.LOCAL),
        ({"bounds": (-5, None)}, Scope.LOCAL),
        ({"bounds": (-1e6, 1e6)}, Scope.LOCAL),
        ({"sigma": 0.1}, Scope.LOCAL),
        ({"surrogate": False}, Scope.LOCAL),
        ({"num_restarts": 2}, Scope.LOCAL),
        ({"family": gfoi.Gaussian(), "max_evals": 200}, Scope.LOCAL),
    ],
)
def test_the_rule(options, scope):
    minimizer = gfoi.Minimizer([1, 2], **{"bounds": (-5, 5), "max_evals": 60} | options)
    assert minimizer._study.options.scope == scope


@pytest.mark.parametrize(("size", "options"), [(40, {}), (2, {"noisy": True})])
def test_a_small_budget_keeps_the_quadratic_model_that_was_asked_for(size, options):
    options = options | {"bounds": (-5, 5), "max_evals": 300, "surrogate": True}
    plan = gfoi.Minimizer(np.ones(size), **options)._study.options
    assert (plan.scope, plan.has_surrogate) == (Scope.BAYESIAN, True)


def test_the_papers_families_take_part_only_if_asked_to_or_with_no_room_for_a_step():
    def scope(**options):
        return gfoi.Minimizer(
            np.full(8, 0.5), family=gfoi.Bernoulli(), **options
        )._study.options.scope

    assert scope(max_evals=200) == Scope.LOCAL
    assert scope(max_evals=200, surrogate=True) == scope(max_evals=60) == Scope.BAYESIAN


def test_the_cube_gives_each_integer_the_same_room_and_loses_nothing():
    kinds = {"integrality": [True, False, False], "log_scale": [False, True, False]}
    run = gfoi.Minimizer([2, 1, 7], bounds=([1, 1e-3, 7], [3, 10, 7]), **kinds)._study.run
    cube = Cube(run.options.stepper.family, run.searches[0].step.params)
    vectors = np.tile((np.arange(12)[:, None] + 0.5) / 12, 3)
    x = cube.points(vectors)
    np.testing.assert_allclose(
        x.T, [np.repeat([1, 2, 3], 4), 1e-3 * 1e4 ** vectors[:, 1], [7] * 12]
    )
    np.testing.assert_allclose(cube.vectors(x), cube.snapped(vectors), atol=1e-12)


@pytest.mark.parametrize("units", [1, 1e-9])
def test_sixty_calls_start_at_x0_and_verify_the_global_minimum(units):
    def fun(x):
        return two_wells(x / units) / units

    x0 = np.array([-3, -2.5]) * units
    minimizer = gfoi.Minimizer(x0, bounds=(-5 * units, 5 * units), max_evals=60)
    phases, result = driven(minimizer, fun), minimizer.result()
    assert [name for name, _ in itertools.groupby(phases)][:2] == [
        "bayesian search",
        "trust region",
    ]
    assert (result.trials.x[0] == x0).all()
    assert (result.success, result.nfev) == (True, 60)
    np.testing.assert_allclose(result.x / units, 3, atol=1e-5)
    same = gfoi.minimize(fun, x0, bounds=(-5 * units, 5 * units), max_evals=60, jit=False)
    np.testing.assert_array_equal(same.trials.x, result.trials.x)


def test_a_budget_that_ends_before_verification_is_no_success():
    result = gfoi.minimize(bowl, [0, 0, 0], max_evals=13, **BOX)
    assert (result.status, result.success, result.nfev) == (gfoi.Status.BUDGET, False, 13)
    assert result.fun == result.trials.value.min() == result.history.min_value.min()


def test_integers_log_scales_and_choices_together():
    def loss(p):
        depth, rate = p["numbers"]
        return (depth - 6) ** 2 / 9 + np.log10(rate / 3e-3) ** 2 + [1, 2, 0, 1][p["kind"]]

    result = gfoi.minimize(
        loss,
        {"numbers": [2, 0.1], "kind": np.full(4, 1 / 4)},
        family=gfoi.Product({"numbers": gfoi.AdaptiveGaussian(), "kind": gfoi.Categorical()}),
        bounds=({"numbers": [1, 1e-6]}, {"numbers": [10, 1]}),
        integrality={"numbers": [True, False]},
        log_scale={"numbers": [False, True]},
        max_evals=50,
        jit=False,
    )
    assert (result.x["kind"], result.x["numbers"][0], result.nfev) == (2, 6, 50)
    assert result.x["numbers"][1] == pytest.approx(3e-3, rel=0.1)


def test_choices_alone_are_found_with_no_repeat():
    wanted, options = np.array([3, 0, 2, 4]), {"family": gfoi.Categorical(), "jit": False}
    result = gfoi.minimize(
        lambda x: np.sum(x != wanted), np.full((4, 5), 0.2), max_evals=50, **options
    )
    assert result.fun == 0
    assert len(np.unique(result.trials.x, axis=0)) == 50


def test_a_domain_smaller_than_the_budget_is_searched_to_its_end():
    result = gfoi.minimize(bowl, [0], bounds=(-3, 1), integrality=True, max_evals=40, jit=False)
    assert (result.success, result.x[0]) == (True, 1)
    assert result.nfev <= 5 + 3


def test_a_constraint_that_x0_breaks():
    def simulate(x):
        return gfoi.Evaluation(x.sum(), constraints=[bowl(x) - 1])

    result = gfoi.minimize(simulate, [-4, 4], max_evals=70, **BOX)
    assert result.success
    np.testing.assert_allclose(result.x, CENTRE[:2] - 0.5**0.5, atol=1e-5)


def test_failures_and_huge_values_do_not_hide_the_minimum():
    def fun(x):
        return np.nan if x[0] < 0 else 1e30 if x[1] > 0 else bowl(x)

    assert gfoi.minimize(fun, [-2, 2], max_evals=70, **BOX).fun < 1e-10


@pytest.mark.parametrize(("value", "status"), [(1.0, "FLAT"), (np.nan, "NO_VALID_VALUE")])
def test_a_loss_that_says_nothing_is_searched_all_over(value, status):
    result = gfoi.minimize(lambda x: value, [1, 1], max_evals=40, **BOX)
    assert (result.status.name, result.success) == (status, False)
    assert len({*map(tuple, np.floor(result.trials.x / (10 / 3) + 0.5).clip(-1, 1))}) == 9


def test_pending_trials_keep_apart_and_still_find_the_minimum():
    minimizer = gfoi.Minimizer([-3, -3], bounds=(-5, 5), max_evals=60)
    for _ in range(8):
        minimizer.tell(trial := minimizer.ask(), two_wells(trial.x))
    assert pdist([minimizer.ask().x for _ in range(4)]).min() > 0.1
    driven(minimizer, two_wells, num_pending=4)
    assert minimizer.result().nfev == 60
    np.testing.assert_allclose(minimizer.result().x, 3, atol=0.01)


def test_whole_batches_for_a_vectorized_objective():
    sizes = []

    def fun(x):
        sizes.append(len(x))
        return np.array([*map(two_wells, x)])

    result = gfoi.minimize(fun, [-3, -3], vectorized=True, num_samples=4, max_evals=62, **BOX)
    assert sizes == [4] * 15
    assert result.fun < -1.99


def test_earlier_trials_are_used_and_their_rounding_is_not_taken_for_noise():
    x = np.random.default_rng(0).uniform(-5, 5, (30, 3))
    trials = x, [round(bowl(row), 2) for row in x]
    result = gfoi.minimize(bowl, x[0], trials=trials, max_evals=8, **BOX)
    assert result.fun < min(trials[1]) / 10
    assert result.fun_stderr == 0
    assert not (result.trials.x[30:] == x[0]).all(axis=1).any()


@pytest.mark.parametrize(
    ("noisy", "max_evals"), [("independent", 40), (True, 40), (True, 200), (False, 150)]
)
def test_a_noisy_answer_is_near_and_has_an_honest_value(noisy, max_evals, recwarn):
    rng = np.random.default_rng(1)
    result = gfoi.minimize(
        lambda x, *key: bowl(x) + rng.normal() / 2, [-4, 4], noisy=noisy, max_evals=max_evals, **BOX
    )
    assert bowl(result.x) < 0.25
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_stderr < 2
    assert result.nfev == max_evals
    assert len(recwarn) == (not noisy)


@pytest.mark.parametrize("num_pending", [1, 4, 8])
def test_undeclared_noise_is_found_in_time_to_value_the_answer(num_pending):
    rng = np.random.default_rng(0)
    minimizer = gfoi.Minimizer([0, 0, 0], bounds=(-5, 5), integrality=True, max_evals=30)
    with pytest.warns(UserWarning, match="noisy"):
        phases = driven(minimizer, lambda x: bowl(x) + rng.normal(), num_pending)
    assert phases[-4:] == ["final draws"] * 4
    assert len(phases) == 30


@pytest.mark.parametrize("size", [4, 8])
def test_undeclared_noise_is_found_if_trials_run_in_rounds(size):
    rng, minimizer = (
        np.random.default_rng(0),
        gfoi.Minimizer([1, 1, 1], bounds=(-5, 5), max_evals=40),
    )

    def run():
        while trials := list(itertools.islice(iter(minimizer.ask, None), size)):
            for trial in trials:
                minimizer.tell(trial, bowl(trial.x) + rng.normal())

    with pytest.warns(UserWarning, match="noisy"):
        run()
    result = minimizer.result()
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_stderr < 6
    assert result.nfev == 40


@pytest.mark.parametrize("max_evals", [1, 2, 3])
def test_a_few_calls_do_not_make_a_loss_flat(max_evals):
    result = gfoi.minimize(bowl, [1, 1], max_evals=max_evals, **BOX)
    assert (result.status, result.nfev) == (gfoi.Status.BUDGET, max_evals)


def test_a_float32_start_does_not_make_the_trust_region_repeat_itself():
    result = gfoi.minimize(lambda x: bowl(x - 0.3), np.ones(2, "f4"), max_evals=150, **BOX)
    assert len(np.unique(result.trials.x, axis=0)) > 100
    assert result.fun < 1e-10


def test_a_constraint_of_minus_infinity_holds():
    def simulate(x):
        return gfoi.Evaluation(bowl(x), constraints=[-np.inf, x[0] - 4])

    assert gfoi.minimize(simulate, [1, 1], max_evals=40, **BOX).fun < 1e-2


def test_one_lucky_draw_does_not_meet_a_target():
    draws = itertools.chain([-1.0], np.random.default_rng(0).uniform(1, 2, 40))
    with pytest.warns(UserWarning, match="noisy"):
        result = gfoi.minimize(lambda x: next(draws), [1, 1], target=0, max_evals=30, **BOX)
    assert not result.success


def test_reopening_after_every_trial_changes_nothing(tmp_path):
    options = {"bounds": (-5, 5), "max_evals": 45}
    driven(unbroken := gfoi.Minimizer([-3, -3], **options), two_wells, num_pending=2)
    for _ in range(45):
        with gfoi.Minimizer([-3, -3], **options, checkpoint=tmp_path / "lab") as minimizer:
            while len(minimizer.pending) < 2 and minimizer.ask() is not None:
                pass
            minimizer.tell(trial := minimizer.pending[0], two_wells(trial.x))
    np.testing.assert_array_equal(minimizer.result().trials.x, unbroken.result().trials.x)


@pytest.mark.parametrize("budgets", [(15, 80), (15, 600), (600, 500), (None, 200)])
def test_a_checkpoint_goes_on_under_a_budget_of_another_scope(budgets, tmp_path):
    options = {"bounds": (-5, 5), "checkpoint": tmp_path / "lab"}
    with gfoi.Minimizer([-3, -3], max_evals=budgets[0], **options) as minimizer:
        for _ in range(15):
            minimizer.tell(trial := minimizer.ask(), two_wells(trial.x))
    result = gfoi.minimize(two_wells, [-3, -3], max_evals=budgets[1], jit=False, **options)
    assert result.success
    np.testing.assert_allclose(result.x, 3, atol=1e-5)


@pytest.mark.parametrize(("jit", "max_evals"), [(False, 120), (False, 900), (True, 2_000)])
def test_a_finished_local_run_goes_on_globally_once_it_gets_a_budget(jit, max_evals, tmp_path):
    def fun(x):
        xp = x.__array_namespace__()
        return xp.minimum(xp.sum((x + 3) ** 2), xp.sum((x - 3) ** 2) - 5)

    options = {"bounds": (-5, 5), "checkpoint": tmp_path / "lab"}
    first = gfoi.minimize(fun, [-4, -4], jit=jit, num_steps=100 if jit else None, **options)
    assert first.fun > -1
    with gfoi.Minimizer([-4, -4], max_evals=max_evals, target=-4.9, **options) as minimizer:
        assert (minimizer._study.run.searches[0].survey.size > 0) != jit
        driven(minimizer, fun)
    assert minimizer.result().success


def test_later_rounds_find_all_of_himmelblaus_minima():
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    published = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    result = gfoi.minimize(himmelblau, [1, 1], max_evals=1_000, **BOX)
    np.testing.assert_allclose(sorted(result.minima.x.tolist()), published, atol=1e-5)
