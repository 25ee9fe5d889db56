"""The surrogate: a quadratic for the value and for each constraint, fitted to the newest points.

It follows Hansen's lq-CMA-ES (*A global surrogate assisted CMA-ES*, 2019). The fit is made in
whitened coordinates, in which the search distribution is N(0, I), so no coordinate's units matter.
Points count for less the further they lie from the best point, and the worse they rank.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, dot, library
from gfoi_jax.models.box_cox import Transformed
from gfoi_jax.models.quadratic import Eigendecomposition, Quadratic
from gfoi_jax.space.box import Space
from gfoi_jax.trials.archive import Newest

# The archive keeps this many points for each coefficient, and this share of them is fitted.
_POINTS_PER_COEFFICIENT, _FITTED_SHARE = 2.2, 0.72
# From d = 42 the upper limit applies, and the points no longer determine the Hessian.
_MIN_POINTS, _MAX_POINTS = 32, 2_048
# A value whose gap to the least is this many times the median gap is a penalty, and is left out.
_OUTLIER = 1e8
# A point's error is modelled as √_VARIANCE·(_NEAR + r²)³, where r is its distance over the median
# distance. For the worst value that is fitted, the error is _WORST times as large. Without that
# factor the scorecard's smooth suite is worse.
_NEAR, _WORST, _VARIANCE = 0.2, 5.0, 1e-8
# Beyond this r a point would have no weight to speak of, and could overflow.
_FAR = 100.0
# `reshaped` goes this share of the way to the Hessian's shape, on a log scale. It clips the log of
# each curvature's ratio to the median.
_RESHAPING, _MAX_LOG_RATIO = 0.25, 4.0


def capacity(size: int) -> int:
    """The number of points that the archive keeps for a surrogate in `size` coordinates."""
    num_coefficients = (size + 1) * (size + 2) / 2
    return int(np.clip(_POINTS_PER_COEFFICIENT * num_coefficients, _MIN_POINTS, _MAX_POINTS))


class Surrogate(NamedTuple):
    """The quadratics, in the whitened variable u = (vector − origin)·whitening.

    A vector is a point as the search sees it, before it is folded into the bounds.

    Attributes:
        origin: The vector of the best point that was fitted. With constraints, of the newest.
        basis: Takes a step in u back to a step of the vector.
        rotation: Takes a candidate's normal vector z to its step in u.
        quadratic: One output for the value, and one for each constraint. With no constraints the
            value may have been transformed, so that only the order of its predictions holds.
        offsets: The real outputs at `origin`.
        heights: The factors that take the quadratic's outputs to the user's units.
        is_sound: Whether the fit had enough points, and is finite. If not, the quadratic is 0.
    """

    origin: Array
    whitening: Array
    basis: Array
    rotation: Array
    quadratic: Quadratic
    offsets: Array
    heights: Array
    is_sound: Array

    @classmethod
    def fit(cls, newest: Newest, space: Space, factor: Array) -> Self:
        """`factor` is a d × d square root of the search's covariance."""
        (points, outputs), quantiles = _training_set(newest)
        xp, dtype = library(quantiles, factor), quantiles.dtype
        vectors = space.lifted(points).astype(dtype)
        whitening, basis, rotation = _whitened(factor.astype(dtype))
        steps = dot(vectors - vectors[0], whitening)
        lengths = xp.where(quantiles < np.inf, xp.sqrt((steps * steps).sum(axis=1)), np.inf)
        radius = xp.sort(lengths)[(quantiles < np.inf).sum() // 2]
        lengths, gaps = lengths / radius, outputs - outputs[0]
        is_used = (lengths <= _FAR) & xp.isfinite(gaps).all(axis=1)
        errors = (_NEAR + lengths**2) ** 3 / (1 - (1 - 1 / _WORST) * quantiles)
        heights = xp.where(is_used[:, None], xp.abs(gaps), 0).max(axis=0)
        targets = gaps / xp.where(heights > 0, heights, 1)
        variances = xp.where(is_used, _VARIANCE * errors**2, np.inf)
        if newest.is_constrained:
            fitted = Quadratic.fit(steps / radius, targets, variances)[0]
        else:
            transformed = Transformed.of(targets[:, 0], is_used)
            each, misfits = Quadratic.fit(steps / radius, transformed.targets, variances)
            column = transformed.likeliest(misfits, is_used.sum() - len(factor) - 2)
            fitted = jax.tree.map(lambda part: part[column][None], each)
        parts = fitted.constant, fitted.gradient / radius, fitted.hessian / radius**2
        is_sound = (is_used.sum() >= len(factor) + 2) & xp.isfinite(sum(a.sum() for a in parts))
        quadratic = Quadratic(*(xp.where(is_sound, part, 0) for part in parts))
        return cls(vectors[0], whitening, basis, rotation, quadratic, outputs[0], heights, is_sound)

    def predict(self, vectors: Array) -> Array:
        """A row for each vector, with its value and then its constraints.

        The value lacks its offset, which changes no rank and could swallow the value's digits.
        """
        gaps = self.heights * self.quadratic(dot(vectors - self.origin, self.whitening))
        is_constraint = np.arange(len(self.offsets)) > 0
        return gaps + library(self.offsets).where(is_constraint, self.offsets, 0)

    def decomposed(self) -> Eigendecomposition:
        """The value's quadratic, as opposed to a constraint's, ready to be minimised."""
        return Eigendecomposition.of(self.quadratic.gradient[0], self.quadratic.hessian[0])

    def vector_at(self, step: Array) -> Array:
        """The vector that lies at this step from the origin, in whitened coordinates."""
        return self.origin + dot(step, self.basis)

    def reshaped(self, factor: Array, eigen: Eigendecomposition) -> Array:
        """The factor with the same volume, but narrower where the loss curves more."""
        xp, (vectors, _, curvatures) = library(factor, eigen.vectors), eigen
        rounding = eigen.rounding
        logs = xp.log(xp.maximum(xp.abs(curvatures), rounding))
        ordered = xp.sort(logs)
        median = (ordered[len(logs) // 2] + ordered[(len(logs) - 1) // 2]) / 2
        logs = xp.clip(logs - median, -_MAX_LOG_RATIO, _MAX_LOG_RATIO) * (curvatures > -rounding)
        stretches = xp.exp(-_RESHAPING / 2 * (logs - logs.sum() / len(logs)))
        vectors = dot(vectors, self.rotation.T)
        return dot(vectors.T * stretches, dot(vectors, factor)).astype(factor.dtype)


def _training_set(newest: Newest) -> tuple[Newest, Array]:
    """The rows to fit, best first, and each row's quantile among them, or +inf for an unused row.

    With constraints the least value is not the best, so the rows stay in order of age.
    """
    values, count = newest.outputs[:, 0], newest.count
    xp, fewest = library(values), 2 * newest.points.shape[1] + 8
    most = min(len(values), max(int(_FITTED_SHARE * len(values)), fewest))
    count = xp.minimum(xp.maximum((_FITTED_SHARE * count).astype(count.dtype), fewest), count)
    order = xp.argsort(values == np.inf if newest.is_constrained else values, stable=True)
    # JAX needs a fixed number of rows, but NumPy can save the time.
    order = order[: max(1, count) if xp is np else most]
    rows, ranks = Newest(newest.points[order], newest.outputs[order]), np.arange(len(order))
    gaps = rows.outputs[:, 0] - rows.outputs[0, 0]
    is_used = (ranks < count) & xp.isfinite(gaps)
    if not newest.is_constrained:
        is_used &= gaps / _OUTLIER <= xp.where(gaps[count // 2] > 0, gaps[count // 2], np.inf)
    return rows, xp.where(is_used, ranks / xp.maximum(count, 1), np.inf).astype(values.dtype)


def _whitened(factor: Array) -> tuple[Array, Array, Array]:
    """The surrogate's `whitening`, `basis` and `rotation`, from a singular value decomposition.

    The columns are scaled first, so that units cannot affect which directions count as having no
    width. A fixed coordinate is such a direction.
    """
    xp = library(factor)
    factor = xp.where(xp.isfinite(factor), factor, 0)
    units = xp.abs(factor).max(axis=0)
    safe = xp.where(units > 0, units, np.inf)
    left, widths, right = xp.linalg.svd(factor / safe)
    is_kept = widths > 8 * float(jnp.finfo(factor.dtype).eps) * widths[0]
    whitening = right.T / xp.where(is_kept, widths, np.inf) / safe[:, None]
    return whitening, (is_kept * widths)[:, None] * right * units, left
