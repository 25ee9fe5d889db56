"""Where a Gaussian's vectors land: in all of R^d, or in a box.

The search itself is never bounded, and nothing is drawn twice. A map takes each of its vectors to
a point in the box. The maps work in NumPy too.
"""

import jax.numpy as jnp

from gfoi_jax.core.arrays import Array, clip, library
from gfoi_jax.core.pytree import Node, PyTree
from gfoi_jax.space.bounds import Start
from gfoi_jax.space.layout import Layout
from gfoi_jax.space.variable_transform import VariableTransform

# A range this many times 1, and its own distance from 0, stands for "no bound". It says nothing
# about the coordinate's scale.
_MAX_RANGE = 1e15


def layout_of(start: Start) -> Layout | VariableTransform:
    """The map between points like this start and raveled ones."""
    x0, limits, kinds = start
    return VariableTransform.of(x0, limits, kinds) if kinds else Layout.of(x0)


class Space(Node):
    """All of R^d."""

    layout: Layout | VariableTransform

    @staticmethod
    def of(start: Start) -> "Space":
        layout = layout_of(start)
        if start.limits is None:
            return Space(layout)
        return Box(layout, *map(layout.ravel, start.limits))

    @property
    def ranges(self) -> Array | float:
        """Upper less lower bound: +inf unless there are both."""
        return jnp.inf

    def scale(self, share: float) -> Array | float:
        """This share of each coordinate's range, or 1 where it has none."""
        return 1.0

    def point(self, vector: Array) -> PyTree:
        """The point of the domain that a vector stands for. Leading axes are a batch."""
        return self.layout.unravel(self.lowered(vector))

    def vector(self, point: PyTree) -> Array:
        """A vector that stands for this point."""
        return self.lifted(self.layout.ravel(point))

    def lowered(self, vector: Array) -> Array:
        """`point`, but raveled."""
        return vector

    def lifted(self, x: Array) -> Array:
        """`vector`, of a raveled point."""
        return x

    def upright(self, vector: Array) -> tuple[Array, Array | float]:
        """The vector that `lifted` gives for the same point, and −1 where that is mirrored."""
        return vector, 1.0

    def tether(self, centre: Array, slack: Array) -> Array:
        """Keep a centre within `slack` of the domain."""
        return centre

    def folded(self, margins: Array) -> "Space":
        """The same domain, under a map that is smooth and has no plateaus."""
        return self

    def unfolded(self) -> "Space":
        """Undo `folded`."""
        return self

    def refolded(self, x: Array, margins: Array, keeps: Array) -> "Space":
        """Folds with these margins. Where it `keeps` wider ones, they stop short of `x`."""
        return self

    def slopes(self, x: Array) -> Array | float:
        """How far the raveled point `x` moves for a small move of its vector."""
        return 1.0


class Box(Space):
    """A box into which vectors are clipped, so that many land exactly on a bound."""

    lower: Array
    upper: Array

    @property
    def ranges(self) -> Array:
        """An integer's reaches half a step past each bound, unless it is fixed."""
        ranges = self.upper - self.lower
        if not self.layout.is_integer.any():
            return ranges
        cells = (self.layout.granularity(self.lower) + self.layout.granularity(self.upper)) / 2
        return ranges + (self.layout.is_integer & (ranges > 0)) * cells

    def scale(self, share: float) -> Array:
        xp = library(self.lower, self.upper)
        distance = xp.maximum(1, xp.maximum(self.lower, -self.upper))
        return xp.where(self.ranges / distance < _MAX_RANGE, share * self.ranges, 1)

    def lowered(self, vector: Array) -> Array:
        # Unlike `clip`, these keep even NaN inside.
        xp = library(vector, self.lower)
        return xp.fmin(xp.fmax(vector, self.lower), self.upper)

    def tether(self, centre: Array, slack: Array) -> Array:
        return clip(centre, self.lower - slack, self.upper + slack)

    def folded(self, margins: Array) -> "FoldedBox":
        """An integer's folds are sharp, so that its cells at the bounds are as wide as any."""
        if self.layout.is_integer.any():
            margins = margins * ~self.layout.is_integer
        return FoldedBox(self.layout, self.lower, self.upper, margins)

    def unfolded(self) -> "Box":
        return Box(self.layout, self.lower, self.upper)


class FoldedBox(Box):
    """A box into which vectors are reflected, with a parabola that rounds off each fold.

    The parabola's tip lies one margin outside the bound, and it joins the identity one margin
    inside. An optimum on a bound is then a smooth minimum, to which an adaptive search converges as
    to any other. Hansen's CMA-ES packages handle bounds with a map of this kind.
    """

    margins: Array

    def upright(self, vector: Array) -> tuple[Array, Array]:
        xp, limits = library(vector, self.margins), jnp.finfo(vector.dtype)
        low, high = self.lower - self.margins, self.upper + self.margins
        beyond = xp.maximum(low - vector, vector - high)
        period = clip(2 * (high - low), limits.tiny, limits.max / 4)
        rest = beyond - period * (beyond / period).round()
        inward, signs = xp.abs(rest), xp.where((beyond > 0) & (rest > 0), -1, 1)
        inside = xp.where(
            vector < low, low + inward, xp.where(vector > high, high - inward, vector)
        )
        return inside, signs.astype(vector.dtype)

    def lowered(self, vector: Array) -> Array:
        xp, (vector, _) = library(vector, self.margins), self.upright(vector)
        low, high = self.lower - self.margins, self.upper + self.margins

        def parabola(gap: Array) -> Array:
            return gap * (gap / xp.where(self.margins > 0, 4 * self.margins, 1))

        near_low, near_high = vector - low < 2 * self.margins, high - vector < 2 * self.margins
        vector = xp.where(
            near_low,
            self.lower + parabola(vector - low),
            xp.where(near_high, self.upper - parabola(high - vector), vector),
        )
        return super().lowered(vector)

    def lifted(self, x: Array) -> Array:
        margins = self.margins
        xp = library(x, margins)

        def offset(gap: Array) -> Array:
            return 2 * xp.sqrt(margins) * xp.sqrt(gap) - margins

        above, below = x - self.lower, self.upper - x
        return xp.where(
            above < margins,
            self.lower + offset(above),
            xp.where(below < margins, self.upper - offset(below), x),
        )

    def slopes(self, x: Array) -> Array:
        xp, gap = library(x, self), self._gap(x)
        return xp.where(gap < self.margins, xp.sqrt(gap / self.margins), 1)

    def refolded(self, x: Array, margins: Array, keeps: Array) -> "FoldedBox":
        xp = library(x, self, margins, keeps)
        return self.folded(xp.maximum(margins, keeps * xp.minimum(self.margins, self._gap(x))))

    def _gap(self, x: Array) -> Array:
        return library(x, self).minimum(x - self.lower, self.upper - x)
