"""The adaptive family's params, and the least and greatest widths that they may have."""

import math

import jax.numpy as jnp

from gfoi_jax.core.arrays import Array, library
from gfoi_jax.families.covariance import Factor
from gfoi_jax.families.gaussian import Centre

# A search is as narrow as it need be at this share of a coordinate's size, or of its first width.
_PRECISION = 1e-12
# A coordinate within this many standard deviations of 0 has no size of its own to go by.
NEAR_ZERO = 8
# In steps of an integer: the least standard deviation, and the most that d of those add up to. Any
# wider, and too few candidates keep the best integers for the reals to converge.
_LEAST_STD, _LEAST_STDS = 0.15, 3.0


class Adapted(Centre):
    """What the family has learnt. The paths are running sums of moves, in units of the factor.

    The properties and `finest` work in NumPy too, and there with leading axes.
    """

    factor: Factor
    # The units of the standard deviations. They follow a search that has to widen very far.
    first_stds: Array
    step_path: Array
    shape_path: Array
    # The variance that `step_path` would have by now if the ranks were random. It tends to 1.
    path_variance: Array
    # Steps in a row that had no valid value.
    num_blind: Array

    @property
    def units(self) -> Array:
        return library(self.first_stds).where(self.first_stds > 0, self.first_stds, 1)

    @property
    def stds(self) -> Array:
        units = self.units
        variances = self.factor.variances(units)
        return units * library(variances).sqrt(variances)

    @property
    def share(self) -> float:
        return first_share(self.centre.shape[-1])

    def finest(self, sizes: Array, is_zero: Array) -> Array:
        """The least width that is worth having, for coordinates of these sizes."""
        xp, limits = library(self.first_stds, sizes), jnp.finfo(self.centre.dtype)
        # Leaves that are narrower than the vector are searched down to a part of their spacing.
        spacing = xp.maximum(4 * limits.eps, self.space.layout.resolution / 4).astype(sizes.dtype)
        scales = xp.where(is_zero, self.first_stds, xp.minimum(self.first_stds, sizes))
        return xp.maximum(xp.maximum(spacing * sizes, _PRECISION * scales), 16 * limits.tiny)

    @property
    def floors(self) -> Array:
        """The least standard deviations, with which integers still try their neighbours."""
        layout = self.space.layout
        granularity = layout.granularity(self.space.lowered(self.centre))
        floors = min(_LEAST_STD, _LEAST_STDS / self.centre.shape[-1]) * granularity
        return library(floors).where(layout.is_integer & (self.space.ranges > 0), floors, 0)


def first_share(size: int) -> float:
    """The greatest first width, as a share of the range. Any wider, in many dimensions, the folds
    hide the slope and the search never narrows."""
    return min(1 / 4, 1 / math.sqrt(size))
