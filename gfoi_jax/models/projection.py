"""The nearest point that meets some linear inequalities. It works in NumPy and in JAX.

The dual of this problem is a least-squares problem in multipliers that must not be negative (Lawson
and Hanson, *Solving Least Squares Problems*, chapter 23). Their active set method solves that
exactly, even where more rows are active than there are coordinates.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import dot, library


def lengths(rows: Any) -> Any:
    """Each row's length, or 1 if it is all zeros. The squares cannot overflow."""
    xp, sizes = library(rows), abs(rows).max(axis=1)
    return xp.where(sizes > 0, sizes * xp.sqrt(((rows / sizes[:, None]) ** 2).sum(axis=1)), 1)


def nearest(point: Any, rows: Any, limits: Any, softness: Any) -> tuple[Any, Any]:
    """The nearest point with rows·point ≤ limits, and each row's multiplier.

    A row gives way by softness² times the force on it, so rows that cannot all hold still have an
    answer. An input that is not finite gives NaN.
    """
    xp, sizes = library(point, rows, limits), lengths(rows)
    rows = rows / sizes[:, None]
    gaps = dot(rows, point) - limits / sizes
    widest = gaps.max()
    if xp is np and widest <= 0:
        return point, np.zeros_like(gaps)
    # The method keeps its digits only if the distance, and each column, is about 1.
    gaps = xp.maximum(gaps / xp.where(widest > 0, widest, 1), -1 / jnp.finfo(gaps.dtype).eps)
    columns = xp.concatenate([rows.T, xp.diag(softness), gaps[None]]) / xp.hypot(1, gaps)
    forces = _towards_last_axis(xp.where(xp.isfinite(columns), columns, 0)) / xp.hypot(1, gaps)
    # Only the direction of the solution is used. Its best length follows without cancellation.
    squares = (dot(forces, rows) ** 2).sum() + ((softness * forces) ** 2).sum()
    forces *= xp.maximum(widest, 0) * dot(gaps, forces) / xp.where(squares > 0, squares, 1)
    return point - dot(forces, rows), forces / sizes


def _towards_last_axis(columns: Any) -> Any:
    """The weights ≥ 0 whose sum of these columns lies nearest to (0, …, 0, 1)."""
    target = (np.arange(len(columns)) == len(columns) - 1).astype(columns.dtype)
    if library(columns) is not np:
        return _nonnegative_least_squares(columns, target)
    from scipy.optimize import nnls

    try:
        return nnls(columns, target, maxiter=16 * len(columns))[0].astype(columns.dtype)
    except RuntimeError:  # Rounding has made the choice of rows go round in circles.
        return np.zeros_like(columns[0])


@jax.jit
def _nonnegative_least_squares(columns: jax.Array, target: jax.Array) -> jax.Array:
    """SciPy's `nnls` under a trace. Each turn frees one weight, or pins one at 0."""
    count, eps = columns.shape[1], jnp.finfo(columns.dtype).eps

    def turn(loop: tuple[Any, ...]) -> tuple[Any, ...]:
        weights, is_free, _, index = loop
        q, r = jnp.linalg.qr(jnp.concatenate([columns * is_free, jnp.diag(~is_free)]))
        best = is_free * jax.scipy.linalg.solve_triangular(r, dot(target, q[: len(target)]))
        # Go towards the best free weights, as far as none of them turns negative.
        is_blocked = is_free & (best <= 0)
        shares = jnp.where(is_blocked, jnp.nan_to_num(weights / (weights - best)), 1)
        weights += shares.min() * (best - weights)
        is_free &= ~(is_blocked & (shares == shares.min()))
        pulls = jnp.where(is_free, 0, dot(target - dot(columns, weights), columns))
        frees = ~is_blocked.any() & (pulls.max() > 8 * eps)
        is_free |= frees & (jnp.arange(count) == pulls.argmax())
        return jnp.where(is_free, weights, 0), is_free, frees | is_blocked.any(), index + 1

    first = jnp.zeros(count, columns.dtype), jnp.zeros(count, bool), True, 0
    return jax.lax.while_loop(lambda loop: loop[2] & (loop[3] < 3 * count + 3), turn, first)[0]
