"""`Aim`: one number to minimise, whose minimum is a chosen part of the front.

A weighted sum reaches only the convex parts of a front. The greatest of the weighted objectives,
which is Chebyshev's scalarisation, reaches every part, but has a kink just there. An aim lies
between them. With z the weighted distances from an anchor, its merit is

    mean(z) + sharpness · √(variance(z) + softness²).

For two objectives and a sharpness of 1 that is max(z), with its kink rounded off. For m objectives
it grows with each of them as long as the sharpness is at most 1/√(m − 1).
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.multiobjective.guides import Guides

# The width over which the cone's tip is rounded, so that the merit has no kink for a descent.
_SOFTNESS = 0.05
# In an aim at one objective, the weight of the others. It breaks ties in their favour.
_TIE_WEIGHT = 1e-3
# The share of random aims that are at an end of the front. The others are at its gaps.
_END_SHARE = 0.3


class Aim(NamedTuple):
    """`anchor` and `scale` are in the user's units. The weights sum to about 1."""

    anchor: Any
    scale: Any
    weights: Any
    sharpness: Any

    @classmethod
    def at_middle(cls, guides: Guides) -> Self:
        weights = np.full(len(guides.scale), 1 / len(guides.scale))
        return cls(guides.ideal, guides.scale, weights, np.zeros(()))

    @classmethod
    def at_end(cls, guides: Guides, objective: int, tie_weight: float = _TIE_WEIGHT) -> Self:
        weights = np.where(np.arange(len(guides.scale)) == objective, 1, tie_weight)
        return cls(guides.ideal, guides.scale, weights, np.zeros(()))

    @classmethod
    def at_random(cls, guides: Guides, rng: np.random.Generator) -> Self:
        count = len(guides.scale)
        if rng.random() < _END_SHARE:
            return cls.at_end(guides, int(rng.integers(count)))
        parent = guides.parents(1, rng)
        place = (guides.places[parent] + guides.places[guides.mates(parent, rng)])[0] / 2
        weights = 1 / (place + 0.1)  # Near an end, the front is steep.
        anchor = guides.ideal + place * np.where(guides.scale < np.inf, guides.scale, 0)
        return cls(anchor, guides.scale, weights / weights.sum(), np.array((count - 1) ** -0.5))

    def merits(self, values: Any) -> Any:
        """The merit of each row of objectives, in NumPy or in JAX. It is NaN if any is."""
        xp, count = library(values, self), values.shape[-1]
        distances = (values - self.anchor) / self.scale * self.weights
        mean = distances.sum(axis=-1) / count
        variance = ((distances - mean[..., None]) ** 2).sum(axis=-1) / count
        cone = xp.sqrt(variance + (_SOFTNESS / count) ** 2)
        return count * (mean + xp.where(self.sharpness > 0, self.sharpness * cone, 0))

    def best(self, guides: Guides) -> int:
        """The number of the guide with the least merit."""
        return int(np.nan_to_num(self.merits(guides.values), nan=np.inf).argmin())
