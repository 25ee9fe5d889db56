"""The problem as the derivative sees it, and a small ball in which it is probed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.run.derivative.calculus import Calculus

# Probes stay this many radii inside the bounds, on which the loss may have no slope.
_MARGIN = 1e-3


class NonlinearProgram(NamedTuple):
    """A nonlinear program in d real variables, which depends on some data.

    Attributes:
        outputs: From a point and the data to a vector: the loss, and then the constraints. Those
            include the bounds, and are ≤ 0.
        data: The arrays in which the minimum is to be differentiated.
        is_equality: For each constraint, whether it must be 0.
        answer: The point that the search found.
        extents: For each variable, a large change.
        lower: With `upper`, the bounds.
        eps: The relative spacing of the floats.
    """

    outputs: Callable[[jax.Array, list[jax.Array]], jax.Array]
    data: list[jax.Array]
    is_equality: jax.Array
    answer: jax.Array
    extents: jax.Array
    lower: jax.Array
    upper: jax.Array
    eps: float
    calculus: Calculus


class Ball(NamedTuple):
    """A neighbourhood of `centre`. An *offset* is a point in units of the radii, from the centre.

    Attributes:
        size: The radii, as a share of the extents.
    """

    program: NonlinearProgram
    centre: jax.Array
    size: jax.Array

    @property
    def radii(self) -> jax.Array:
        return self.size * self.program.extents

    def point(self, offset: jax.Array) -> jax.Array:
        return self.centre + self.radii * offset

    def inside(self, offset: jax.Array) -> jax.Array:
        """The nearest offset that stands for a point within the bounds, and for no rounded one."""
        lower, upper = self.program.lower, self.program.upper
        margins = jnp.minimum(_MARGIN * self.radii, (upper - lower) / 2)
        point = jnp.clip(self.point(offset), lower + margins, upper - margins)
        return (point - self.centre) / self.radii

    def term(self, offset: jax.Array, data: list[jax.Array], weights: jax.Array) -> jax.Array:
        """A weighted sum of the outputs. One with no weight may be infinite."""
        outputs = self.program.outputs(self.point(offset), data)
        return weights @ jnp.where(weights == 0, 0, outputs)


def norm(vectors: jax.Array) -> jax.Array:
    """Euclid's norm along the last axis, even where the squares would overflow or underflow."""
    largest = abs(vectors).max(axis=-1, keepdims=True)
    return largest[..., 0] * jnp.linalg.norm(vectors / jnp.where(largest == 0, 1, largest), axis=-1)
