"""The tilt: from the values of a step's candidates to their weights.

The paper's weights are w_i ∝ exp(−λ·l_i). `scaling` says how λ is chosen:

- `"always"`: λ = 1/std(l), so that the log-weights have variance 1.
- an integer k: the same for the first k steps, after which λ keeps its last value.
- `"never"`: λ = 1.
- `"rank"`: no λ. The better half is weighed by rank, as in CMA-ES.

NaN and +inf mean "not here", and get no weight.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.arrays import clip, library
from gfoi_jax.core.matrices import MAX_UNROLLED, along, matmul
from gfoi_jax.core.outliers import divide, is_ordinary, robust_std
from gfoi_jax.core.reductions import together
from gfoi_jax.sampling import PaddedSizes

Scaling: TypeAlias = Literal["always", "never", "rank"] | int

# Up to this many values, comparing all pairs gives XLA their ranks faster than sorting does.
# An accelerator does that in one kernel, and needs dozens to sort and search.
_MAX_PAIRWISE_RANKS, _MAX_PAIRWISE_ON_ACCELERATORS = 512, 8_192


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
        return cls(divide(sizes, total), scale, divide(total**2, squares))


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
        padded: If the last values are NaN for padding, how many are real.
        is_on_kink: Whether the search is on a kink, where a family that adapts must narrow slowly.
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
        padded: PaddedSizes | None = None,
        is_on_kink: jax.Array | bool = False,
    ) -> None:
        xp = self._xp = library(values)
        self.valid = values < jnp.inf
        self.values = xp.where(self.valid, values, jnp.inf)
        self.num_invalid, self.least, greatest = together(
            sums=[(~self.valid).astype(values.dtype)],
            minima=[self.values],
            maxima=[xp.where(self.valid, values, -jnp.inf)],
        )
        # N, and which entries are candidates.
        self.size: jax.Array | int = padded.size if padded else len(values)
        self.is_used: jax.Array | bool = padded.is_used if padded else True
        self.num_invalid -= len(values) - self.size
        # The greatest valid value, or +inf if there is none.
        self.greatest = xp.maximum(greatest, self.least)
        # Whether some candidate is better than another.
        self.is_informative = xp.where(self.num_invalid > 0, jnp.inf, greatest) > self.least
        # Whether every candidate has a mirror.
        self.is_paired = mirrored and len(values) % 2 == 0
        self.scaling, self.phase, self.is_on_kink = scaling, phase, is_on_kink
        self._count, self._last_scale, self._padded = count, last_scale, padded
        self._masses = None if masses is None else masses.astype(values.dtype)
        self._results: dict[Hashable, Any] = {}

    def weigh(self, default: Scaling) -> Weights:
        """The weights under the user's scaling, or under `default` if there is none."""
        scaling = default if self.scaling is None else self.scaling
        return self._by_rank if scaling == "rank" else self._exponential

    def once(self, name: Hashable, compute: Callable[[], Any]) -> Any:
        """`compute()`, which is called only once for each name. NumPy would repeat the work."""
        if name not in self._results:
            self._results[name] = compute()
        return self._results[name]

    def at_size(self, function: Callable[[int], Any], dtype: jnp.dtype) -> Any:
        """`function(N)`, for a function that works on the host and gives a pytree of numbers."""
        return self._padded.look_up(function, dtype) if self._padded else function(len(self.values))

    def unpaired(self, weights: jax.Array) -> jax.Array:
        """`weights`, but without the second of each pair if every pair has tied.

        Where the loss is symmetric about the mean, mirrored pairs cancel exactly, and the search
        would never leave a saddle or a maximum. Half of the points are still a fair sample.
        """
        if self._masses is not None:
            return weights
        xp = self._xp
        is_symmetric = (self.values[:-1:2] == self.values[1::2]).all() & self.is_informative
        kept = xp.where(is_symmetric & (np.arange(len(weights)) % 2 == 1), 0, weights)
        return divide(kept, along(jnp.add, kept, axis=0))

    def smoothed_value(self, masses: jax.Array | float) -> jax.Array:
        """−log of the mean of exp(−λ·l) under `masses`, which estimates (λ·l)_γ."""
        xp, scale = self._xp, self.weigh("always").scale
        logs = log_weights(scale, self._gaps)
        mean = xp.sum(masses * xp.exp(logs))
        # Near 1, the mean has lost the digits of gaps that are far under 1.
        near_one = xp.log1p(xp.sum(masses * xp.expm1(logs)))
        return scale * self.least - xp.where(mean > 0.5, near_one, xp.log(mean))

    @property
    def masses(self) -> jax.Array | float:
        """Each candidate's weight before the tilt."""
        return 1 / len(self.values) if self._masses is None else self._masses

    @functools.cached_property
    def deviations(self) -> jax.Array:
        """λ·l less its mean. Invalid values count as the worst, and with scaling so do outliers."""
        xp = self._xp
        is_kept = self._gaps < jnp.inf if self.scaling == "never" else is_ordinary(self._gaps, None)
        worst = xp.max(xp.where(is_kept, self._gaps, 0))
        # If the others all tie, any gap will do to tell them from the rest.
        gaps = self.weigh("always").scale * xp.minimum(self._gaps, xp.where(worst > 0, worst, 1))
        return gaps - xp.sum(self.masses * gaps)

    @functools.cached_property
    def utilities(self) -> jax.Array:
        """log((N + 1)/2) − log(rank): above 0 in the better half. Ties share their mean rank."""
        xp, values, size = self._xp, self.values, self.size
        if self._padded:
            twice_rank = _twice_below_in_blocks(values, self._padded) + 1
        else:
            twice_rank = _twice_below(values) + 1
        # A difference, so that the middle rank gives exactly 0 however the division rounds.
        utilities = xp.log1p((size + 1 - twice_rank) / twice_rank).astype(values.dtype)
        return xp.where(self.is_used, utilities, 0) if self._padded else utilities

    @functools.cached_property
    def _by_rank(self) -> Weights:
        xp = self._xp
        weights = xp.where(self.least == self.greatest, 1, xp.maximum(self.utilities, 0))
        return Weights.of(weights * self.valid, xp.ones_like(self.least))

    @functools.cached_property
    def _gaps(self) -> jax.Array:
        """The values less the least: `exp` cannot overflow, and −inf needs no case of its own."""
        xp = self._xp
        is_least = self.valid & (self.values == self.least)
        return xp.where(is_least, 0, xp.where(self.valid, self.values - self.least, jnp.inf))

    @functools.cached_property
    def _exponential(self) -> Weights:
        xp, scale = self._xp, self._last_scale
        if self.scaling != "never":
            width = robust_std(self._gaps, self._masses)
            rescale = width > 0
            if isinstance(self.scaling, int):
                rescale &= self._count < self.scaling
            if self.phase is not None:
                rescale &= self.phase == 0
            tiny = jnp.finfo(width.dtype).tiny
            scale = xp.where(rescale, 1 / clip(width, tiny, 1 / tiny), scale)
        weights = xp.exp(log_weights(scale, self._gaps))
        return Weights.of(weights if self._masses is None else weights * self._masses, scale)


def log_weights(scale: jax.Array, gaps: jax.Array) -> jax.Array:
    """−λ·gaps. An infinite gap stays out of the product, where it would make derivatives NaN."""
    xp, is_finite = library(scale, gaps), gaps < jnp.inf
    return xp.where(is_finite, -scale * xp.where(is_finite, gaps, 0), -jnp.inf)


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


def _pairwise(others: jax.Array, values: jax.Array) -> jax.Array:
    """For each of `others` and each value: 2 if it is the lesser, 1 for a tie, and otherwise 0."""
    return jnp.where(others[:, None] < values, 2, others[:, None] == values).astype(values.dtype)


def _plus_pairwise(total: jax.Array, others: jax.Array, values: jax.Array) -> jax.Array:
    """Add `_pairwise` for a few others. Written out, they are one pass that XLA vectorises."""
    return sum((_pairwise(other, values)[0] for other in jnp.split(others, len(others))), total)


def _twice_below(values: jax.Array) -> jax.Array:
    """The sum of `_pairwise` over all the values."""

    def by_bisection(values: jax.Array, **options: str) -> jax.Array:
        search = functools.partial(library(values).sort(values).searchsorted, values, **options)
        return (search(side="left") + search(side="right")).astype(values.dtype)

    def compared(values: jax.Array, start: int = 0, end: int = len(values)) -> jax.Array:
        """XLA may compute a value twice, with other rounding. It must still tie with itself."""
        xp = np if len(values) <= MAX_UNROLLED else jnp  # A small constant needs no kernel.
        is_itself = xp.arange(start, end)[:, None] == xp.arange(len(values))
        return jnp.where(is_itself, 1, _pairwise(values[start:end], values))

    def by_product(values: jax.Array) -> jax.Array:
        return matmul(jnp.ones_like(values), compared(values))

    def with_no_loop(values: jax.Array) -> jax.Array:
        """On an accelerator, a loop would launch several kernels for each halving."""
        if len(values) <= _MAX_PAIRWISE_ON_ACCELERATORS:
            return compared(values).sum(axis=0)
        return by_bisection(values, method="scan_unrolled")

    if library(values) is not jnp:
        return by_bisection(values)
    if len(values) <= MAX_UNROLLED:
        rows = [compared(values, n, n + 1)[0] for n in range(len(values))]
        return functools.reduce(jnp.add, rows)
    on_cpu = by_product if len(values) <= _MAX_PAIRWISE_RANKS else by_bisection
    return jax.lax.platform_dependent(values, cpu=on_cpu, default=with_no_loop)


def _twice_below_in_blocks(values: jax.Array, padded: PaddedSizes) -> jax.Array:
    """The sum of `_pairwise` over the values in use, in a time that grows with their number."""
    width = math.gcd(padded.least, MAX_UNROLLED)

    def add(index: jax.Array, total: jax.Array) -> jax.Array:
        others = jax.lax.dynamic_slice_in_dim(values, index * width, width)
        return _plus_pairwise(total, others, values)

    return jax.lax.fori_loop(0, padded.size // width, add, jnp.zeros_like(values))
