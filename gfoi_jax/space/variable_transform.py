"""`VariableTransform`: a layout for points that have integers or log scales.

The search sees real numbers alone. An integer is one of them, rounded on the way out. A log scale
is log(x/x0), so that the start is exact and no unit matters. It works in NumPy too.
"""

import dataclasses
import functools
import itertools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, absolute, clip, library
from gfoi_jax.core.pytree import Node, PyTree
from gfoi_jax.space.layout import Layout

# The way through a logarithm and back loses this many of the last bits.
_BITS_LOST = 6


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Kinds:
    """Which entries of a raveled point are integers, and which lie on a log scale."""

    integers: bytes
    logs: bytes

    @classmethod
    def of(cls, is_integer: np.ndarray, is_log: np.ndarray) -> Self:
        return cls(is_integer.tobytes(), is_log.tobytes())


def greatest_integer(eps: Any, is_log: Any) -> Any:
    """Up to here, a search in floats with this spacing at 1 can land on every integer."""
    return 2.0 ** (1 - _BITS_LOST * is_log) / eps


class VariableTransform(Node):
    """It stands in for a `Layout`. Its own arrays may have leading axes, which lead all others.

    Attributes:
        plain: The layout of the start, whose leaves are all floats.
        anchors: The start on a log scale, and 1 elsewhere.
        lower: With `upper`, the bounds in the user's units, which rounding must not cross.
    """

    plain: Layout
    kinds: Kinds
    anchors: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, x0: PyTree, limits: tuple[PyTree, PyTree] | None, kinds: Kinds) -> Self:
        plain = Layout.of(x0)
        x = plain.ravel(x0)
        xp = library(x, limits)
        ends = [xp.full_like(x, -np.inf), xp.full_like(x, np.inf)]
        lower, upper = map(plain.ravel, limits) if limits else ends
        # A traced start of 0 could not be refused. This way no value is valid.
        anchors = xp.where(np.frombuffer(kinds.logs, bool), xp.where(x == 0, np.nan, x), 1)
        return cls(plain, kinds, anchors, lower, upper)

    @property
    def is_integer(self) -> np.ndarray:
        return np.frombuffer(self.kinds.integers, bool)

    @property
    def is_log(self) -> np.ndarray:
        return np.frombuffer(self.kinds.logs, bool)

    @property
    def resolution(self) -> np.ndarray | float:
        return self.plain.resolution

    def ravel(self, tree: PyTree) -> Array:
        return self.inward(self.plain.ravel(tree))

    def unravel(self, vector: Array) -> PyTree:
        """A leaf that is all integers gets an integer dtype."""
        return self._typed.unravel(self._outward(vector))

    @np.errstate(all="ignore")
    def inward(self, x: Array) -> Array:
        """From the user's units. A bound on the far side of 0 is no bound."""
        if not self.is_log.any():
            return x
        xp, anchors = library(x, self.anchors), _over_rows(self.anchors, x)
        signs = xp.sign(anchors)
        # The ratio itself could overflow.
        roots = xp.sqrt(xp.maximum(signs * x, 0)) / xp.sqrt(signs * anchors)
        return xp.where(self.is_log, xp.where(x == anchors, 0, 2 * signs * xp.log(roots)), x)

    def snapped(self, vector: Array) -> Array:
        """With each integer at the middle of its cell."""
        whole = self.inward(self._outward(vector))
        return library(whole).where(self.is_integer, whole, vector)

    @np.errstate(all="ignore")
    def granularity(self, vector: Array) -> Array:
        """The least step that changes the point, beyond what the vector's own floats need."""
        xp = library(vector, self.anchors)
        granularity = xp.zeros_like(vector) + self.is_integer
        if self.is_log.any():
            # The mean of the steps to the two next integers, which rounds to each.
            cells = xp.arctanh(1 / xp.maximum(xp.abs(self._outward(vector)), 2))
            granularity = xp.where(
                self.is_log, xp.where(granularity, cells, 4 * self.resolution), granularity
            )
        return granularity.astype(vector.dtype)

    def is_at_end(self, vector: Array) -> Array:
        """Whether a coordinate has gone about as far as the floats can take it."""
        sizes, (least, most) = absolute(self._outward(vector)), self._sizes
        return (sizes >= most * np.where(self.is_integer, 1, 0.5)) | (
            self.is_log & ~self.is_integer & (sizes / 2 <= least)
        )

    @np.errstate(all="ignore")
    def _outward(self, vector: Array) -> Array:
        xp, (least, most), x = library(vector, self.anchors), self._sizes, vector
        anchors, lower, upper = (_over_rows(a, x) for a in (self.anchors, self.lower, self.upper))
        if self.is_log.any():
            signs = xp.sign(anchors)
            root = xp.exp(signs * xp.where(self.is_log, x, 0) / 2)
            x = xp.where(self.is_log, signs * xp.maximum(signs * anchors * root * root, least), x)
        # Adding 0 would be optimised away, and −0 is no whole number to print.
        x = xp.where(self.is_integer, xp.where(xp.abs(x) <= 0.5, 0, xp.round(x)), x)
        return clip(clip(x, -most, most), lower, upper)

    @functools.cached_property
    def _typed(self) -> Layout:
        """The layout of the user's points."""
        ends = itertools.accumulate(self.plain.sizes)
        dtypes = tuple(
            np.dtype(f"int{8 * dtype.itemsize}")
            if size and self.is_integer[end - size : end].all()
            else dtype
            for dtype, size, end in zip(self.plain.dtypes, self.plain.sizes, ends, strict=True)
        )
        return dataclasses.replace(self.plain, dtypes=dtypes)

    @functools.cached_property
    def _sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The least size on a log scale, and the greatest of any coordinate."""
        limits = [jnp.finfo(dtype) for dtype in self.plain.dtypes]
        each = [[float(own.tiny), float(own.max), float(own.eps)] for own in limits]
        tiny, most, eps = np.repeat(each, self.plain.sizes, axis=0).T
        exact = greatest_integer(eps, self.is_log)
        least = np.where(self.is_integer, 1, tiny)
        most = np.where(self.is_integer, exact, np.where(self.is_log, most, np.inf))
        return least.astype(self.plain.dtype), most.astype(self.plain.dtype)


def _over_rows(own: Array, x: Array) -> Array:
    return own.reshape(*own.shape[:-1], *(1,) * (x.ndim - own.ndim), own.shape[-1])
