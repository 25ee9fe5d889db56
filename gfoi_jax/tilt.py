"""The tilt: from the values of a step's candidates to their weights.

The paper's weights are w_i ∝ exp(−λ·l_i). `scaling` says how λ is chosen:

- `"always"`: λ = 1/std(l), so that the log-weights have variance 1.
- an integer k: the same for the first k steps, after which λ keeps its last value.
- `"never"`: λ = 1.
- `"rank"`: no λ. The better half is weighed by rank, as in CMA-ES.

NaN and +inf mean "not here", and get no weight.
"""

import functools
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from gfoi_jax import checks
from gfoi_jax.products import matmul
from gfoi_jax.reductions import together

Scaling: TypeAlias = Literal["always", "never", "rank"] | int

# A value is left out of λ if its gap to the least is this many times the gaps' geometric mean.
# The square of a normal number gets that far at 9σ, so smooth losses are left alone.
OUTLIER_RATIO = 300.0
# Up to this many values, comparing all pairs gives their ranks faster than sorting does.
_MAX_PAIRWISE_RANKS = 512


class Weights(NamedTuple):
    """Weights that sum to 1, or are all 0 if no value was valid.

    Attributes:
        scale: The λ that gave them.
        ess: The effective sample size, 1/Σw².
    """

    weights: jax.Array
    scale: jax.Array
    ess: jax.Array

    @classmethod
    def of(cls, sizes: jax.Array, scale: jax.Array) -> "Weights":
        """Weights in proportion to `sizes`."""
        total, squares = together(sums=(sizes, sizes**2))
        return cls(_divide(sizes, total), scale, _divide(total**2, squares))


class Tilt:
    """One step's values, and what follows from them. Each part is computed on first use.

    Args:
        values: The N values.
        scaling: The user's choice, or None to leave it to the family.
        count: The number of steps before this one.
        last_scale: The previous batch's λ.
        masses: Each candidate's share of the probability, or None if all have the same.
        phase: If a step takes several batches, how many came before this one.
        mirrored: Whether each odd candidate mirrors the one before it.
    """

    def __init__(
        self,
        values: jax.Array,
        scaling: Scaling | None,
        count: jax.Array,
        last_scale: jax.Array,
        masses: jax.Array | None = None,
        phase: jax.Array | None = None,
        mirrored: bool = False,
    ) -> None:
        self.valid = values < jnp.inf
        self.values = jnp.where(self.valid, values, jnp.inf)
        self.num_invalid, self.least, greatest = together(
            sums=[(~self.valid).astype(values.dtype)],
            minima=[self.values],
            maxima=[jnp.where(self.valid, values, -jnp.inf)],
        )
        # The greatest valid value, or +inf if there is none.
        self.greatest = jnp.maximum(greatest, self.least)
        # Whether some candidate is better than another.
        self.is_informative = jnp.where(self.num_invalid > 0, jnp.inf, greatest) > self.least
        # Whether every candidate has a mirror.
        self.is_paired = mirrored and len(values) % 2 == 0
        self.scaling, self.phase = scaling, phase
        self._count, self._last_scale = count, last_scale
        self._masses = None if masses is None else masses.astype(values.dtype)

    def weigh(self, default: Scaling) -> Weights:
        """The weights under the user's scaling, or under `default` if there is none."""
        scaling = default if self.scaling is None else self.scaling
        return self._by_rank if scaling == "rank" else self._exponential

    def unpaired(self, weights: jax.Array) -> jax.Array:
        """`weights`, but without the second of each pair if every pair has tied.

        Where the loss is symmetric about the mean, mirrored pairs cancel exactly, and the search
        would never leave a saddle or a maximum. Half of the points are still a fair sample.
        """
        if self._masses is not None:
            return weights
        is_symmetric = jnp.all(self.values[:-1:2] == self.values[1::2]) & self.is_informative
        kept = jnp.where(is_symmetric & (jnp.arange(len(weights)) % 2 == 1), 0, weights)
        return _divide(kept, jnp.sum(kept))

    def smoothed_value(self, masses: jax.Array | float) -> jax.Array:
        """−log of the mean of exp(−λ·l) under `masses`, which estimates (λ·l)_γ."""
        scale = self.weigh("always").scale
        mean = jnp.sum(masses * jnp.exp(-scale * self._gaps))
        # Near 1, the mean has lost the digits of gaps that are far under 1.
        near_one = jnp.log1p(jnp.sum(masses * jnp.expm1(-scale * self._gaps)))
        return scale * self.least - jnp.where(mean > 0.5, near_one, jnp.log(mean))

    @property
    def masses(self) -> jax.Array | float:
        """Each candidate's weight before the tilt."""
        return 1 / len(self.values) if self._masses is None else self._masses

    @functools.cached_property
    def deviations(self) -> jax.Array:
        """λ·l less its mean. Invalid values count as the worst, and with scaling so do outliers."""
        is_kept = (
            self._gaps < jnp.inf if self.scaling == "never" else _is_ordinary(self._gaps, None)
        )
        worst = jnp.max(jnp.where(is_kept, self._gaps, 0))
        # If the others all tie, any gap will do to tell them from the rest.
        gaps = self.weigh("always").scale * jnp.minimum(self._gaps, jnp.where(worst > 0, worst, 1))
        return gaps - jnp.sum(self.masses * gaps)

    @functools.cached_property
    def utilities(self) -> jax.Array:
        """log((N + 1)/2) − log(rank): above 0 in the better half. Ties share their mean rank."""
        values, size = self.values, len(self.values)
        if size <= _MAX_PAIRWISE_RANKS:
            others = values[:, None]
            below = jnp.where(others < values, 2, others == values).astype(values.dtype)
            twice_rank = matmul(jnp.ones_like(values), below) + 1
        else:
            search = functools.partial(jnp.searchsorted, jnp.sort(values), values)
            twice_rank = search(side="left") + search(side="right") + 1
        # A difference, so that the middle rank gives exactly 0 however the division rounds.
        return jnp.log1p((size + 1 - twice_rank) / twice_rank).astype(values.dtype)

    @functools.cached_property
    def _by_rank(self) -> Weights:
        weights = jnp.where(self.least == self.greatest, 1, jnp.maximum(self.utilities, 0))
        return Weights.of(weights * self.valid, jnp.ones_like(self.least))

    @functools.cached_property
    def _gaps(self) -> jax.Array:
        """The values less the least: `exp` cannot overflow, and −inf needs no case of its own."""
        is_least = self.valid & (self.values == self.least)
        return jnp.where(is_least, 0, jnp.where(self.valid, self.values - self.least, jnp.inf))

    @functools.cached_property
    def _exponential(self) -> Weights:
        scale = self._last_scale
        if self.scaling != "never":
            width = spread(self._gaps, self._masses)
            rescale = width > 0
            if isinstance(self.scaling, int):
                rescale &= self._count < self.scaling
            if self.phase is not None:
                rescale &= self.phase == 0
            tiny = jnp.finfo(width.dtype).tiny
            scale = jnp.where(rescale, 1 / jnp.clip(width, tiny, 1 / tiny), scale)
        weights = jnp.exp(-scale * self._gaps)
        return Weights.of(weights if self._masses is None else weights * self._masses, scale)


def check_scaling(scaling: Scaling | None) -> Scaling | None:
    """Check the `scaling` option."""
    if scaling is None or (isinstance(scaling, str) and scaling in ("always", "never", "rank")):
        return scaling
    if isinstance(scaling, str | bool):
        raise ValueError(
            f"scaling={scaling!r} is not allowed: choose from 'always', 'never', 'rank', None, "
            "or an integer k to scale the first k steps."
        )
    return checks.integer("scaling", scaling, minimum=0)


def spread(gaps: jax.Array, masses: jax.Array | None = None) -> jax.Array:
    """The standard deviation of gaps to a least value, without infinite ones and outliers."""
    ordinary = _is_ordinary(gaps, masses)
    gaps, shares = jnp.where(ordinary, gaps, 0), _shares(ordinary, masses, gaps.dtype)
    mass, total, unit = together(sums=(shares, shares * gaps), maxima=[gaps])
    # Work in units of the largest: squares of gaps near 1e30 or 1e-30 do not fit in float32.
    errors = _divide(gaps - _divide(total, mass), unit)
    mass, squares = together(sums=(shares, shares * errors**2))
    return unit * jnp.sqrt(_divide(squares, mass))


def _is_ordinary(gaps: jax.Array, masses: jax.Array | None) -> jax.Array:
    """One huge penalty would swamp std(l), make all other weights equal and stall the search.

    A geometric mean barely feels such values, even many of them, and unlike a median needs no sort.
    """
    counted = (gaps > 0) & (gaps < jnp.inf)
    shares = _shares(counted, masses, gaps.dtype)
    # Not `together`, which would take the logarithms one at a time.
    logs = jnp.sum(shares * jnp.log(jnp.where(counted, gaps, 1)))
    return gaps / OUTLIER_RATIO <= jnp.exp(_divide(logs, jnp.sum(shares)))


def _shares(where: jax.Array, masses: jax.Array | None, dtype: jnp.dtype) -> jax.Array:
    return jnp.where(where, 1 / len(where) if masses is None else masses, 0).astype(dtype)


def _divide(numerator: jax.Array | float, denominator: jax.Array) -> jax.Array:
    """A quotient in which 0/0 is 0."""
    return numerator / jnp.where(denominator > 0, denominator, 1)
