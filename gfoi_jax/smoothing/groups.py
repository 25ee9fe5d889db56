"""Which candidates are compared with each other.

If candidates see different batches, most of the spread of their losses comes from the batches. So
they are split into G groups of mirrored pairs, each with one batch. A group's least loss is its
baseline, λ is taken from the spread that remains, and each group's weights sum to 1/G. The
estimate is then the mean of the G batches' smoothed gradients.

The last few candidates may be *references*, which are not perturbed. They take no part in the tilt,
and only show what the perturbations cost.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.outliers import divide
from gfoi_jax.families.tilt import log_weights


@dataclasses.dataclass(frozen=True)
class Groups:
    """A split of the candidates into runs of whole pairs, of nearly equal sizes.

    Attributes:
        num_perturbed: The number of candidates that are not references.
        count: G.
        num_references: Reference k has the batch of group k mod G.
    """

    num_perturbed: int
    count: int = 1
    num_references: int = 0

    @functools.cached_property
    def index(self) -> np.ndarray:
        """The group of each candidate."""
        pairs = np.arange(self.num_perturbed) // 2
        perturbed = pairs * self.count // (pairs[-1] + 1)
        return np.append(perturbed, np.arange(self.num_references) % self.count).astype(np.int32)

    @functools.cached_property
    def is_used(self) -> np.ndarray:
        """Which entries of a `table` are candidates."""
        sizes = np.bincount(self.index[: self.num_perturbed])
        return np.arange(sizes.max()) < sizes[:, None]

    def merit(self, values: jax.Array) -> jax.Array:
        """What the tilt is given: each value less its baseline, and +inf for the references."""
        if self.count > 1:
            least = self._least(values)[self.index]
            values = jnp.where(
                values == least, jnp.where(least < jnp.inf, 0, least), values - least
            )
        if self.num_references:
            values = values.at[self.num_perturbed :].set(jnp.inf)
        return values

    def balanced(self, weights: jax.Array) -> jax.Array:
        """The tilt's weights, with an equal share for each group that has a valid value."""
        if self.count == 1:
            return weights
        totals = self.table(weights, 0).sum(axis=1)
        return divide(weights, totals[self.index] * jnp.sum(totals > 0).astype(weights.dtype))

    def smoothed_value(self, values: jax.Array, scale: jax.Array) -> jax.Array:
        """The mean over the groups of −log mean exp(−λ·l), or +inf if no value is valid."""
        gaps, least = self.merit(values), self._least(values)
        changes = self.table(jnp.expm1(log_weights(scale, gaps)), 0)
        sizes = self.is_used.sum(axis=1).astype(values.dtype)
        each = scale * least - jnp.log1p(changes.sum(axis=1) / sizes)
        return _valid_mean(each)

    def mean(self, values: jax.Array) -> jax.Array:
        """The mean over the groups of their valid values' mean, or +inf if there are none."""
        return _valid_mean(_valid_mean(self.table(values, jnp.inf)))

    def table(self, values: jax.Array, fill: Any) -> jax.Array:
        """The perturbed candidates' entries, with a row for each group. Short rows are filled."""
        places = np.cumsum(self.is_used).reshape(self.is_used.shape) - 1
        return jnp.where(self.is_used, values[places], fill)

    def _least(self, values: jax.Array) -> jax.Array:
        return self.table(jnp.where(values < jnp.inf, values, jnp.inf), jnp.inf).min(axis=1)


def _valid_mean(values: jax.Array) -> jax.Array:
    """Along the last axis, and +inf where no value is valid."""
    is_valid = values < jnp.inf
    count = is_valid.sum(axis=-1, keepdims=True).astype(values.dtype)
    mean = divide(jnp.where(is_valid, values, 0), count).sum(axis=-1)
    return jnp.where(is_valid.any(axis=-1), mean, jnp.inf)
