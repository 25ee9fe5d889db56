"""The limited covariance, and what else changes in many dimensions."""

import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax.families.limited import Limited
from tests.helpers import assert_same


def valley(x, axis, scales):
    along = (x * scales) @ axis
    return along**2 + 1e4 * ((x * scales - along * axis) ** 2).sum()


def direction(size):
    axis = np.random.default_rng(0).normal(size=size)
    return axis / np.linalg.norm(axis)


def test_its_draws_have_the_covariance_that_it_stands_for():
    rng = np.random.default_rng(0)
    stds, rows = rng.uniform(1, 9, 6), np.linalg.qr(rng.normal(size=(6, 3)))[0].T * [[0], [2], [90]]
    factor = Limited(stds, rows)
    root, truth = factor.apply(np.eye(6)), np.outer(stds, stds) * (np.eye(6) + rows.T @ rows)
    np.testing.assert_allclose(root.T @ root, truth)
    np.testing.assert_allclose(factor.variances(np.ones(6)), truth.diagonal())
    assert not factor.widened(None, stds).directions.any()
    assert factor.reset(stds, 0.9).variances(stds).mean() == pytest.approx(1)


@pytest.mark.parametrize("size", [200, 201])
@pytest.mark.parametrize("condition", [1, 1e4])
@pytest.mark.usefixtures("optimised")
def test_a_long_valley_is_solved_on_both_sides_of_the_limit(size, condition):
    axis, scales = direction(size), np.geomspace(1, condition**0.5, size)
    options = {"target": 1e-6, "max_evals": 60_000, "sigma": 1.0}
    assert gfoi.minimize(valley, 1 + 3 * axis, (axis, scales), **options).success


def test_it_finds_the_valley_and_resumes_with_it(tmp_path):
    axis, family = direction(12), gfoi.AdaptiveGaussian(covariance="limited")

    def run(**options):
        return gfoi.minimize(valley, np.ones(12), (axis, 1.0), family=family, **options)

    run(checkpoint=tmp_path / "run", num_steps=150)
    resumed, whole = run(checkpoint=tmp_path / "run"), run()
    assert whole.success
    assert whole.fun < 1e-12
    assert_same(resumed, whole)
