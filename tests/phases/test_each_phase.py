"""Each phase alone, against losses whose answers are known in closed form."""

import numpy as np
import pytest
from scipy.stats import special_ortho_group

import gfoi_jax as gfoi
from gfoi_jax import Status
from tests.phases.driving import Driver

pytestmark = pytest.mark.usefixtures("x64")
LEAST = np.array([0.5, 1.0, -0.5, 0.25])
TURN = special_ortho_group.rvs(4, random_state=0)


def bowl(x):
    return 1 + np.sum((x - LEAST) ** 2)


def rastrigin(x):
    return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)))


def test_scale_estimation_makes_a_parabola_equally_steep_along_every_axis():
    widths = np.array([1e-9, 1, 3e5, 1e12])
    driver = Driver(lambda x: np.sum((x / widths - 1) ** 2), np.zeros(4))
    assert (driver.is_due("scale estimation"), driver.is_due("evolution")) == (True, False)
    driver.run("scale estimation")
    # The method puts a scale at half the way to the minimum, to within a factor of four.
    assert np.abs(np.log2(driver.search.scales.first / (widths / 2))).max() <= 2
    np.testing.assert_allclose(driver.search.step.params.stds, driver.search.scales.first)
    assert (driver.is_due("scale estimation"), driver.is_due("evolution")) == (False, True)


def test_scale_estimation_with_a_sigma_is_one_batch_that_begins_at_x0():
    driver = Driver(bowl, np.ones(4), sigma=0.3, num_samples=10)
    driver.run("scale estimation")
    assert (len(driver.points), driver.points[0].tolist()) == (10, [1] * 4)
    np.testing.assert_array_equal(driver.search.scales.first, 0.3)


def test_evolution_is_the_step_of_search_until_it_converges():
    driver = Driver(bowl, np.zeros(4), family=gfoi.Gaussian(), num_samples=8)
    driver.run("evolution")
    search, key = gfoi.Search(bowl, num_samples=8), np.array([2, 3], np.uint32)
    state, _ = search.run(search.init(np.zeros(4)), key, int(driver.search.step.count))
    np.testing.assert_allclose(driver.search.step.mean, state.mean, atol=1e-9)
    assert driver.search.archive.best.value == pytest.approx(float(state.best_value), abs=1e-12)
    assert driver.search.termination.status == Status.STALLED


@pytest.mark.parametrize("surrogate", [False, True])
def test_evolution_finds_a_bowl_and_archives_only_real_values(surrogate):
    driver = Driver(bowl, np.zeros(4), surrogate, sigma=1.0)
    driver.run("scale estimation")
    driver.run("evolution")
    best = driver.search.archive.best
    assert best.value == bowl(best.x) == min(map(bowl, driver.points))
    np.testing.assert_allclose(best.x, LEAST, atol=1e-6)
    assert driver.is_due("verification")


@pytest.mark.parametrize("offset", [0, 0.1])
def test_verification_confirms_a_minimum_and_no_other_point(offset):
    driver = Driver(bowl, np.zeros(4))
    driver.settle_at(LEAST + offset)
    assert not driver.run("verification").findings.is_kinked
    driver.run("evolution")
    assert driver.search.verified.status == (Status.RUNNING if offset else Status.CONVERGED)
    assert driver.is_due("verification") == bool(offset)


@pytest.mark.parametrize(
    ("fun", "is_kinked", "is_coarse"),
    [
        (lambda x: 1 + np.abs((x - LEAST) @ TURN).sum(), True, False),
        (lambda x: 1e13 + bowl(x), False, True),
    ],
)
def test_verification_notices_a_kink_and_floats_that_are_too_coarse(fun, is_kinked, is_coarse):
    driver = Driver(fun, np.zeros(4))
    driver.settle_at(LEAST)
    findings = driver.run("verification").findings
    assert (findings.is_kinked, findings.is_coarse) == (is_kinked, is_coarse)


def test_scale_estimation_finds_a_slope_between_a_flat_step_and_a_wall():
    """The constant hides the change at the first two steps, and the third has no valid value."""

    def loss(x):
        return 1e12 + abs(x[0] - 1) + abs(x[1] - 1) if abs(x[0]) < 2 else np.nan

    driver = Driver(loss, np.array([1e-5, 0.5]))
    assert 0.01 < driver.run("scale estimation").scales[0] < 4


@pytest.mark.parametrize("sigma", [1e10, 1e20, 1e30])
def test_verification_keeps_its_digits_beside_a_bound_whatever_the_sigma(sigma):
    """A run as wide as `sigma` would lose them in the bound's fold."""

    def ridge(x):
        return np.abs((x - LEAST) @ TURN).sum()

    driver = Driver(ridge, np.zeros(4), sigma=sigma, bounds=(None, LEAST + 1))
    driver.settle_at(LEAST + 1e-6 * TURN[:, 0])
    assert driver.run("verification").findings.is_kinked
    driver.run("evolution")
    assert driver.search.archive.best.value < 1e-9


@pytest.mark.parametrize(
    ("tail", "status"),
    [
        (lambda t: np.exp(-t), Status.UNBOUNDED),
        (lambda t: 1 + np.exp(-t), Status.UNBOUNDED),
        (lambda t: max(0, 30 - t), Status.CONVERGED),
        (lambda t: 1 + max(0, 30 - t) ** 2, Status.CONVERGED),
        (lambda t: np.ceil(100 * np.exp(-t) - 1), Status.CONVERGED),
        (lambda t: np.exp(-t) + (t > 2_000), Status.CONVERGED),
    ],
    ids=["to zero", "to one", "hinge", "squared hinge", "staircase", "wall"],
)
def test_the_asymptote_test_tells_a_vanishing_slope_from_a_level_floor(tail, status):
    driver = Driver(lambda x: tail(x[0]) + (x[1] - 1) ** 2, np.zeros(2))
    driver.settle_at([1_000, 1])
    driver.run("verification")
    driver.run("evolution")
    assert driver.is_due("asymptote")
    driver.run("asymptote")
    assert driver.search.verified.status == status
    assert driver.search.verified.is_runaway.tolist() == [status == Status.UNBOUNDED, False]


@pytest.mark.parametrize("is_separable", [True, False])
def test_coordinate_search_finds_a_separable_global_minimum_or_costs_one_batch(is_separable):
    turn = np.eye(4) if is_separable else TURN
    driver = Driver(lambda x: rastrigin((x - LEAST) @ turn), np.zeros(4), True, sigma=2.0, target=0)
    driver.settle_at(LEAST + [2, -1, 3, 1] @ turn.T)
    verified = driver.search.verified.confirmed(driver.search.archive.best.value)
    driver.search = driver.search._replace(verified=verified)
    assert driver.is_due("coordinate search")
    driver.run("coordinate search")
    assert not driver.is_due("coordinate search")
    if is_separable:
        np.testing.assert_allclose(driver.search.archive.best.x, LEAST, atol=0.05)
    else:
        assert len(driver.points) == 1 + 6
