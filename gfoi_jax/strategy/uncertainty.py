"""A fit's error bars in the user's own units. It works in NumPy and in JAX."""

import numpy as np

from gfoi_jax.core.arrays import Array, library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.state import SearchState


def error_bars(state: SearchState, x: PyTree) -> tuple[Array | None, PyTree]:
    """The covariance of the raveled answer `x`, and standard errors that are shaped like `x`.

    Both are NaN if they were not measured there, and None if this search measures none.
    """
    if (fit := state.fit) is None:
        return None, None
    layout = state.step.params.space.layout
    xp, vector = library(fit, x), layout.ravel(x)
    # On a log scale, the search's own errors are relative ones.
    stderr = fit.stderr * xp.where(layout.is_log, abs(layout.plain.ravel(x)), 1)
    stderr = xp.where(fit.holds_at(vector), stderr, np.nan).astype(fit.stderr.dtype)
    products = stderr[:, None] * fit.correlations * stderr
    # An infinite error has NaN for its correlations, but its variance is still infinite.
    covariance = xp.where(xp.eye(len(stderr), dtype=bool), stderr**2, products)
    return covariance, layout.plain.unravel(stderr)
