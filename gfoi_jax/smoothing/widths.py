"""Widths that set themselves: each leaf's unit, and one factor for all that follows the loss.

A leaf is perturbed with the standard deviation σ·unit. The unit is the leaf's own first size, so
rescaling a leaf against its inputs changes nothing.

σ follows a success rule, like Rechenberg's: it grows while more than a target share of the
candidates beat the unperturbed parameters, and shrinks otherwise. The rule only compares values, so
it needs no unit for the loss, and an invalid or huge value is one more failure. The target is far
under his one fifth, since the parameters move along an average and not to a candidate.

That rule alone can run away: wide steps damage a model, and a damaged model is easy to beat. So a
run begins with a *search*, which halves σ until the target is met. A third of that σ is the
*ceiling*. A fresh model ends the search at once, and a pretrained one gets a low ceiling. σ passes
the ceiling only while the loss is linear across the sample, where more width does no harm. If most
values tie, it may also go back up to where the search ended.
"""

import collections
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from gfoi_jax.core.outliers import divide
from gfoi_jax.smoothing.estimate import Estimate
from gfoi_jax.smoothing.leaves import Leaves, unboxed

# With 0.02 the width falls too soon on an error rate, and classifiers lose whole classes.
_TARGET = 0.005
_FIRST_FACTOR, _CEILING_SHARE = 4.0, 1 / 3
# On a coarse loss, such as the error rate of four rows, even a wrecked model often ties or wins by
# luck. So unless wins outnumber ties, the search goes on until the share of successes is this high.
_HARMLESS = 3 / 8
# The most by which log σ changes in an update, after the search and during it.
_GAIN, _SEARCH_GAIN = 0.05, math.log(2)
# The loss counts as linear if this share of its squared changes turns round with the mirror.
_LINEAR = 0.9
# If all values tie, σ grows by this share of the gain. A rare reward ties most batches at any
# width, and the few that say "too wide" must outweigh those.
_FLAT = 0.25
# σ stays within this factor of 1, so that its square is a normal float32.
_LIMIT = 2.0**30


class Widths(NamedTuple):
    """The perturbations' standard deviations, which are `factor` times `units`.

    Attributes:
        units: One for each leaf that is perturbed, in the order of `jax.tree.leaves`.
        factor: σ.
        ceiling: σ's ceiling, or 0 until the search has ended.
    """

    units: jax.Array
    factor: jax.Array
    ceiling: jax.Array

    @classmethod
    def first(cls, leaves: Leaves) -> Self:
        return cls(_units(leaves), jnp.full((), _FIRST_FACTOR, float), jnp.zeros((), float))

    @property
    def is_found(self) -> jax.Array:
        """Until it is, σ may be wide enough to wreck the model, and the estimate is of no use."""
        return self.ceiling > 0

    @property
    def stds(self) -> list[jax.Array]:
        """One for each free leaf."""
        return list(self.factor * self.units)

    def adapted(self, found: Estimate) -> "Widths":
        """The widths for the next update."""
        changes, counts = _changes(found)
        wins, ties, losses = (
            jnp.sum(counts & flags, dtype=float)
            for flags in (changes < 0, changes == 0, changes > 0)
        )
        share, is_flat = divide(wins + ties / 2, wins + ties + losses), wins + losses == 0
        push = jnp.where(self.is_found, jnp.minimum(share / _TARGET - 1, 1), -1)
        gain = jnp.where(self.is_found, _GAIN, _SEARCH_GAIN)
        factor = self.factor * jnp.exp(gain * jnp.where(is_flat, _FLAT, push))

        most = jnp.where(ties >= wins + losses, self.ceiling / _CEILING_SHARE, self.ceiling)
        # From above the ceiling, σ comes back at its usual pace.
        most = jnp.maximum(most, self.factor * math.exp(-_GAIN))
        is_free = ~self.is_found | _is_linear(changes)
        factor = jnp.clip(factor, 1 / _LIMIT, jnp.where(is_free, _LIMIT, most))

        is_met = (share >= _TARGET) & ((wins > ties) | (share >= _HARMLESS))
        ends_search = ~self.is_found & is_met
        ceiling = jnp.where(ends_search, _CEILING_SHARE * self.factor, self.ceiling)
        return Widths(self.units, jnp.where(ends_search, ceiling, factor), ceiling)


def _changes(found: Estimate) -> tuple[jax.Array, jax.Array]:
    """For each reference, a row of its group's values less its own, and which entries count.

    An invalid value is +inf. A group in which all tie says nothing, and is left out.
    """
    groups, values = found.groups, jnp.where(found.values < jnp.inf, found.values, jnp.inf)
    rows, references = groups.index[groups.num_perturbed :], values[groups.num_perturbed :, None]
    table, is_used = groups.table(values, 0)[rows], groups.is_used[rows]
    changes = jnp.where(is_used & (table != references), table - references, 0)
    return changes, is_used & changes.any(axis=1, keepdims=True)


def _is_linear(changes: jax.Array) -> jax.Array:
    """Whether each candidate's change is nearly the opposite of its mirror's."""
    changes = jnp.where(jnp.isfinite(changes).all(), changes, 0)
    changes = divide(changes, jnp.abs(changes).max())
    odd = jnp.sum((changes[:, ::2] - changes[:, 1::2]) ** 2) / 2
    return odd > _LINEAR * jnp.sum(changes**2)


def _units(leaves: Leaves) -> jax.Array:
    """Each leaf's root mean square. A leaf of zeros gets 1/√n, for about n inputs to its layer."""
    layers = [unboxed(path)[:-1] for path in leaves.paths]
    largest: dict[Any, int] = collections.defaultdict(int)
    for layer, leaf in zip(layers, leaves.free, strict=True):
        largest[layer] = max(largest[layer], leaf.size)
    units = []
    for layer, leaf in zip(layers, leaves.free, strict=True):
        wide, longest = leaf.astype(float), max(leaf.shape, default=1)
        peak = jnp.abs(wide).max()
        size = peak * jnp.sqrt(jnp.mean(divide(wide, peak) ** 2))
        # A bias has an entry for each output of the weights beside it. Which axes of the weights
        # themselves are inputs is not known, so they get the larger guess.
        is_bias = leaf.size < largest[layer]
        inputs = largest[layer] / leaf.size if is_bias else max(longest, leaf.size / longest)
        units.append(jnp.where(size > 0, size, inputs**-0.5))
    return jnp.array(units, float)
