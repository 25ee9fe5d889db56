"""`xtol` and `ftol`, which end a local run before the floats' precision does.

Both are relative to a scale. The scale of a quantity is the lesser of its present size and how much
it varied at the start. A quantity within a few spreads of 0 has no size to go by, so its scale is
how much it varied at the start. A run meets the tolerances once all that were given have held for a
few steps in a row. It works in NumPy and in JAX.
"""

from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import Array, Flag, Real, absolute, library
from gfoi_jax.families.adapted import NEAR_ZERO
from gfoi_jax.phases.axes import Axes
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Best

# A few candidates can agree by luck, but hardly in this many steps in a row.
_NUM_STEPS = 3
# The way to the minimum may be this many times longer than a model says.
_MODEL_ERROR = 8


class Precision(NamedTuple):
    """How precise the search has become.

    Attributes:
        first_spread: How much the loss varied in a step, but at most the size of that step's
            least value. It is taken from the first step in which this is above 0.
        first_width: The square root of the dispersion in the first step, or 0 until then.
        streak: The number of steps in a row, up to the last one, in which the tolerances held.
        slack: If they held in the last step, the change of the loss that they allow. Otherwise 0.
    """

    first_spread: Array
    first_width: Array
    streak: Array
    slack: Array

    @classmethod
    def start(cls, like: Array) -> Self:
        """`like` is a value of the loss, which gives the library and the dtype."""
        zero = library(like).zeros_like(like)
        return cls(zero, zero, zero.astype(np.int32), zero)

    @property
    def is_enough(self) -> Array:
        return self.streak >= _NUM_STEPS


class Tolerances(NamedTuple):
    """The two options. At least one of them is not None."""

    xtol: Array
    ftol: Array

    def imply(self, other: "Tolerances | None") -> bool:
        """Whether a search that meets these has met the others. None asks for every digit."""
        return other is not None and all(
            theirs is None or (ours is not None and ours <= theirs)
            for ours, theirs in zip(self, other, strict=True)
        )

    def update(
        self, old: Precision, info: Info, best: Best, axes: Axes | None, first_scales: Array
    ) -> Precision:
        """Look at a step. `axes` and `first_scales` are None unless the family adapts its width."""
        xp = library(old.slack, info.min_value)
        # A huge penalty in the first step must not set the scale, so the least value caps it.
        first = xp.minimum(info.max_value - info.min_value, absolute(info.min_value))
        first = xp.where(old.first_spread > 0, old.first_spread, xp.where(first < np.inf, first, 0))
        width = xp.where(old.first_width > 0, old.first_width, xp.sqrt(info.gamma))
        # Discrete moves keep the greatest value high, however precise the reals are.
        top = info.min_value if axes and axes.has_discrete_moves else info.max_value
        spread = xp.maximum(top, best.value) - xp.minimum(info.min_value, best.value)

        holds, slack = (best.violation == 0) & (spread < np.inf), spread
        if self.ftol is not None:
            slack = self.ftol * _scale(best.value, spread, first)
            # A few valid values among failed ones agree too easily, so such a step shows nothing.
            holds &= (spread < slack) & (info.num_invalid == 0)
        if self.xtol is not None and axes is None:
            holds &= info.grad_norm * info.gamma < self.xtol * width
        elif self.xtol is not None and axes is not None:
            holds &= self._is_narrow(axes, best, first_scales)
        return Precision(
            first, width, xp.where(holds, old.streak + 1, 0), xp.where(holds, slack, 0)
        )

    def allow(self, losses: tuple[Real, Real, Real], points: tuple[Real, Real, Real]) -> Flag:
        """Whether a model's step is well within the tolerances. Each argument holds the present
        value, the size of the step's change, and how much the quantity varied at the start."""
        holds: Flag = np.True_
        for tolerance, (value, change, first) in ((self.ftol, losses), (self.xtol, points)):
            if tolerance is not None:
                holds &= (_MODEL_ERROR * change <= tolerance * _scale(value, change, first)).all()
        return holds

    def _is_narrow(self, axes: Axes, best: Best, first_scales: Array) -> Array:
        """Whether the search is that narrow in every real coordinate, and about the best point."""
        x, stds, mean = axes.ravel(best.x), axes.stds, axes.mean
        # On a log scale the coordinate is already relative, so its size says nothing.
        is_plain = axes.granularity(x) == 0
        xp = library(x, stds)
        allowed = self.xtol * xp.where(is_plain, _scale(x, stds, first_scales), first_scales)
        is_narrow = xp.maximum(stds, absolute(x - mean)) <= allowed
        return (is_narrow | axes.is_integer).all() & (not axes.is_integer.all())


def _scale(value: Real, spread: Real, first: Real) -> Array:
    xp = library(value, spread, first)
    return xp.where(
        absolute(value) <= NEAR_ZERO * spread, first, xp.minimum(first, absolute(value))
    )
