"""Increasing transforms of the loss, under one of which it may be more nearly quadratic.

The search reads only ranks, so the surrogate may fit any increasing function of the loss. A square
root straightens a loss that grows like a fourth power, and a square rounds the tip of a cone. The
transforms, and the choice between them by likelihood, are those of Box and Cox (1964). Without them
the scorecard's kinked suite is worse.
"""

from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import Array, library

# Each transform is (1 + gap/shift)^power, where a gap is a value's height above the least, and the
# shift is counted in median gaps. The first transform is the identity, up to a constant.
_POWERS = np.array([1, 0.5, 0.5, 0.5, 0.5, 0.5, 2, 2, 2, 2], np.float32)
_SHIFTS = np.array([1, 8, 2, 0.5, 0.12, 0.03, 8, 2, 0.5, 0.12], np.float32)
# Another transform must beat the identity by this much, in twice the log of the likelihood.
_HANDICAPS = np.where(_POWERS == 1, 0, 10).astype(np.float32)


class Transformed(NamedTuple):
    """Some values under every transform.

    Attributes:
        targets: A column for each transform.
        log_slopes: The mean log of each transform's derivative, which the likelihood needs.
    """

    targets: Array
    log_slopes: Array

    @classmethod
    def of(cls, gaps: Array, is_used: Array) -> Self:
        xp, count = library(gaps, is_used), is_used.sum()
        median = xp.sort(xp.where(is_used, gaps, np.inf))[count // 2]
        shifts = xp.where(median > 0, median, 1) * _SHIFTS
        logs = xp.log1p(xp.where(is_used, gaps, 0)[:, None] / shifts)
        slopes = (_POWERS - 1) * logs.sum(axis=0) / count.astype(logs.dtype)
        return cls(xp.expm1(_POWERS * logs) * (shifts / _POWERS), slopes)

    def likeliest(self, misfits: Array, freedom: Array) -> Array:
        """The column of the best transform, given each fit's misfit and its degrees of freedom."""
        xp = library(misfits, freedom)
        scores = freedom * (xp.log(xp.abs(misfits)) - 2 * self.log_slopes) + _HANDICAPS
        return xp.argmin(xp.where((scores < np.inf) & (freedom > 2), scores, np.inf))
