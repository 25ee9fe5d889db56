"""The archive, against sorting."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gfoi_jax.core.packing import Packing
from gfoi_jax.space.constraints import Columns
from gfoi_jax.space.layout import Layout
from gfoi_jax.trials.archive import Archive, Best, Newest
from gfoi_jax.trials.evaluation import Evaluations

NUMBERS = st.sampled_from([-1.0, 0.0, 0.5, 2.0, np.nan, np.inf])
POINT = np.zeros(1, np.float32)


def archived(table):
    """Point number i is [i], and they come in batches of three."""
    packing, inf = Packing.of(POINT), np.float32(np.inf)
    archive = Archive(
        Best([POINT - 1], packing, inf, inf), Newest.empty(4, POINT, inf, Columns(1, 0))
    )
    for first in range(0, len(table), 3):
        x, rows = np.arange(first, first + 3, dtype="f")[:, None], table[first : first + 3]
        batch = Evaluations(rows[:, 0], rows[:, 1:], x=x)
        archive = archive.including(batch, Best.among(batch, packing), 3, Layout.of(POINT))
    return archive


@given(
    st.lists(st.tuples(NUMBERS, NUMBERS), min_size=9, max_size=9),
    st.sampled_from([archived, jax.jit(archived)]),
)
def test_it_keeps_the_first_best_point_and_the_newest_ones(rows, run):
    archive = run(np.array(rows, np.float32))
    ranked = sorted((max(g, 0), f, n) for n, (f, g) in enumerate(rows) if np.isfinite(f + g))
    expected = ranked[0] if ranked else (np.inf, np.inf, -1)
    assert (archive.best.violation, archive.best.value, archive.best.x[0]) == expected
    assert archive.newest.points[:, 0].tolist() == [6, 7, 8, 3]
    assert archive.newest.count == sum(np.isfinite(sum(rows[n])) for n in (6, 7, 8, 3))
