"""The standard deviation of some values, which a few huge ones do not swamp."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Real, library
from gfoi_jax.core.reductions import together

# A value is left out if its gap to the least is this many times the gaps' geometric mean.
# The square of a normal number gets that far at 9σ, so smooth losses are left alone.
OUTLIER_RATIO = 300.0


def robust_std(gaps: jax.Array, masses: jax.Array | None = None) -> jax.Array:
    """The standard deviation of gaps to a least value, without infinite ones and outliers.

    In NumPy, `gaps` may be a matrix, and each column then has a result.
    """
    xp = library(gaps, masses)
    ordinary = is_ordinary(gaps, masses)
    gaps, shares = xp.where(ordinary, gaps, 0), _shares(ordinary, masses, gaps.dtype)
    mass, total, unit = together(sums=(shares, shares * gaps), maxima=[gaps])
    # Work in units of the largest: squares of gaps near 1e30 or 1e-30 do not fit in float32.
    errors = divide(gaps - divide(total, mass), unit)
    mass, squares = together(sums=(shares, shares * errors**2))
    return unit * xp.sqrt(divide(squares, mass))


def is_ordinary(gaps: jax.Array, masses: jax.Array | None) -> jax.Array:
    """One huge penalty would swamp std(l), make all other weights equal and stall a search.

    A geometric mean barely feels such values, even many of them, and unlike a median needs no sort.
    """
    xp, counted = library(gaps, masses), (gaps > 0) & (gaps < jnp.inf)
    shares = _shares(counted, masses, gaps.dtype)
    # Not `together`, which would take the logarithms one at a time.
    logs = (shares * xp.log(xp.where(counted, gaps, 1))).sum(0)
    return gaps / OUTLIER_RATIO <= xp.exp(divide(logs, shares.sum(0)))


def _shares(where: jax.Array, masses: jax.Array | None, dtype: jnp.dtype) -> jax.Array:
    xp = library(where, masses)
    return xp.where(where, 1 / len(where) if masses is None else masses, 0).astype(dtype)


def divide(numerator: Real, denominator: Real) -> Any:
    """A quotient in which 0/0 is 0."""
    if isinstance(denominator, np.generic):
        return numerator / (denominator if denominator > 0 else denominator.dtype.type(1))
    return numerator / library(denominator).where(denominator > 0, denominator, 1)


def mean_and_deviation(draws: Any, is_valid: Any) -> tuple[Any, Any]:
    """The mean and the sample standard deviation of the valid draws, along the first axis.

    With no valid draw the mean is +inf, and with fewer than two the deviation is 0.
    """
    xp = library(draws, is_valid)
    count, first = is_valid.sum(axis=0).astype(draws.dtype), draws[xp.argmax(is_valid.ravel())]
    # Measured from one of the draws, equal draws have exactly their own mean.
    gaps = xp.where(is_valid & (draws != first), draws - first, 0)
    shift = gaps.sum(axis=0) / xp.maximum(count, 1)
    gaps = xp.where(is_valid, gaps - shift, 0)
    size = abs(gaps).max(axis=0)
    variance = (divide(gaps, size) ** 2).sum(axis=0) / xp.maximum(count - 1, 1)
    return xp.where(count > 0, first + shift, jnp.inf), size * xp.sqrt(variance)
