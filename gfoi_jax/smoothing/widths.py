"""Widths that set themselves: each leaf's unit, and one factor for all that follows the loss.

A leaf is perturbed with the standard deviation σ·unit. The unit is the leaf's own first size, so
rescaling a leaf against its inputs changes nothing. Two quantities decide σ.

**Success.** As in Rechenberg's rule, σ grows while more than a target share of the candidates beat
the unperturbed parameters, and shrinks otherwise. The rule only compares values, so it needs no
unit for the loss, and an invalid or huge value is one more failure. The target is far under his
one fifth, since the parameters move along an average and not to a candidate.

**Progress.** Success alone can hold σ for ever, or let it run away: some candidates beat the
minimum of the smoothed loss, and a model that wide steps have damaged is easy to beat. So σ and the
steps stay under a *ceiling*, which rises while successive estimates agree, and falls while they
average to zero, as in Kesten's rule (1958). That narrows the smoothing once it has no more to give,
and shortens the steps on noisy batches. Only while most values tie may σ, but not the steps, pass
the ceiling, since a narrower sample would show nothing.

A run begins with a *search*, which halves σ until the target is met, and puts the ceiling at a
third of that. A fresh model ends the search at once, and a pretrained one gets a low ceiling.
"""

import collections
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from gfoi_jax.core.outliers import divide
from gfoi_jax.core.pytree import count
from gfoi_jax.smoothing.estimate import Estimate
from gfoi_jax.smoothing.leaves import Leaves, unboxed

# With 0.02 the width falls too soon on an error rate, and classifiers lose whole classes.
_TARGET = 0.005
# A fresh model's σ is then 4/3. A quarter of that ends in the local minima of a rippled bowl.
_FIRST_FACTOR, _CEILING_SHARE = 4.0, 1 / 3
# On a coarse loss, such as the error rate of four rows, even a wrecked model often ties or wins by
# luck. So unless wins outnumber ties, the search goes on until the share of successes is this high.
_HARMLESS = 3 / 8
# The most by which success changes log σ in an update, after the search and during it.
_GAIN, _SEARCH_GAIN = 0.05, math.log(2)
# Progress changes the log of the ceiling at this rate. With 0.1, a saturating model narrows before
# its weights have come back from where the wide smoothing took them.
_CEILING_GAIN = 0.02
# Progress also counts towards σ itself, since in a narrow valley few candidates succeed although
# the mean gets on. With 0, ill-conditioned bowls end with hundreds of times the error.
_WIDTH_GAIN = 0.1
# Two random vectors of d numbers have a cosine of about 1/√d. Progress is the cosine less this
# share of that, so that it is below 0 where the estimates are only noise.
_MARGIN = 0.5
# The ceiling rises at its full pace only if the cosine is this many times that of chance, or nearly
# 1. If any progress would do, the steps on noisy batches would stop shortening.
_CLEAR, _NEARLY_ONE = 2.5, 0.9
# The loss counts as linear if this share of its squared changes turns round with the mirror.
_LINEAR = 0.9
# If all values tie, σ grows by this share of the gain. A rare reward ties most batches at any
# width, and the few that say "too wide" must outweigh those.
_FLAT = 0.25
# σ stays within this factor of 1, so that its square is a normal float32.
_LIMIT = 2.0**30
# From here, a search that starts again is back at its first σ within 50 updates.
_NARROW = 2.0**-10
# A sample that has just reached a plateau's edge has at least this share of ties. The error rate of
# two rows can tie half of the candidates at any width.
_EDGE = 7 / 8


class Widths(NamedTuple):
    """The perturbations' standard deviations, which are `factor` times `units`.

    Attributes:
        units: One for each leaf that is perturbed, in the order of `jax.tree.leaves`. Those of any
            leaves that follow their exact gradients come last.
        factor: σ.
        ceiling: The ceiling of σ and of the steps, or 0 until the search has ended.
    """

    units: jax.Array
    factor: jax.Array
    ceiling: jax.Array

    @classmethod
    def first(cls, units: jax.Array) -> Self:
        return cls(units, jnp.full((), _FIRST_FACTOR, float), jnp.zeros((), float))

    @property
    def stds(self) -> list[jax.Array]:
        """One for each unit."""
        return list(self.factor * self.units)

    @property
    def is_found(self) -> jax.Array:
        """Whether the search has ended. Until then σ may be wide enough to wreck the model."""
        return self.ceiling > 0

    @property
    def stride(self) -> jax.Array:
        """σ, held under the ceiling. A step's length is the rate times this, in a leaf's units."""
        return jnp.minimum(self.factor, self.ceiling)

    def after_successes(self, found: Estimate) -> "Widths":
        """Apply the success rule, or take a step of the search."""
        changes, counts = _changes(found)
        wins, ties, losses = (
            jnp.sum(counts & flags, dtype=float)
            for flags in (changes < 0, changes == 0, changes > 0)
        )
        share = divide(wins + ties / 2, wins + ties + losses)
        is_flat = wins + losses == 0
        is_coarse = ties >= wins + losses
        # Only ties take σ this far, as on a loss that was constant or NaN for a while.
        is_too_wide = self.factor > jnp.maximum(_FIRST_FACTOR, self.ceiling / _CEILING_SHARE)
        is_at_edge = ties >= _EDGE * (wins + ties + losses)
        is_too_wide &= ~jnp.where(self.is_found, is_coarse, is_at_edge)

        is_searching = ~self.is_found | is_too_wide
        push = jnp.where(is_searching, -1, jnp.minimum(share / _TARGET - 1, 1))
        gain = jnp.where(is_searching, _SEARCH_GAIN, _GAIN)
        factor = self.factor * jnp.exp(gain * jnp.where(is_flat, _FLAT, push))
        # A search that has found nothing however wide starts again, in case the well is narrow.
        factor = jnp.where(~self.is_found & (factor > _LIMIT), _NARROW, factor)
        # From above the ceiling, σ comes back at its usual pace.
        most = jnp.maximum(self.ceiling, self.factor * math.exp(-_GAIN))
        factor = jnp.clip(factor, 1 / _LIMIT, jnp.where(is_coarse | is_searching, _LIMIT, most))

        is_met = (share >= _TARGET) & ((wins > ties) | (share >= _HARMLESS))
        ends_search = ~self.is_found & is_met & ~is_too_wide
        ceiling = jnp.where(ends_search, _CEILING_SHARE * self.factor, self.ceiling)
        return Widths(self.units, jnp.where(ends_search, ceiling, factor), ceiling)

    def after_progress(self, found: Estimate, cosine: jax.Array) -> "Widths":
        """Move the ceiling, given the estimate's cosine with the recent ones, or NaN."""
        chance = count(found.grad) ** -0.5
        progress = jnp.where(jnp.isnan(cosine), 0, cosine - _MARGIN * chance)
        # Where the loss is linear across the sample, more width does no harm. Elsewhere, weights
        # that grow with σ would look like progress, so a fresh model's ceiling is the limit.
        is_free = _is_linear(_changes(found)[0]) & (cosine > min(_CLEAR * chance, _NEARLY_ONE))
        most = jnp.minimum(
            self.factor * math.exp(_GAIN),
            jnp.where(is_free, _LIMIT, _CEILING_SHARE * _FIRST_FACTOR),
        )
        ceiling = self.ceiling * jnp.exp(jnp.where(is_free, _GAIN, _CEILING_GAIN * progress))
        ceiling = jnp.clip(ceiling, self.is_found / _LIMIT, jnp.maximum(self.ceiling, most))
        factor = self.factor * jnp.exp(_WIDTH_GAIN * progress)
        return Widths(self.units, jnp.minimum(factor, jnp.maximum(self.factor, ceiling)), ceiling)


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


def sizes_of(leaves: Leaves) -> jax.Array:
    """Each free leaf's root mean square."""

    def size(leaf: jax.Array) -> jax.Array:
        peak = jnp.abs(leaf).max()
        return peak * jnp.sqrt(jnp.mean(divide(leaf, peak) ** 2))

    return jnp.array([size(leaf.astype(float)) for leaf in leaves.free], float)


def units_of(leaves: Leaves) -> jax.Array:
    """Each free leaf's size. A leaf of zeros gets 1/√n, for about n inputs to its layer."""
    layers = [unboxed(path)[:-1] for path in leaves.paths]
    largest: dict[Any, int] = collections.defaultdict(int)
    for layer, leaf in zip(layers, leaves.free, strict=True):
        largest[layer] = max(largest[layer], leaf.size)
    guesses = []
    for layer, leaf in zip(layers, leaves.free, strict=True):
        # A bias has an entry for each output of the weights beside it. Which axes of the weights
        # themselves are inputs is not known, so they get the larger guess.
        longest, is_bias = max(leaf.shape, default=1), leaf.size < largest[layer]
        inputs = largest[layer] / leaf.size if is_bias else max(longest, leaf.size / longest)
        guesses.append(inputs**-0.5)
    sizes = sizes_of(leaves)
    return jnp.where(sizes > 0, sizes, jnp.array(guesses, float))
