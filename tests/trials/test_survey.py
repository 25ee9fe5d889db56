"""The survey keeps what maps the box, and suggests starts in basins of their own."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gfoi_jax.trials import survey
from gfoi_jax.trials.survey import Survey


def test_isolation_is_the_distance_to_the_nearest_better_point():
    x = np.random.default_rng(0).random((20, 3))
    brute = [
        min((np.linalg.norm(x[i] - x[j]) for j in range(i)), default=np.inf) for i in range(20)
    ]
    np.testing.assert_allclose(survey.isolation(x), brute)


@given(st.integers(0, 100), st.sampled_from([7, 100, 600]))
def test_any_batches_leave_the_best_point_first_and_only_real_evaluations(seed, size):
    rng, kept = np.random.default_rng(seed), Survey.empty(2).widened(1)
    x, outputs = rng.random((600, 2)), rng.normal(size=(600, 2))
    for first in range(0, 600, size):
        kept = kept.including(x[first : first + size], outputs[first : first + size], False)
    rows = np.hstack(kept.rows)
    assert 200 < len(rows) <= survey.CAPACITY
    assert {*map(tuple, rows)} <= {*map(tuple, np.hstack([x, outputs]))}
    assert rows[0, 2] == outputs[outputs[:, 1] <= 0, 0].min()


def test_near_points_merge_unless_there_is_noise_and_a_value_replaces_a_failure():
    x, outputs = np.array([[0.5], [0.5], [0.5001], [0.9]]), np.array([[np.nan], [2], [1], [3]])
    assert Survey.empty(1).including(x, outputs, False).rows[1].ravel().tolist() == [1, 3]
    assert Survey.empty(1).including(x, outputs, True).rows[1].ravel().tolist() == [1, 2, 3, np.inf]


def test_the_next_start_is_the_best_point_outside_the_known_basin():
    """The basins lie at 1/6, 1/2 and 5/6, and a descent has gone down the deepest."""
    x = np.append(1 / 6 + np.array([0, 0.01, 0.03, 0.06]), [0, 0.33, 0.45, 0.65, 0.9, 1])[:, None]
    kept = Survey.empty(1).including(x, np.cos(6 * np.pi * x) + x / 100, False)
    assert kept.most_promising() == 1 / 6
    assert kept.with_visit(x[0]).most_promising() == 0.45
