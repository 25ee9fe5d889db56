"""`Loss`: how a fit's residuals add up to its value. It works in NumPy and in JAX.

The value is Σ c²·ρ((r/c)²), where c is `f_scale`. The functions ρ and their names are those of
SciPy's `least_squares`, whose `cost` is half of this value. The loss "l1" is Σ|r|.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.arrays import Array, absolute, library

# For each name, ρ(z) and its derivative. Both take the array library and z.
_ROBUST: dict[str, tuple[Callable[[Any, Any], Any], Callable[[Any, Any], Any]]] = {
    "soft_l1": (lambda xp, z: 2 * z / (1 + xp.sqrt(1 + z)), lambda xp, z: (1 + z) ** -0.5),
    "huber": (
        lambda xp, z: xp.where(z <= 1, z, 2 * xp.sqrt(z) - 1),
        lambda xp, z: xp.maximum(z, 1) ** -0.5,
    ),
    "cauchy": (lambda xp, z: xp.log1p(z), lambda xp, z: 1 / (1 + z)),
    "arctan": (lambda xp, z: xp.arctan(z), lambda xp, z: 1 / (1 + z * z)),
}
NAMES = ("linear", *_ROBUST, "l1")


@dataclasses.dataclass(frozen=True)
class Loss:
    """The residuals lie along the last axis of each method's argument."""

    name: str = "linear"
    f_scale: float = 1.0

    @classmethod
    def checked(cls, name: str, f_scale: float) -> Self:
        checks.one_of("loss", name, NAMES)
        if checks.is_traced(f_scale := checks.positive("f_scale", f_scale)) or np.ndim(f_scale):
            raise ValueError("f_scale must be one plain number. Scale the residuals instead.")
        return cls(name, float(f_scale))

    @classmethod
    def of_option(cls, name: str | None, f_scale: float) -> Self | None:
        """For `solve`, whose objective returns residuals only if a loss is named."""
        loss = cls.checked("linear" if name is None else name, f_scale)
        if name is None and loss.f_scale != 1:
            raise ValueError(
                f'f_scale={f_scale} needs a robust loss. Pass one, as in loss="huber".'
            )
        return None if name is None else loss

    @np.errstate(over="ignore", invalid="ignore")
    def value(self, residuals: Array) -> Array:
        """It is NaN or +inf if any residual is, even where the loss has a ceiling."""
        if self.name == "linear":
            return (residuals * residuals).sum(axis=-1)
        if self.name == "l1":
            return absolute(residuals).sum(axis=-1)
        xp = library(residuals)
        terms = _ROBUST[self.name][0](xp, (residuals / self.f_scale) ** 2)
        return self.f_scale**2 * xp.where(xp.isinf(residuals), np.inf, terms).sum(axis=-1)

    def weights(self, residuals: Array) -> Array:
        """The w with which the value's derivative in each residual r is 2·w·r."""
        xp = library(residuals)
        if self.name == "linear":
            return xp.ones_like(residuals)
        if self.name == "l1":
            limits, sizes = jnp.finfo(residuals.dtype), absolute(residuals)
            return 0.5 / xp.maximum(sizes, float(limits.eps) * sizes.max() + float(limits.tiny))
        return _ROBUST[self.name][1](xp, (residuals / self.f_scale) ** 2)

    def curvatures(self, residuals: Array, step: Array) -> Array:
        """Half of the value's second derivative in each residual, as a mean over ± `step`."""
        above, below = residuals + step, residuals - step
        return (self.weights(above) * above - self.weights(below) * below) / (above - below)
