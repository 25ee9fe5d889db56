"""`Model`: a quadratic fitted to an archive, in the coordinates that make the search round."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import dot, library
from gfoi_jax.space.box import Space
from gfoi_jax.surrogate.archive import Archive
from gfoi_jax.surrogate.quadratic import Bowl, Quadratic
from gfoi_jax.surrogate.warps import Warps

# A point's error is taken to grow with the sixth power of its distance, beyond a near zone, and to
# be five times greater for the worst value than for the best.
_NEAR, _WORST, _VARIANCE = 0.2, 5.0, 1e-8
# Points this many times further away than the median have no weight to speak of.
_FAR = 100.0
# A step moves the search's shape this share of the way to the Hessian's, on a log scale, and counts
# no curvature as further than this from the median.
_RESHAPING, _MAX_LOG_RATIO = 0.25, 4.0


class Model(NamedTuple):
    """Its variable is u = (vector − origin)·whitening, in the search's standard deviations.

    Attributes:
        origin: The vector of the archive's best point.
        basis: Takes a step in u back to a step of the vector.
        rotation: Takes a candidate's normal vector z to its step in u.
        offsets: With `heights`, takes the quadratic's outputs to the user's. With no constraints
            the value may be warped, so that only its order holds.
        is_sound: Whether the fit had enough points, and is finite. If not, the quadratic is 0.
    """

    origin: Any
    whitening: Any
    basis: Any
    rotation: Any
    quadratic: Quadratic
    offsets: Any
    heights: Any
    is_sound: Any

    @classmethod
    def fit(cls, archive: Archive, space: Space, factor: Any) -> Self:
        """`factor` is the search's, and is d × d."""
        (points, outputs), places = archive.chosen()
        xp, dtype = library(places, factor), places.dtype
        vectors = space.lifted(points).astype(dtype)
        whitening, basis, rotation = _whitened(factor.astype(dtype))
        steps = dot(vectors - vectors[0], whitening)
        lengths = xp.where(places < np.inf, xp.sqrt((steps * steps).sum(axis=1)), np.inf)
        radius = xp.sort(lengths)[(places < np.inf).sum() // 2]
        lengths, gaps = lengths / radius, outputs - outputs[0]
        is_used = (lengths <= _FAR) & xp.isfinite(gaps).all(axis=1)
        errors = (_NEAR + lengths**2) ** 3 / (1 - (1 - 1 / _WORST) * places)
        heights = xp.where(is_used[:, None], xp.abs(gaps), 0).max(axis=0)
        targets = gaps / xp.where(heights > 0, heights, 1)
        variances = xp.where(is_used, _VARIANCE * errors**2, np.inf)
        if archive.is_constrained:
            level, slope, hessian = Quadratic.fit(steps / radius, targets, variances)[0]
        else:
            warps = Warps.of(targets[:, 0], is_used)
            each, misfits = Quadratic.fit(steps / radius, warps.targets, variances)
            column = warps.likeliest(misfits, is_used.sum() - len(factor) - 2)
            level, slope, hessian = (part[column][None] for part in each)
        parts = level, slope / radius, hessian / radius**2
        is_sound = (is_used.sum() >= len(factor) + 2) & xp.isfinite(sum(a.sum() for a in parts))
        quadratic = Quadratic(*(xp.where(is_sound, part, 0) for part in parts))
        return cls(vectors[0], whitening, basis, rotation, quadratic, outputs[0], heights, is_sound)

    def gaps(self, vectors: Any) -> Any:
        """The predicted outputs less `offsets`, whose digits the sum could lose."""
        return self.heights * self.quadratic(dot(vectors - self.origin, self.whitening))

    def bowl(self) -> Bowl:
        """That of the value."""
        return Bowl.of(self.quadratic.slope[0], self.quadratic.hessian[0])

    def reshaped(self, factor: Any, bowl: Bowl) -> Any:
        """The factor, with the same volume, but narrower where the loss curves more."""
        xp, (axes, _, curvatures) = library(factor, bowl.axes), bowl
        logs = xp.log(xp.maximum(xp.abs(curvatures), bowl.blur))
        ordered = xp.sort(logs)
        median = (ordered[len(logs) // 2] + ordered[(len(logs) - 1) // 2]) / 2
        logs = xp.clip(logs - median, -_MAX_LOG_RATIO, _MAX_LOG_RATIO) * (curvatures > -bowl.blur)
        stretches = xp.exp(-_RESHAPING / 2 * (logs - logs.sum() / len(logs)))
        axes = dot(axes, self.rotation.T)
        return dot(axes.T * stretches, dot(axes, factor)).astype(factor.dtype)


def _whitened(factor: Any) -> tuple[Any, Any, Any]:
    """A pseudo-inverse that no coordinate's units affect. A fixed coordinate has no width."""
    xp = library(factor)
    factor = xp.where(xp.isfinite(factor), factor, 0)
    units = xp.abs(factor).max(axis=0)
    safe = xp.where(units > 0, units, np.inf)
    left, widths, right = xp.linalg.svd(factor / safe)
    is_kept = widths > 8 * float(jnp.finfo(factor.dtype).eps) * widths[0]
    whitening = right.T / xp.where(is_kept, widths, np.inf) / safe[:, None]
    return whitening, (is_kept * widths)[:, None] * right * units, left
