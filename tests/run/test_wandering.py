"""Searches that would stray or crawl come back or end, and many coordinates may differ in units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from benchmarks.problems.curves import CURVES, TIMES, X0, Fits
from gfoi_jax import Status

PEAK = CURVES["peak"]
# These data have no peak, so the best one lies at infinity, at the end of a bent ridge.
GROWTH = np.exp(0.3 * TIMES) + 3 * (np.arange(len(TIMES)) == 7)


@pytest.mark.slow
def test_a_batch_with_no_settings_is_solved_and_its_hopeless_fits_end(optimised):
    fits = Fits.of(PEAK, 300, seed=2)
    heights = np.vstack([fits.heights, GROWTH, np.nan * GROWTH], dtype=np.float32)
    found = jax.jit(jax.vmap(lambda y: gfoi.solve(PEAK.loss, X0, (y,))))(heights)
    assert np.mean(found.success[:-2] & (found.fun[:-2] <= fits.goals)) >= 0.99
    assert found.nit[:-2].max() < 1_500
    assert found.status[-1] == Status.NO_VALID_VALUE
    assert found.nit.max() < 20_000


def test_a_crawl_is_given_up_unless_it_has_a_budget(optimised, x64, tmp_path):
    def run(**budget):
        return gfoi.minimize(
            PEAK.loss, X0.astype(float), (GROWTH,), checkpoint=tmp_path / "run", **budget
        )

    early = run()
    assert (early.status, early.success, len(early.minima)) == (Status.SLOW, False, 0)
    assert early.nit < 20_000
    assert "max_evals" in early.message
    later = run(num_steps=early.nit + 2_000)
    assert later.status == Status.BUDGET
    assert later.fun < early.fun


@pytest.mark.parametrize("start", [0.5, 0.0])
@pytest.mark.parametrize("odd_units", [[1e-6], [2e11, 3e-10]], ids=str)
def test_a_few_odd_units_among_300_coordinates_are_found(optimised, odd_units, start):
    units = jnp.ones(300).at[: len(odd_units)].set(jnp.array(odd_units))

    def loss(x):
        squares = (x / units - 1) ** 2
        # From a start of 0, which gives no hint, the probes need a loss that goes on rising.
        return jnp.sum(squares / (1 + squares) if start else squares)

    result = gfoi.minimize(loss, start * units, num_steps=25_000)
    assert result.success
    np.testing.assert_allclose(result.x, units, rtol=1e-3)


def test_a_short_run_in_many_coordinates_spends_nothing_on_probes():
    """Its odd units then come from the sizes in x0."""
    units = np.r_[2e11, 3e-10, np.ones(298)]
    result = gfoi.minimize(
        lambda x: np.sum((x / units - 1) ** 2), units / 2, jit=False, num_steps=45
    )
    assert result.history.grad_norm[0, 1:].all()
    assert result.fun < 75
