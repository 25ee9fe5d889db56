"""Judge whether points that were changed between `ask` and `tell` are still in their own rows.

A caller may round or repair the points, and each value is credited to the random numbers behind
its row. If the rows were also shuffled, or hold other points altogether, the search would learn
from the wrong values. A repair can be any function, so no test is certain, and the tests here
refuse a batch only on strong evidence.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.pytree import PyTree

# Looking for a shuffle takes time in the order of the cube of the number of points.
MAX_MATCHED = 512


def are_misplaced(asked: PyTree, told: PyTree, is_first_step: bool) -> bool:
    """Whether the told points look shuffled, or unrelated to those that were asked for."""
    before, after = _matrix(asked), _matrix(told)
    if before.shape != after.shape:
        return True
    is_finite = (np.isfinite(before) & np.isfinite(after)).all(axis=1)
    before, after = before[is_finite], after[is_finite]
    if _is_monotone(before, after):
        return False
    leaves = jax.tree.leaves(asked)
    is_real = np.repeat(
        [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves],
        [leaf.size // len(leaf) for leaf in leaves],
    )
    if len(before) <= MAX_MATCHED:
        from scipy.spatial.distance import cdist

        distances = cdist(before, after, "sqeuclidean")
        # A projection onto any set takes each point to the nearest of the told ones.
        if (distances.diagonal() <= distances.min(axis=1)).all():
            return False
        if _is_shuffled(before, after, distances, is_real.any()):
            return True
    return _are_unrelated(before[:, is_real], after[:, is_real], is_first_step)


def _matrix(points: PyTree) -> np.ndarray:
    return np.hstack([np.asarray(a, float).reshape(len(a), -1) for a in jax.tree.leaves(points)])


def _is_monotone(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether each coordinate keeps the points' order, as any rounding or clipping does."""
    ranked = np.take_along_axis(after, np.lexsort((after, before), axis=0), axis=0)
    return bool((ranked[1:] >= ranked[:-1]).all())


def _is_shuffled(before: np.ndarray, after: np.ndarray, distances: Any, has_reals: Any) -> bool:
    """Whether another order of the told points explains them far better than their own."""
    from scipy.optimize import linear_sum_assignment

    rows, order = linear_sum_assignment(np.nan_to_num(distances))
    cost, least_cost, matched = distances.trace(), distances[rows, order].sum(), after[order]
    if not has_reals:
        # A repair of a few bits often lands on another point, so the gain must be large too.
        return bool(cost > 4 * max(least_cost, len(rows)))
    is_nearest = (distances[rows, order] <= distances.min(axis=1)).all()
    is_rounding = is_nearest and _is_monotone(before, matched)
    # A reflection at a bound can swap two close points, which is no shuffle.
    return bool(is_rounding and (cost > 16 * least_cost or (matched != after).any(1).sum() > 2))


def _are_unrelated(before: np.ndarray, after: np.ndarray, is_first_step: bool) -> bool:
    """Whether the told points show no trace of the points that were drawn in their rows."""
    varies = (np.ptp(before, axis=0) > 0) & (np.ptp(after, axis=0) > 0)
    if not varies.any() or (before == after)[:, varies].any():
        return False
    # Sorting a point's coordinates, or normalising them, can leave little correlation.
    is_sorted = _is_monotone(np.sort(before, axis=1), after)
    is_normalised = any(_is_monotone(a.T, after.T) for a in (before, abs(before)))
    if is_sorted or (is_normalised and len(varies) > 1):
        return False
    old, new = (a[:, varies] - a[:, varies].mean(axis=0) for a in (before, after))
    old_size, new_size = np.linalg.norm(old, axis=0), np.linalg.norm(new, axis=0)
    correlation = np.mean(np.sum(old / old_size * new / new_size, axis=0))
    # A search stretches along the directions that a repair ignores, which hides the correlation.
    # So after the first step, the told points must also be spread far wider than the search.
    return bool(correlation < 0.5 and (is_first_step or (new_size > 4 * old_size).all()))
