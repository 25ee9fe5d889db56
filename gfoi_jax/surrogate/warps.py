"""Rising functions of the loss, under one of which it may be more nearly quadratic.

The search reads only ranks, so any of them will do. A root straightens a loss that grows like a
fourth power, and a square rounds the tip of a cone. They are Box and Cox's (1964), and so is the
choice between them, by likelihood.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import library

# Each is (1 + gap/shift)^power, with the shift counted in median gaps. The first changes nothing.
_POWERS = np.array([1, 0.5, 0.5, 0.5, 0.5, 0.5, 2, 2, 2, 2], np.float32)
_SHIFTS = np.array([1, 8, 2, 0.5, 0.12, 0.03, 8, 2, 0.5, 0.12], np.float32)
# Another must beat the first by this much, in twice the log of the likelihood.
_HANDICAPS = np.where(_POWERS == 1, 0, 10).astype(np.float32)


class Warps(NamedTuple):
    """Values under each function, as columns, and the mean log of each one's slope."""

    targets: Any
    log_slopes: Any

    @classmethod
    def of(cls, gaps: Any, is_used: Any) -> Self:
        """For the values' heights above the least."""
        xp, count = library(gaps, is_used), is_used.sum()
        median = xp.sort(xp.where(is_used, gaps, np.inf))[count // 2]
        shifts = xp.where(median > 0, median, 1) * _SHIFTS
        logs = xp.log1p(xp.where(is_used, gaps, 0)[:, None] / shifts)
        slopes = (_POWERS - 1) * logs.sum(axis=0) / count.astype(logs.dtype)
        return cls(xp.expm1(_POWERS * logs) * (shifts / _POWERS), slopes)

    def likeliest(self, misfits: Any, freedom: Any) -> Any:
        """Its column, given those of fits with this many more points than unpenalised terms."""
        xp = library(misfits, freedom)
        scores = freedom * (xp.log(xp.abs(misfits)) - 2 * self.log_slopes) + _HANDICAPS
        return xp.argmin(xp.where((scores < np.inf) & (freedom > 2), scores, np.inf))
