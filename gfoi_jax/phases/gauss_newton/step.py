"""The damped Gauss-Newton step, within the bounds. It works in NumPy and in JAX."""

from typing import NamedTuple

import numpy as np

from gfoi_jax.core.arrays import Array, absolute, library
from gfoi_jax.models import normal_equations
from gfoi_jax.models.normal_equations import MAX_ERROR, MAX_RIDGE_SHARE
from gfoi_jax.phases.gauss_newton.passes import Coordinates
from gfoi_jax.phases.gauss_newton.slopes import Quality, Slopes

# The first damping, as a share of JᵀJ's diagonal. With it, no coordinate moves much beyond its
# extent, and that radius grows as the damping falls.
FIRST_DAMPING = 1 / 32


class DampedStep(NamedTuple):
    """The minimum of the damped linear model.

    Attributes:
        move: The step as a vector of `Axes`, with the `gain` that the model predicts.
        is_held: The coordinates whose slopes are useless, or press them against a bound.
        stiffness: About the least eigenvalue of the damped JᵀJ, scaled to a unit diagonal.
        is_determined: Whether neither the damping nor the slopes' errors have much shortened it.
    """

    move: Array
    gain: Array
    is_held: Array
    stiffness: Array
    is_determined: Array


def damped_step(
    slopes: Slopes, quality: Quality, damping: Array, coordinates: Coordinates
) -> DampedStep:
    xp, x, size = library(slopes, quality), slopes.centre, len(slopes.centre)
    # The rows are each coordinate's changes of the residuals over its step, and then the residuals.
    # `sizes` are their lengths, so a stride is the move that changes the residuals by 1.
    products = normal_equations.products(quality.rows)
    strides = slopes.steps / quality.sizes
    # Each coordinate's own Gauss-Newton step, with the others held.
    pulls = -products[-1, :-1] / quality.sizes * strides
    is_held = xp.where(pulls > 0, x >= coordinates.upper, x <= coordinates.lower) | ~(
        slopes.errors < MAX_ERROR
    )
    # Marquardt's scaling alone would fling a coordinate that hardly matters far away.
    flings = absolute(pulls) / (coordinates.reach * coordinates.extent(x)) / FIRST_DAMPING
    ridge = normal_equations.ridge_for(slopes.errors, quality.rows.shape[1])
    ridge = xp.where(is_held, 1, ridge + damping * xp.maximum(flings, 1))

    # The residuals border the matrix, so the elimination gives the step too.
    one, identity = np.ones(1, x.dtype), np.eye(size + 1, dtype=x.dtype)
    scales = xp.concatenate([xp.where(is_held, 0, 1 / quality.sizes), one])
    matrix = xp.where(scales * scales[:, None] > 0, products * scales * scales[:, None], 0)
    # The corner would end as the squares less the gain. From 0 it ends as −gain, with all digits.
    matrix = matrix * (1 - np.outer(identity[-1], identity[-1]))
    swept = normal_equations.swept(matrix + identity * xp.concatenate([ridge, 0 * one]), size)
    variances = xp.where(is_held, 0, absolute((swept * identity).sum(axis=0))[:-1])
    # If every coordinate is held, there are no variances, and the damped diagonal stands in.
    return DampedStep(
        move=xp.where(is_held, 0, -swept[-1, :-1] * strides),
        gain=absolute(swept[-1, -1]),
        is_held=is_held,
        stiffness=1 / xp.maximum(variances.sum(), 1 / (1 + damping)),
        is_determined=(variances * ridge).sum() <= MAX_RIDGE_SHARE,
    )
