"""The coordinates whose scale is estimated and verified: those of every `AdaptiveGaussian`.

A family may be one such Gaussian, or a `Product` that holds several beside other families. `Axes`
hides the difference. It shows their coordinates as one vector, in the search's own variables, so a
coordinate on a log scale appears as its logarithm. It works in NumPy and in JAX.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from gfoi_jax.core.arrays import Array, Real, absolute, library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adapted import Adapted
from gfoi_jax.families.adaptive import MARGIN, is_adaptive_gaussian
from gfoi_jax.families.base import Family
from gfoi_jax.families.discrete import Discrete
from gfoi_jax.families.product import Parts, Product
from gfoi_jax.space.box import Box


def has_axes(family: Family) -> bool:
    """Whether the family is an `AdaptiveGaussian`, or holds one."""
    return any(map(is_adaptive_gaussian, _flattened(family)[0]))


def pieces(family: Family, start: PyTree, x: PyTree) -> tuple[list[Any], list[Any]]:
    """A prepared start and a point, each cut into a piece for every family in a product."""
    return _pieces(family, start), _flattened(family)[1].flatten_up_to(x)


def parts(family: Family, params: Any) -> tuple[list[tuple[Family, Any]], Any]:
    """Each family in a product with its params, and the prefix of `x0` whose leaves they serve."""
    families, structure = _flattened(family)
    return list(zip(families, _pieces(family, params), strict=True)), structure


def leaf_means(part: Adapted, vector: Array) -> Array:
    """For each coordinate, the mean of the vector's entries over its leaf. It is for `each`."""
    xp, sizes = library(vector), part.space.layout.plain.sizes
    leaves = xp.split(vector, np.cumsum(sizes)[:-1].tolist())
    return xp.concatenate([(leaf / len(leaf)).sum() + 0 * leaf for leaf in leaves if len(leaf)])


class Axes:
    """A view of a family's `params`. Its vectors have an entry for each adaptive coordinate."""

    def __init__(self, family: Family, params: Any) -> None:
        self.family, self.params = family, params
        self._families, self._structure = _flattened(family)
        self._parts: list[Adapted] = self._adaptive(_pieces(family, params))

    def each(self, function: Callable[..., Any], *vectors: Array) -> Array:
        """Call `function(part, *slices)` for each Gaussian's params and its slice of the vectors,
        and join the results into one vector. A scalar result stands for all of a part."""
        shares = []
        for part, slices in zip(self._parts, self._slices(*vectors), strict=True):
            piece = function(part, *slices)
            if np.shape(piece) != part.centre.shape:
                piece = library(piece, part.centre).broadcast_to(piece, part.centre.shape)
            shares.append(piece)
        dtype = np.result_type(*(part.centre.dtype for part in self._parts))
        return library(*shares, self._parts[0].centre).concatenate(shares).astype(dtype)

    @property
    def limits(self) -> tuple[Array, Array]:
        """The lower and upper bounds."""
        return (
            self.each(lambda p: p.space.lower if isinstance(p.space, Box) else -np.inf),
            self.each(lambda p: p.space.upper if isinstance(p.space, Box) else np.inf),
        )

    @property
    def mean(self) -> Array:
        """The search's mean, within the bounds."""
        return self.each(lambda p: p.space.lowered(p.centre))

    @property
    def stds(self) -> Array:
        """The search's present standard deviations."""
        return self.each(lambda p: p.stds)

    @property
    def first_stds(self) -> Array:
        """The units in which this local run's narrowness is measured."""
        return self.each(lambda p: p.first_stds)

    @property
    def widest(self) -> Array:
        """The greatest standard deviations with which a search may start within the bounds."""
        return self.each(lambda p: p.share * p.space.ranges)

    @property
    def has_sigma(self) -> Array:
        """For each coordinate, whether the user gave its `sigma`."""
        families = iter(self._adaptive(self._families))
        given = self.each(lambda p: next(families).given_stds(p.space.layout.plain))
        return ~library(given).isnan(given)

    @property
    def is_integer(self) -> np.ndarray:
        return np.concatenate([part.space.layout.is_integer for part in self._parts])

    @property
    def has_discrete_moves(self) -> bool:
        """Whether the search has any integers, bits or choices."""
        return self.family.num_neighbours(self.params) > 0

    def granularity(self, x: Array) -> Array:
        """The least steps from `x` that integers and log scales allow. It is 0 for plain reals."""
        return self.each(lambda p, x: p.space.layout.granularity(x), x)

    def spacing(self, x: Array) -> Array:
        """The distance from `x` to the next float, in the dtype that the objective gets."""
        return self.each(lambda p: p.space.layout.resolution) * absolute(x)

    def ravel_start(self, start: PyTree) -> Array:
        """The vector of `x0`, from a prepared start. The first mean can differ from it by rounding,
        since the mean has been through the folds of the bounds."""
        starts = iter(self._adaptive(_pieces(self.family, start)))
        return self.each(lambda p: p.space.layout.ravel(next(starts).x0))

    def ravel(self, x: PyTree) -> Array:
        """The vector of a point."""
        shares = iter(self._adaptive(self._structure.flatten_up_to(x)))
        return self.each(lambda p: p.space.layout.ravel(next(shares)))

    def vectors(self, x: PyTree) -> np.ndarray:
        """A row for each of a stack of points, in NumPy."""
        pairs = zip(self._parts, self._adaptive(self._structure.flatten_up_to(x)), strict=True)
        return np.concatenate([part.space.layout.ravel(share) for part, share in pairs], axis=-1)

    def points(self, vectors: Array, others: PyTree) -> PyTree:
        """A point for each row of `vectors`. Other families' parts come from the point `others`."""
        slices = zip(self._parts, self._slices(vectors), strict=True)

        def repeated(leaf: Any) -> Array:
            return library(leaf, vectors).repeat(leaf[None], len(vectors), axis=0)

        def piece(family: Family, other: PyTree) -> PyTree:
            if not is_adaptive_gaussian(family):
                return jax.tree.map(repeated, other)
            part, (columns,) = next(slices)
            return part.space.layout.unravel(columns)

        shares = map(piece, self._families, self._structure.flatten_up_to(others))
        return self._structure.unflatten(shares)

    def with_discrete_at(self, point: PyTree, uniform_share: Real) -> "Axes":
        """Make the bits and choices draw those of `point`, but for a share of uniform draws."""
        shares = iter(self._structure.flatten_up_to(point))

        def moved(family: Family, params: Any) -> Any:
            x, is_discrete = next(shares), isinstance(family, Discrete)
            return family.about(params, x, uniform_share) if is_discrete else params  # type: ignore[attr-defined]

        return Axes(self.family, _mapped(moved, self.family, self.params))

    def moved_to(self, x: Array) -> Any:
        """The params with their mean at `x`, and the same covariance."""
        return self.restarted_at(x, 0 * x, 0 * x + 1, self.first_stds)

    def restarted_at(
        self, x: Array, stds: Array, widening: Array | None = None, first_stds: Array | None = None
    ) -> Any:
        """The params of a new local run, with its mean at `x` and its evolution paths at zero.

        Its covariance is that of independent coordinates with these `stds`. If there is a vector
        `widening`, the present covariance is stretched by it and added. `first_stds` are the
        units of the new run's precision, and are `stds` by default.
        """

        def restarted(part: Adapted, *vectors: Array) -> Adapted:
            xp = library(part.centre, vectors)
            x, stds, units, factor = (vector.astype(part.centre.dtype) for vector in vectors)
            stretches = factor * part.space.slopes(x)
            widths = xp.minimum(xp.hypot(stretches * part.stds, stds), part.space.ranges / 2)
            space = part.space.refolded(x, MARGIN * widths, factor > 0)
            return part._replace(
                centre=space.vector(space.layout.unravel(x)),
                space=space,
                factor=part.factor.widened(None if widening is None else stretches, stds),
                first_stds=units,
                step_path=xp.zeros_like(x),
                shape_path=xp.zeros_like(x),
                path_variance=xp.zeros_like(part.path_variance),
                num_blind=xp.zeros_like(part.num_blind),
            )

        units = stds if first_stds is None else first_stds
        factors = library(x).zeros_like(x) if widening is None else widening
        slices = zip(self._parts, self._slices(x, stds, units, factors), strict=True)
        parts = (restarted(part, *vectors) for part, vectors in slices)
        return _mapped(
            lambda f, old: next(parts) if is_adaptive_gaussian(f) else old, self.family, self.params
        )

    def _adaptive(self, shares: list[Any]) -> list[Any]:
        """Of a piece for each family, those that belong to an `AdaptiveGaussian`."""
        return [a for f, a in zip(self._families, shares, strict=True) if is_adaptive_gaussian(f)]

    def _slices(self, *vectors: Array) -> Iterator[list[Any]]:
        """For each Gaussian, its coordinates of these vectors."""
        end = 0
        for part in self._parts:
            start, end = end, end + len(part.centre)
            yield [vector[..., start:end] for vector in vectors]


def _flattened(family: Family) -> tuple[list[Family], Any]:
    """The families inside any nested products, and the prefix of `x0` whose leaves they serve."""

    def is_family(node: Any) -> bool:
        return isinstance(node, Family)

    def opened(node: Family) -> PyTree:
        is_product = isinstance(node, Product)
        return jax.tree.map(opened, node.parts, is_leaf=is_family) if is_product else node  # type: ignore[attr-defined]

    return jax.tree.flatten(opened(family), is_family)


def _pieces(family: Family, whole: Any) -> list[Any]:
    """A piece of the params, or of a prepared start, for each family that `_flattened` gives."""
    if not isinstance(family, Product):
        return [whole]
    parts = zip(family.families, whole.parts if isinstance(whole, Parts) else whole, strict=True)
    return [piece for inner, part in parts for piece in _pieces(inner, part)]


def _mapped(function: Callable[[Family, Any], Any], family: Family, params: Any) -> Any:
    """The params with each piece replaced by `function(its family, the piece)`."""
    if not isinstance(family, Product):
        return function(family, params)
    parts = zip(family.families, params.parts, strict=True)
    return params._replace(parts=[_mapped(function, inner, part) for inner, part in parts])
