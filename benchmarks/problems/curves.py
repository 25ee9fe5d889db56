"""Batches of small curve fits with four parameters, under an L1 loss with outliers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

TIMES = np.linspace(0, 4, 32, dtype=np.float32)
DOSES = np.geomspace(0.05, 10, 32, dtype=np.float32)
X0 = np.array([1, 1, 1, 0], np.float32)
# A fit is solved when its mean absolute error is within this of the true curve's.
TOLERANCE = 1e-3


class Curve(NamedTuple):
    """`heights(p, xp)`, and the standard deviation of the noise in its data."""

    title: str
    heights: Callable
    noise: float = 0.0

    def drawn(self, size, rng):
        """A row of heights for each of this many random curves."""
        return self.heights((X0 + rng.uniform(-0.4, 0.4, (size, 4))).T[..., None], np)

    def loss(self, p, heights, xp=jnp):
        return xp.mean(xp.abs(self.heights(p, xp) - heights))


CURVES = {
    "peak": Curve(
        "A peak", lambda p, xp: p[0] * xp.exp(-(((TIMES - 2 * p[1]) / p[2]) ** 2)) + p[3]
    ),
    "ringing": Curve(
        "A damped wave",
        lambda p, xp: p[0] * xp.exp(-p[1] * TIMES / 2) * xp.cos(2 * p[2] * TIMES) + p[3],
    ),
    # The doses stop short of both plateaus, so the height trades against the slope.
    "dose": Curve(
        "Dose and response", lambda p, xp: p[0] / (1 + (p[1] / DOSES) ** p[2]) + p[3], 0.05
    ),
    # The two rates can be as near as a factor of two, and then trade against the two heights.
    "decays": Curve(
        "Two decays",
        lambda p, xp: p[0] * xp.exp(-3 * p[1] * TIMES) + p[2] * xp.exp(-(0.6 + p[3]) * TIMES),
        0.02,
    ),
}


class Fits(NamedTuple):
    """A row of heights for each fit, with one outlier, and the loss that counts as solved."""

    curve: Curve
    heights: np.ndarray
    goals: np.ndarray

    @classmethod
    def of(cls, curve, size, seed):
        rng = np.random.default_rng(seed)
        exact = curve.drawn(size, rng)
        heights = exact.copy()
        heights[np.arange(size), rng.integers(len(TIMES), size=size)] += 3
        heights += curve.noise * rng.normal(size=heights.shape)
        goals = np.abs(heights - exact).mean(axis=1) + TOLERANCE
        return cls(curve, heights.astype(np.float32), goals)
