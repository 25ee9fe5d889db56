"""`Region`: the ellipsoid about the centre in which the regression draws its points.

It is a view of the adaptive family's params, so the search distribution is the same object before
and after the evolution hands over. Its *whitened* coordinates u stand for the point
centre + u·root, and |u| = 1 is the typical distance of the distribution's draws. In many dimensions
`root` is diagonal, and is held as a vector. It works in NumPy and in JAX.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import Array, dot, library, times
from gfoi_jax.families.adapted import Adapted
from gfoi_jax.families.adaptive import MAX_AUTO_FULL
from gfoi_jax.families.covariance import Full
from gfoi_jax.models.newton import Curvature
from gfoi_jax.phases.axes import leaf_means
from gfoi_jax.sampling import keys, words
from gfoi_jax.space.box import Box

# The radii of a design's pairs, in turn. The centre shows the noise and the mean curvature, and
# with two more radii the fit can tell a cubic from a slope.
_RADII = np.array([0, 1, 1, 0.5, 1, 1], np.float32)
# With a shared key, a point that stands twice tells nothing new. So no radius is then under this.
_LEAST_KEYED_RADIUS = 0.05
# The region is at most this share of the bounds' range.
_SHARE_OF_RANGE = 1 / 3
# A coordinate's span is at most this many times its own extent.
_MAX_EXTENSION = 64


class Region(NamedTuple):
    """`params` has a space with no folds, so its centre is a raveled point within the bounds.

    A coordinate that equal bounds have fixed is treated as one that the loss ignores, with a scale
    of 1. That keeps `root` invertible.
    """

    params: Adapted

    @classmethod
    def about(cls, params: Adapted, centre: Array, widening: Array, least: Array) -> Self:
        """A distribution's shape, widened, about a raveled point. No width is under `least`."""
        xp, space, factor = library(centre), params.space, params.factor
        if not cls(params).is_full:
            factor = factor.widened(None, params.stds)
        least = xp.where(space.ranges > 0, least, 1).astype(centre.dtype)
        factor = factor.widened(xp.full_like(centre, widening), least)
        return cls(params._replace(centre=centre, space=space.folded(0 * centre), factor=factor))

    @property
    def size(self) -> int:
        return len(self.params.centre)

    @property
    def is_full(self) -> bool:
        return isinstance(self.params.factor, Full) and self.size <= MAX_AUTO_FULL

    @property
    def root(self) -> Array:
        params = self.params
        return math.sqrt(self.size) * (params.factor.array if self.is_full else params.stds)

    @property
    def room(self) -> tuple[Array | None, Array | None]:
        """How far the bounds let each coordinate go down and up, or None and None."""
        space, centre = self.params.space, self.params.centre
        if not isinstance(space, Box):
            return None, None
        xp, is_free = library(centre), space.ranges > 0
        ends = (space.lower, -np.inf), (space.upper, np.inf)
        lower, upper = (xp.where(is_free, end - centre, far) for end, far in ends)
        return lower, upper

    def inside(self, vectors: Array) -> Array:
        """The nearest raveled points that keep to the bounds and the integers."""
        space = self.params.space
        return space.layout.snapped(space.unfolded().lowered(vectors))

    def whitened(self, vectors: Array) -> Array:
        steps, stds = vectors - self.params.centre, self.params.stds
        if not self.is_full:
            return steps / self.root
        return library(steps).linalg.solve((self.root / stds).T, (steps / stds).T).T

    def design(self, count: int, key: Any, shares_keys: bool) -> Array:
        """An even number of raveled points: mirrored pairs, along random orthogonal directions.

        Within a pair the even terms of the loss cancel, so the gradient is right even while the
        Hessian is not.
        """
        centre, num_pairs = self.params.centre, count // 2
        xp, side = library(centre), min(num_pairs, self.size)
        normal = words.to_normal(keys.bits(key, (-(-num_pairs // side), self.size, side)))
        directions = xp.linalg.qr(normal.astype(centre.dtype))[0].mT.reshape(-1, self.size)
        radii = np.maximum(np.resize(_RADII, num_pairs), shares_keys * _LEAST_KEYED_RADIUS)
        steps = times(directions[:num_pairs] * radii[:, None], self.root)
        points = centre + xp.stack([steps, -steps], axis=1).reshape(count, self.size)
        return xp.where(self.params.space.ranges > 0, self.inside(points), points)

    @staticmethod
    def is_central(num_rows: int, count: int) -> np.ndarray:
        """For designs of `count` points, one after another, which rows lie at their centres."""
        return np.resize(np.repeat(np.resize(_RADII, count // 2) == 0, 2), num_rows)

    def spans(self, extent: Array) -> Array:
        """The distance over which each coordinate may matter, given the `Scales.extent`.

        A coordinate may be small by chance, so it gets some of the benefit of its leaf's mean.
        """
        usual = library(extent).minimum(leaf_means(self.params, extent), _MAX_EXTENSION * extent)
        extent = library(extent).maximum(extent, usual)
        ranges, xp = self.params.space.ranges, library(extent)
        return xp.where(ranges > 0, xp.minimum(extent, ranges), 1).astype(extent.dtype)

    def moved(self, centre: Array, curvature: Curvature, stretches: Array) -> "Region":
        """The region about a new centre, stretched along each of the curvature's eigenvectors."""
        factor, turned = self.params.factor, curvature.scaled_vectors(stretches)
        if self.is_full:
            array = dot(dot(curvature.vectors.T, turned), factor.array)
            factor = factor._replace(array=array.astype(factor.array.dtype))
        else:
            factor = factor.stretched(stretches)
        return Region(self.params._replace(centre=centre, factor=factor))

    def limited(self, extent: Array) -> "Region":
        """No wider than the coordinates' extent, and wide enough to reach the next integers."""
        params, layout, ranges = self.params, self.params.space.layout, self.params.space.ranges
        xp, factor, most = library(params.centre), params.factor, self.spans(extent)
        most = xp.where(ranges > 0, xp.minimum(most, _SHARE_OF_RANGE * ranges), most)
        if self.is_full:
            # Only the long axes shrink. Shrinking whole coordinates would turn a narrow valley.
            array = xp.nan_to_num(factor.array / most)
            squares, turn = xp.linalg.eigh(dot(array, array.T))
            shrink = dot(turn / xp.sqrt(xp.maximum(squares, 1)), turn.T)
            params = params._replace(factor=factor._replace(array=dot(shrink, factor.array)))
        else:
            params = params._replace(factor=factor.stretched(xp.minimum(most / params.stds, 1)))
        if not layout.is_integer.any():
            return Region(params)
        # About a fifth of the points then move each integer, and more do in few dimensions.
        least = (0.35 + 0.45 / self.size) * layout.granularity(params.centre) * layout.is_integer
        lacking = xp.sqrt(xp.maximum(least**2 - params.stds**2, 0))
        return Region(params._replace(factor=params.factor.widened(xp.ones_like(most), lacking)))
