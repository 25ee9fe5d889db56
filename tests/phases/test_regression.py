"""The regression's region, and the phases of a noisy search, driven one at a time."""

import numpy as np
import pytest

from gfoi_jax import Status
from gfoi_jax.phases.regression.region import Region
from tests.phases.driving import Driver

pytestmark = pytest.mark.usefixtures("x64")
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
HESSIAN = TURN @ np.diag([2.0, 20, 200]) @ TURN.T


def driver_of(mean, x0, deviation, **options):
    rng = np.random.default_rng(0)
    return Driver(lambda x: mean(x) + deviation * rng.normal(), x0, noisy="independent", **options)


def ellipsoid(x):
    return (x - 1) @ HESSIAN @ (x - 1) / 2


def test_the_evolution_hands_over_at_the_noise_and_the_regression_goes_under_it():
    driver = driver_of(ellipsoid, np.zeros(3), 1e-3)
    driver.run("scale estimation")
    assert not driver.is_due("regression")
    driver.run("evolution")
    assert 1e-5 < np.median([ellipsoid(x) for x in driver.points[-6:]]) < 1e-2
    assert driver.is_due("regression")
    stages = driver.run("regression")
    assert not driver.is_due("regression")
    assert driver.search.evidence.status == Status.CONVERGED
    assert ellipsoid(driver.search.step.mean) < 1e-5
    with np.errstate(all="ignore"):
        assert stages.table.pure_error()[0] == pytest.approx(1e-3, rel=0.4)
    # The region has taken the shape of the inverse Hessian, whose condition is 100.
    root = Region(driver.search.step.params).root
    assert np.linalg.cond(root @ HESSIAN @ root.T) < 4


def test_noise_does_not_mislead_scale_estimation():
    """The axes have scales of 1e-6, 1 and 1e6 about a start of 0, and the loss ignores the last."""
    units = np.array([1e-6, 1, 1e6, np.inf])
    driver = driver_of(lambda x: np.sum((x / units - 1) ** 2), np.zeros(4), 0.3)
    driver.run("scale estimation")
    ratios = driver.search.scales.first / [1e-6, 1, 1e6, 1]
    assert (ratios > 1 / 10).all()
    assert (ratios < 10).all()
    assert driver.search.scales.baseline.value == pytest.approx(4, abs=0.6)


def test_a_design_is_mirrored_and_keeps_to_the_bounds_and_the_integers():
    options = {"bounds": (-9, np.array([9, 9, 0.1])), "integrality": np.array([True, False, False])}
    params = driver_of(ellipsoid, np.zeros(3), 1, **options).search.step.params
    with np.errstate(all="ignore"):
        region = Region.about(params, np.zeros(3), 1.0, np.zeros(3)).limited(np.ones(3))
        points = region.design(24, np.array([1, 2], np.uint32), shares_keys=False)
    np.testing.assert_allclose(points[::2, :2], -points[1::2, :2])
    assert points[:, 2].max() == 0.1
    assert set(points[:, 0]) >= {-1, 0, 1}
    np.testing.assert_array_equal(points[:, 0], points[:, 0].round())
    np.testing.assert_array_equal((points == 0).all(axis=1), Region.is_central(24, 24))
