"""The ratio test sets a trust radius by a step's real gain over the gain that a model promised.

The thresholds are the usual ones (Conn, Gould and Toint, *Trust-Region Methods*, 2000). It works in
NumPy and in JAX.
"""

from gfoi_jax.core.arrays import Array, Real, library

# A step has failed under this ratio.
POOR = 0.1
# It has gone well from this one on.
GOOD = 0.7


def next_radius(radius: Real, length: Real, ratio: Real) -> Array:
    """The radius after a step of this length. A ratio of NaN is a failure."""
    xp = library(radius, length, ratio)
    fair = xp.where(ratio >= POOR, xp.maximum(radius / 2, length), length / 2)
    return xp.where(ratio >= GOOD, xp.maximum(radius, 2 * length), fair)
