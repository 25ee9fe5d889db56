"""The coordinates that find their own scale: those of every `AdaptiveGaussian` in a family.

All of it works in JAX, and in NumPy with a leading axis of restarts.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adapted import Adapted
from gfoi_jax.families.adaptive import MARGIN, AdaptiveGaussian
from gfoi_jax.families.base import Family
from gfoi_jax.families.discrete import Discrete
from gfoi_jax.families.product import Parts, Product
from gfoi_jax.space.box import Box


def has_axes(family: Family) -> bool:
    """Whether `family` has such coordinates. A subclass may have another domain, so it has none."""
    return any(map(_is_adaptive, jax.tree.leaves(_skeleton(family))))


@dataclasses.dataclass(frozen=True)
class Axes:
    """A search's distribution, seen as vectors with an entry for each of those coordinates."""

    family: Family
    params: Any

    def each(self, function: Callable[..., Any], *vectors: Any) -> Any:
        """Join `function(part, *its share of vectors)` over the parts, each an `Adapted`."""
        pieces = []
        for part, own in zip(self._parts, self._shares(*vectors), strict=True):
            piece = function(part, *own)
            pieces.append(library(piece, part).broadcast_to(piece, part.centre.shape))
        return library(pieces).concatenate(pieces, axis=-1).astype(self._dtype)

    @property
    def limits(self) -> tuple[Any, Any]:
        """The lower and upper bounds."""
        return (
            self.each(lambda p: p.space.lower if isinstance(p.space, Box) else -np.inf),
            self.each(lambda p: p.space.upper if isinstance(p.space, Box) else np.inf),
        )

    @property
    def widest(self) -> Any:
        """The greatest standard deviations with which a search may start."""
        return self.each(lambda p: p.share * p.space.ranges)

    @property
    def is_given(self) -> Any:
        """Whether the user's `sigma` speaks for a coordinate."""
        families = filter(_is_adaptive, jax.tree.leaves(_skeleton(self.family)))
        given = self.each(lambda p: next(families).value.given_stds(p.space.layout.plain))
        return given == given

    @property
    def is_integer(self) -> np.ndarray:
        return np.concatenate([part.space.layout.is_integer for part in self._parts])

    @property
    def is_mixed(self) -> bool:
        """Whether the search has integers, bits or choices."""
        return self.family.num_neighbours(self.params) > 0

    def granularity(self, x: Any) -> Any:
        """The least steps from `x` that the kinds of its coordinates allow: 0 for plain reals."""
        return self.each(lambda p, x: p.space.layout.granularity(x), x)

    def stds_at(self, x: Any) -> Any:
        """The standard deviations about `x`, which in a fold are less than the search's own."""
        return self.each(lambda p, x: p.stds * p.space.slopes(x), x)

    def start(self, start: PyTree) -> Any:
        """`x0` itself. The first mean has been through the folds, and can differ by rounding."""
        starts = self._adaptive(_flat(self.family, start))
        return self.each(lambda p: p.space.layout.ravel(next(starts).x0))

    def ravel(self, x: PyTree) -> Any:
        pieces = self._adaptive(self._structure.flatten_up_to(x))
        return self.each(lambda p: p.space.layout.ravel(next(pieces)))

    def points(self, vectors: Any, others: PyTree) -> PyTree:
        """A point for each row of `vectors`. Other families' parts come from the point `others`."""
        families, structure = jax.tree.leaves(_skeleton(self.family)), self._structure
        shares, axis = zip(self._parts, self._shares(vectors), strict=True), vectors.ndim - 2

        def repeated(leaf: Any) -> Any:
            xp = library(leaf, vectors)
            return xp.repeat(xp.expand_dims(leaf, axis), vectors.shape[axis], axis)

        def piece(family: _Leaf, other: PyTree) -> PyTree:
            if not _is_adaptive(family):
                return jax.tree.map(repeated, other)
            part, (own,) = next(shares)
            return part.space.layout.unravel(own)

        return structure.unflatten(map(piece, families, structure.flatten_up_to(others)))

    def reopened(self, point: PyTree, doubt: Any) -> "Axes":
        """With its bits and choices at those of `point`, but for a share that is spread evenly."""
        pieces = iter(self._structure.flatten_up_to(point))

        def one(family: Family, own: Any) -> Any:
            x = next(pieces)
            return family.about(own, x, doubt) if isinstance(family, Discrete) else own

        return Axes(self.family, _mapped(one, self.family, self.params))

    def placed(self, x: Any, stds: Any, widening: Any, units: Any) -> Any:
        """Params centred on `x`: the present shape times `widening`, plus independent `stds`.

        `units` are the new `first_stds`. With a widening of zeros or None, nothing of the past is
        kept. None also compiles no factorisation.
        """

        def one(part: Adapted, *vectors: Any) -> Adapted:
            xp = library(part, vectors)
            x, stds, units, factor = (a.astype(part.centre.dtype) for a in vectors)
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

        factors = library(x).zeros_like(x) if widening is None else widening
        shares = zip(self._parts, self._shares(x, stds, units, factors), strict=True)
        placed = (one(part, *own) for part, own in shares)
        return _mapped(
            lambda f, own: next(placed) if _is_adaptive(_Leaf(f)) else own, self.family, self.params
        )

    @property
    def _parts(self) -> list[Adapted]:
        return list(self._adaptive(_flat(self.family, self.params)))

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(_skeleton(self.family))

    @property
    def _dtype(self) -> np.dtype:
        return np.result_type(*(part.centre.dtype for part in self._parts))

    def _adaptive(self, pieces: list[Any]) -> Iterator[Any]:
        families = jax.tree.leaves(_skeleton(self.family))
        return (piece for f, piece in zip(families, pieces, strict=True) if _is_adaptive(f))

    def _shares(self, *vectors: Any) -> Iterator[list[Any]]:
        end = 0
        for part in self._parts:
            start, end = end, end + part.centre.shape[-1]
            yield [vector[..., start:end] for vector in vectors]


@dataclasses.dataclass(frozen=True)
class _Leaf:
    """A family that is no `Product`, as a leaf of a pytree."""

    value: Any


def _skeleton(family: Family) -> PyTree:
    """The prefix of `x0` that has a `_Leaf` for each part, however products are nested."""
    if type(family) is not Product:
        return _Leaf(family)
    return jax.tree.map(_skeleton, family.parts, is_leaf=lambda node: isinstance(node, Family))


def _is_adaptive(leaf: _Leaf) -> bool:
    return type(leaf.value) is AdaptiveGaussian


def _flat(family: Family, whole: Any) -> list[Any]:
    """The parts of a family's params, or of its start."""
    if type(family) is not Product:
        return [whole]
    parts = zip(family.families, whole.parts if isinstance(whole, Parts) else whole, strict=True)
    return [piece for own, part in parts for piece in _flat(own, part)]


def _mapped(function: Callable[[Family, Any], Any], family: Family, params: Any) -> Any:
    """The params with `function(its family, part)` for each part, in the order of `_flat`."""
    if type(family) is not Product:
        return function(family, params)
    parts = zip(family.families, params.parts, strict=True)
    return params._replace(parts=[_mapped(function, own, part) for own, part in parts])
