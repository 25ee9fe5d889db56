"""A quadratic for the mean of noisy values, fitted together with how far it can be trusted.

The values are modelled as a sum of independent *components*, each with a variance of its own: the
quadratic's terms, what a quadratic misses, and noise. That is a Gaussian process with polynomial
kernels, or in statistics a linear mixed model. The variances maximise the marginal likelihood, by
MacKay's (1992) fixed point v ← v·(αᵀKα)/tr(C⁻¹K), where K is the component's kernel, C = Σ v·K
and α = C⁻¹y.

So distant points count for less as far as the loss departs from a quadratic, and curvatures that
the data cannot fix shrink to their average. The fit is a weighted sum of the values, so it follows
their mean however skewed they are. The linear system has an unknown for each point, so the method
is the same at any d. It works in NumPy and in JAX.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, dot, library, over_rows
from gfoi_jax.models.quadratic import Quadratic

# The share of the cubic and the quartic that, on one sphere, looks like a lower term.
_HIDDEN_SHARE = 0.3
# In each turn, a variance's old value counts as this many observations. So a variance that the
# data cannot show fades slowly.
_INERTIA = 0.05
# The gradient and the mean curvature get a variance of at least this many times their squared
# error. Otherwise the fit would shrink them to 0 near the minimum, and the search would stop short.
_FLAT_PRIOR = 10
# The Hessian gets a variance of at least its squared error, or this share of one point's. A lower
# one could not grow again, and a narrow valley would then be taken for a round bowl.
_MAX_LEAST_SHARE = 0.1
# Each output needs several matrices that are square in the points, so at most this many outputs are
# fitted at once.
_MAX_BLOCK = 32


class Components(NamedTuple):
    """A number or a kernel for each component. Its size is measured at a distance of 1.

    Attributes:
        isotropic: The mean curvature.
        diagonal: The curvatures along the axes, less their mean.
        anisotropic: The whole Hessian, less that mean.
        rough: Errors that differ from point to point, and grow with the distance. They stand for a
            rugged loss, and for noise that is larger away from the centre.
        noise: The noise of a single draw.
        shared_offset: Noise that shifts all the values that had one key.
        shared_slope: Noise that tilts them.
    """

    constant: Any
    linear: Any
    isotropic: Any
    diagonal: Any
    anisotropic: Any
    cubic: Any
    quartic: Any
    rough: Any
    noise: Any
    shared_offset: Any = 0.0
    shared_slope: Any = 0.0

    @classmethod
    def number(cls, shares_keys: bool) -> int:
        """How many there are. Without shared keys, the last two are left out."""
        return len(cls._fields) - (0 if shares_keys else len(cls._field_defaults))


# Each standard deviation is proportional to this power of the unit of length.
_POWERS = np.array(Components(0, 1, 2, 2, 2, 3, 4, 1.5, 0, 0, 1), np.float32)
# A first fit starts from these variances, in units of the values' squared spread.
_FIRST_VARIANCES = np.array(Components(1, 1, 1, 0.3, 0.3, 0.01, 0.01, 0.1, 0.1, 0.1, 0.1), "f")


class Design(NamedTuple):
    """The points of a fit, about a centre at 0.

    Attributes:
        points: A row for each. Typical ones have a length of 1.
        counts: The number of draws behind each point's mean value. With 0 the point is ignored.
        groups: If points shared their keys, a number that those have in common. Otherwise None.
    """

    points: Array
    counts: Array
    groups: Any

    @property
    def squares(self) -> Array:
        return (self.points**2).sum(axis=1)

    def kernels(self) -> Array:
        """Each component's kernel matrix, stacked."""
        xp, (points, counts, groups), squares = library(self), self, self.squares
        is_used, size = counts > 0, points.shape[1]
        inner, both = dot(points, points.T), squares[:, None] * squares
        second, shares = inner * inner, xp.where(is_used, 1 / xp.sqrt(counts), 0)
        per_draw = shares[:, None] * shares
        # Only equal points agree in this sum, and comparing it takes no pass over the coordinates.
        marks = (points * np.sqrt(np.arange(2, size + 2, dtype=np.float32))).sum(axis=1)
        is_same = marks[:, None] == marks
        kernels = Components(
            constant=xp.ones_like(inner),
            linear=inner,
            isotropic=both,
            diagonal=dot(points**2, points.T**2) - both / size,
            anisotropic=second - both / size,
            cubic=inner * (second + _HIDDEN_SHARE * both),
            quartic=second * second + _HIDDEN_SHARE * both * both,
            rough=is_same * squares**1.5,
            noise=xp.eye(len(points), dtype=points.dtype) * per_draw,
        )
        if groups is not None:
            shared = (groups[:, None] == groups) * per_draw
            kernels = kernels._replace(
                noise=shared * is_same, shared_offset=shared, shared_slope=shared * inner
            )
        stack = xp.stack(kernels[: Components.number(groups is not None)])
        return (stack * (is_used[:, None] & is_used)).astype(points.dtype)


class Surface(Quadratic):
    """A quadratic for each output's mean.

    Attributes:
        deviations: The root of each component's variance, in the order of `Components`.
    """

    deviations: Array

    @classmethod
    def of(
        cls,
        design: Design,
        values: Array,
        guess: Array,
        noise: Array,
        is_full: bool,
        num_turns: Array,
    ) -> Self:
        """Fit each row of `values`, which has a mean for each point.

        Args:
            guess: The deviations from which the fixed point takes `num_turns`, or NaN.
            noise: Each output's deviation of a single draw, or NaN if that is to be fitted too.
            is_full: Whether to give whole Hessians.
        """
        xp, (points, counts, _), squares = library(design, values), design, design.squares
        is_used, size = counts > 0, points.shape[1]
        offset = values[:, xp.argmin(xp.where(is_used, squares, np.inf)), None]
        values = xp.where(is_used, values - offset, 0)
        spread = (abs(values) / (1 + squares)).sum(axis=1, keepdims=True)
        spread /= xp.maximum(is_used.sum(), 1).astype(spread.dtype)
        unit = xp.where(spread > 0, spread, 1)
        first = xp.where(xp.isnan(guess), _FIRST_VARIANCES[: guess.shape[1]], (guess / unit) ** 2)
        variances, weights = _in_blocks(
            design, values / unit, first, (noise / unit[:, 0]) ** 2, num_turns
        )

        # Each term's posterior mean is its variance times a weighted sum over the points.
        v, weights = Components(*variances.T[..., None]), spread * weights
        trace, axes = dot(weights, squares)[:, None], dot(weights, points**2)
        diagonal = (v.isotropic - (v.diagonal + v.anisotropic) / size) * trace + v.diagonal * axes
        if is_full:
            outer, eye = dot(weights[:, None] * points.T, points), xp.eye(size, dtype=points.dtype)
            half = v.anisotropic[..., None] * outer + diagonal[..., None] * eye
        else:
            half = v.anisotropic * axes + diagonal
        constant = offset + v.constant * weights.sum(axis=1, keepdims=True)
        gradient = v.linear * dot(weights, points)
        return cls(constant[:, 0], gradient, 2 * half, spread * xp.sqrt(variances))

    def deviations_at(self, width: Array) -> Array:
        """The deviations, if the unit of length were this many times as long."""
        return self.deviations * width ** _POWERS[: self.deviations.shape[1]]


def _in_blocks(
    design: Design, values: Array, first: Array, noise: Array, num_turns: Array
) -> tuple[Array, Array]:
    """`_most_likely`, for a few outputs at a time."""
    if len(values) <= _MAX_BLOCK:
        return _most_likely(design, values, first, noise, num_turns)
    count = len(values)
    # The last block is filled up with repeats of the first outputs.
    rows = np.resize(np.arange(count), (math.ceil(count / _MAX_BLOCK), _MAX_BLOCK))
    blocks = values[rows], first[rows], noise[rows]

    def fitted(values: Array, first: Array, noise: Array) -> tuple[Array, Array]:
        return _most_likely(design, values, first, noise, num_turns)

    if library(design, values) is np:
        variances, weights = over_rows(fitted, *blocks)
    else:
        variances, weights = jax.lax.map(lambda block: fitted(*block), blocks)
    return variances.reshape(rows.size, -1)[:count], weights.reshape(rows.size, -1)[:count]


def _most_likely(
    design: Design, values: Array, first: Array, noise: Array, num_turns: Array
) -> tuple[Array, Array]:
    """Each output's variances, and its weights α. The values have a spread of about 1."""
    xp, (points, counts, _), kernels = library(design, values), design, design.kernels()
    (count, size), dtype, eps = points.shape, points.dtype, float(jnp.finfo(points.dtype).eps)
    flat, eye = kernels.reshape(len(kernels), -1), xp.eye(count, dtype=dtype)
    num_points = xp.maximum((counts > 0).sum(), 1).astype(dtype)
    least_share = xp.minimum(size * (size + 2) / 2 / num_points, _MAX_LEAST_SHARE)

    def turn(old: tuple[Array, Array, Array], _: Any) -> tuple[Array, Array, Array]:
        v = Components(*old[0].T)
        v = v._replace(noise=xp.where(xp.isnan(noise), v.noise, noise))
        error = v.noise / xp.maximum(counts.sum(), 1)
        least = least_share * (error * num_points + v.rough)
        v = v._replace(
            anisotropic=xp.maximum(v.anisotropic, least),
            constant=xp.maximum(v.constant, v.noise + v.rough + v.quartic + v.isotropic),
            linear=xp.maximum(v.linear, _FLAT_PRIOR * (size * error + v.cubic)),
            isotropic=xp.maximum(v.isotropic, _FLAT_PRIOR * (4 * error + v.quartic)),
        )
        variances = xp.clip(xp.stack(v[: len(kernels)], axis=1), eps**1.5, 1 / eps).astype(dtype)
        # C is scaled to a unit diagonal, to which a ridge for rounding is added.
        covariance = dot(variances, flat).reshape(-1, count, count)
        scales = xp.where(counts > 0, 1 / xp.sqrt(xp.diagonal(covariance, 0, 1, 2)), 0)
        system = scales[:, :, None] * covariance * scales[:, None] + 4 * count * eps * eye
        # With little noise, α = C⁻¹y from the inverse would lose the digits that a solve keeps.
        sides = xp.concatenate([(scales * values)[..., None], scales[:, None] * eye], axis=2)
        solved = scales[:, :, None] * xp.linalg.solve(system, sides)
        weights = solved[..., 0].copy()  # A view would keep the inverse in memory.
        inverse = solved[..., 1:]
        explained, expected = (
            variances * xp.maximum(dot(matrix.reshape(len(matrix), -1), flat.T), 0)
            for matrix in (weights[:, :, None] * weights[:, None], inverse)
        )
        return variances * (explained + _INERTIA) / (expected + _INERTIA), variances, weights

    first = first.astype(dtype)
    return control.repeat(num_turns, turn, (first, first, values))[1:]
