"""The table's running means and its pure error, against NumPy's statistics."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gfoi_jax.trials.table import Table


@given(st.integers(0, 2**31), st.integers(1, 6))
@np.errstate(all="ignore")
def test_draws_in_any_batches_give_the_means_and_the_pooled_deviation(seed, num_batches):
    rng = np.random.default_rng(seed)
    points = np.array([[0.0], [0.0], [1.0], [-1.0]])
    rows = rng.permutation(np.repeat(np.arange(-1, 4), 12))
    draws = 1e6 + rng.normal(size=(60, 2)) * [1, 1e-3]
    draws[rng.random(60) < 0.2, 1] = np.nan
    table = Table.empty(8, points[0], np.zeros(()), 2).with_points(points)
    for batch in np.array_split(np.arange(60), num_batches):
        table = table.with_draws(rows[batch], draws[batch])

    is_valid = ~np.isnan(draws[:, 1])
    for row in range(4):
        own = draws[(rows == row) & is_valid]
        assert (table.counts[row], table.failures[row]) == (len(own), 12 - len(own))
        np.testing.assert_allclose(table.means[row], own.mean(axis=0), rtol=1e-14)
    assert not table.counts[4:].any()
    at_centre = draws[np.isin(rows, [0, 1]) & is_valid]
    np.testing.assert_allclose(table.pure_error(), at_centre.std(axis=0, ddof=1), rtol=1e-6)
