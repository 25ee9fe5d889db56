"""The nearest point that meets some linear inequalities, with memory in proportion to their number.

In NumPy it comes from the dual problem, which is least squares in multipliers that must not be
negative (Lawson and Hanson, *Solving Least Squares Problems*, chapter 23). Under a trace it comes
from a fixed number of turns of the primal-dual active set method (Hintermüller, Ito and Kunisch,
2002). In both, rows that cannot all hold give way, so there is always an answer.
"""

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, dot, library

_EPS = np.finfo(float).eps
# The square of the rows' softness must be well above rounding, or conflicts would have no answer.
_SOFTNESS = _EPS ** (1 / 3)
# A round adds this many more rows than there are coordinates, so a small problem needs one round.
_SPARE_ROWS = 16
# This limits the working set, and so the memory, when thousands of rows conflict.
_MAX_ROUNDS = 32
# The number of linear systems that are solved under a trace.
_ACTIVE_SET_TURNS = 12
# Their ridge falls by this factor in each turn.
_RIDGE_DECAY = 0.25
# Up to this many rows, such a system has an unknown for each row. Beyond it, the system has one for
# each coordinate, which keeps fewer digits but is not square in the rows.
_MAX_DUAL_ROWS = 256


def lengths(rows: Array) -> Array:
    """Each row's length, or 1 if it is all zeros, in NumPy or in JAX. No square can overflow."""
    if isinstance(rows, np.ndarray):
        sizes = np.hypot.reduce(rows, axis=1, initial=0)
        return np.where(sizes > 0, sizes, 1)
    sizes = abs(rows).max(axis=1)
    return jnp.where(sizes > 0, sizes * jnp.sqrt(((rows / sizes[:, None]) ** 2).sum(axis=1)), 1)


def nearest(
    point: Array, rows: Array, low: Array, high: Array, softness: float = _SOFTNESS
) -> tuple[Array, Array]:
    """The nearest point (d,) with low ≤ rows·point ≤ high, and each row's multiplier (m,).

    A multiplier is positive if its row is active at `high`, and negative at `low`. In NumPy, a
    row of length 1 gives way by softness² times its multiplier.
    """
    norms = lengths(rows)
    normals = rows / norms[:, None]
    levels = dot(normals, point)
    over = levels - high / norms
    under = low / norms - levels
    if library(over, under) is np:
        gaps = np.concatenate([over, under], dtype=float)
        sides = _by_working_set(np.concatenate([normals, -normals]), gaps, softness)
        multipliers = (sides[: len(rows)] - sides[len(rows) :]).astype(point.dtype)
    else:
        multipliers = _by_active_set(normals, over, under, is_equality=low == high)
    return point - dot(multipliers, normals), multipliers / norms


def _by_working_set(normals: np.ndarray, gaps: np.ndarray, softness: float) -> np.ndarray:
    """The multipliers of half-spaces, beyond which the point lies by these `gaps`.

    The dual's matrix is square in the rows. So it gets only a *working set* of them, to which the
    most broken ones are added in rounds.
    """
    multipliers = np.zeros(len(gaps))
    if not 0 < gaps.max() < np.inf:
        return multipliers
    excess = gaps.copy()
    for _ in range(_MAX_ROUNDS):
        is_active = multipliers > 0
        excess[is_active] = np.inf
        count = np.count_nonzero(is_active) + normals.shape[1] + _SPARE_ROWS
        working = (-excess).argsort()[:count]
        multipliers[working] = _dual_solution(normals[working], gaps[working], softness)
        if count >= len(gaps):
            break
        # A row need not hold more tightly than the one with the greatest multiplier does.
        excess = gaps - normals @ (multipliers @ normals) - softness**2 * multipliers.max()
        if np.delete(excess, working).max() <= 0:
            break
    return multipliers


def _dual_solution(normals: np.ndarray, gaps: np.ndarray, softness: float) -> np.ndarray:
    from scipy.optimize import nnls

    # The method keeps its digits only if the distance, and each column, is about 1.
    widest = gaps.max()
    gaps = np.maximum(gaps / widest, -1 / _EPS)
    sizes = np.hypot(1, gaps)
    columns = np.concatenate([normals.T, softness * np.eye(len(gaps)), gaps[None]]) / sizes
    last_axis = np.zeros(len(columns))
    last_axis[-1] = 1
    try:
        weights = nnls(columns, last_axis, maxiter=16 * len(columns))[0] / sizes
    except RuntimeError:  # Rounding has made the choice of rows go round in circles.
        return np.zeros(len(gaps))
    # Only the direction of the solution is used. Its best length follows without cancellation.
    change = weights @ normals
    squares = change @ change + softness**2 * (weights @ weights)
    return weights * (widest * (gaps @ weights) / squares) if squares > 0 else weights


def _by_active_set(normals: Array, over: Array, under: Array, is_equality: Array) -> jax.Array:
    """The multipliers, if the point lies `over` each row's high end and `under` its low end."""
    # Without a ridge, more active rows than coordinates would make the system singular.
    least_ridge = 64 * float(jnp.finfo(normals.dtype).eps) ** 0.85

    def turn(index: jax.Array, old: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """`sides` is 1 for a row that is active at its high end, −1 at its low end, or else 0."""
        multipliers, sides = old
        falls = dot(normals, dot(multipliers, normals))
        # An active row is let go when its multiplier changes sign, and a broken one becomes active.
        broken = jnp.where(over > falls, 1, jnp.where(under > -falls, -1, 0))
        sides = jnp.where(sides == 0, broken, jnp.where(sides * multipliers < 0, 0, sides))
        sides = jnp.where(is_equality, 1, sides).astype(multipliers.dtype)
        is_active = sides != 0
        # A large ridge comes first, since with a small one the choice of rows can go in circles.
        ridge = jnp.maximum(_RIDGE_DECAY**index, least_ridge).astype(normals.dtype)
        gaps = jnp.where(is_active, jnp.where(sides > 0, over, -under) + ridge * multipliers, 0)
        return _ridge_solved(normals * is_active[:, None], gaps, ridge), sides

    zeros = jnp.zeros_like(over)
    return jax.lax.fori_loop(0, _ACTIVE_SET_TURNS, turn, (zeros, zeros))[0]


def _ridge_solved(rows: Array, gaps: Array, ridge: Array) -> jax.Array:
    """(rows·rowsᵀ + ridge·I)⁻¹·gaps. With many rows, it comes from Woodbury's identity."""
    count, size = rows.shape
    if count <= max(size, _MAX_DUAL_ROWS):
        return jnp.linalg.solve(dot(rows, rows.T) + ridge * jnp.eye(count, dtype=rows.dtype), gaps)
    # The normal equations would square the condition, and the division magnifies their error.
    augmented = jnp.concatenate([rows, ridge**0.5 * jnp.eye(size, dtype=rows.dtype)])
    basis = jnp.linalg.qr(augmented)[0][:count]
    return (gaps - dot(basis, dot(gaps, basis))) / ridge
