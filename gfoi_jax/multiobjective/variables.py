"""`Variables`: the maps between a user's points, their rows, and the vectors that are varied."""

import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.axes import Axes
from gfoi_jax.phases.scale_estimation import initial_scales
from gfoi_jax.run.options.options import Options
from gfoi_jax.space.flattening import Flattening


class Variables:
    """A *row* is a point, flattened. A *vector* has the logarithm of a variable on a log scale.

    Attributes:
        axes: The view of the first search distribution.
        start: The vector of `x0`.
        prior: Each coordinate's scale, as far as `sigma`, the bounds and `x0` tell it.
    """

    def __init__(self, options: Options) -> None:
        state = options.stepper.init(options.first_start)
        self.axes = axes = Axes(options.stepper.family, state.params)
        self.start, self.prior, *_ = initial_scales(axes, options.first_start, state.best_value)
        self.limits, self.is_integer = axes.limits, axes.is_integer
        self._layout, self._flattening = state.params.space.layout, Flattening(state.packing.like)

    def points(self, rows: np.ndarray) -> PyTree:
        return self._flattening.points(rows)

    def rows_of_points(self, points: PyTree) -> np.ndarray:
        return self._flattening.rows(points)

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        """The nearest points of the domain."""
        within = np.clip(vectors.astype(self.start.dtype), *self.limits)
        return self.rows_of_points(self._layout.unravel(within))

    def vectors(self, rows: np.ndarray) -> np.ndarray:
        return self._layout.ravel(self.points(rows))

    def remoteness(self, rows: np.ndarray) -> np.ndarray:
        """How far each point lies from the start, in units of `prior`."""
        with np.errstate(all="ignore"):
            return np.fmax.reduce(abs(self.vectors(rows) - self.start) / self.prior, 1, initial=0)

    def shaped(self, vector: np.ndarray) -> PyTree:
        """A number for each coordinate, as a pytree like `x0`."""
        return self._layout.plain.unravel(vector)
