"""A product of families, for a domain that mixes reals, bits, choices or matrices."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import Node, PyTree, static
from gfoi_jax.families.base import Family, Width
from gfoi_jax.families.discrete import Discrete
from gfoi_jax.families.tilt import Scaling, Tilt
from gfoi_jax.sampling import Points
from gfoi_jax.space import prefix
from gfoi_jax.space.bounds import Limits
from gfoi_jax.space.kinds import VariableTypes


class Parts(Node):
    """Each part's `params`."""

    parts: list[Any]
    structure: Any = static()

    @property
    def mean(self) -> PyTree:
        return self.structure.unflatten(part.mean for part in self.parts)


class Product(Family):
    """Independent families for the parts of `x0`.

    The parts share one point set and one evaluation, and each makes its own weights from the
    values. `info.gamma` is the mean of their dispersions.

    Args:
        parts: A pytree of families that is a prefix of `x0`, such as
            `{"weights": AdaptiveGaussian(), "mask": Bernoulli()}`.
    """

    parts: PyTree

    def __post_init__(self) -> None:
        if not self.families or not all(map(_is_family, self.families)):
            raise TypeError(
                f"parts={self.parts!r} is not allowed: it must be a pytree of families."
            )

    @property
    def default_scaling(self) -> Scaling:
        return "rank" if all(f.default_scaling == "rank" for f in self.families) else "always"

    @property
    def adapts(self) -> bool:
        return any(family.adapts for family in self.families)

    @property
    def can_locate(self) -> bool:
        return all(family.can_locate for family in self.families)

    def prepare(self, x0: PyTree) -> list[PyTree]:
        return self.prepare_within(x0, (Limits(None, None),))

    def prepare_within(self, x0: PyTree, bounds: tuple[Limits, ...]) -> list[PyTree]:
        try:
            pieces = self._structure.flatten_up_to(x0)
        except ValueError as error:
            raise ValueError(f"x0 must have the Product's structure, {self._structure}.") from error
        starts = []
        for (path, family, own), piece in zip(
            self._shares(bounds[0], ("bounds",) * 2), pieces, strict=True
        ):
            with _named(path):
                is_bounded = jax.tree.leaves(own)
                starts.append(
                    family.prepare_within(piece, (own,)) if is_bounded else family.prepare(piece)
                )
        return starts

    def with_kinds(self, start: list[PyTree], types: VariableTypes) -> list[PyTree]:
        starts = []
        for (path, family, own), piece in zip(
            self._shares(types, types._fields), start, strict=True
        ):
            with _named(path):
                starts.append(piece if own.is_empty else family.with_kinds(piece, own))
        return starts

    def init(self, start: list[PyTree]) -> Parts:
        return Parts(
            [f.init(own) for f, own in zip(self.families, start, strict=True)], self._structure
        )

    def variates(self, params: Parts) -> jax.ShapeDtypeStruct:
        each = [family.variates(own) for family, own in self._each(params)]
        return jax.ShapeDtypeStruct(
            (sum(v.size for v in each),), jnp.result_type(*(v.dtype for v in each))
        )

    def default_num_samples(self, params: Parts) -> int:
        return max(family.default_num_samples(own) for family, own in self._each(params))

    def outcomes(self, params: Parts) -> list[jax.Array | None]:
        return [masses for family, own in self._each(params) for masses in family.outcomes(own)]

    def dispersion(self, params: Parts, count: jax.Array) -> PyTree:
        return [family.dispersion(own, count) for family, own in self._each(params)]

    def sample(self, params: Parts, gamma: PyTree, points: Points) -> PyTree:
        each = self._each(params, gamma, self._columns(params, points))
        return self._structure.unflatten(family.sample(*inputs) for family, *inputs in each)

    def locate(self, params: Parts, gamma: PyTree, x: PyTree) -> jax.Array | None:
        each = self._each(params, gamma, self._structure.flatten_up_to(x))
        columns = [family.locate(*inputs) for family, *inputs in each]
        if any(own is None for own in columns):
            return None
        return library(columns).concatenate(columns, axis=1)

    def weigh(self, params: Parts, tilt: Tilt) -> PyTree:
        return [family.weigh(own, tilt) for family, own in self._each(params)]

    def statistics(self, params: Parts, points: Points, x: PyTree, weights: PyTree) -> PyTree:
        each = self._each(
            params, self._columns(params, points), self._structure.flatten_up_to(x), weights
        )
        return [family.statistics(*inputs) for family, *inputs in each]

    def project(self, params: Parts, gamma: PyTree, statistics: PyTree, tilt: Tilt) -> Parts:
        each = self._each(params, gamma, statistics)
        return params._replace(
            parts=[family.project(own, g, sums, tilt) for family, own, g, sums in each]
        )

    def distance(self, old: Parts, new: Parts) -> jax.Array:
        return functools.reduce(
            jnp.hypot, (f.distance(a, b) for f, a, b in self._each(old, new.parts))
        )

    def mode(self, params: Parts) -> PyTree:
        return self._structure.unflatten(family.mode(own) for family, own in self._each(params))

    def relaunched(self, params: Parts, last: Parts, rng: np.random.Generator | None) -> Parts:
        each = self._each(params, last.parts)
        return params._replace(parts=[family.relaunched(*both, rng) for family, *both in each])

    def width(self, params: Parts) -> Width:
        """Bits and choices never narrow, so they have no say."""
        widths = [f.width(own) for f, own in self._leaves(params) if not isinstance(f, Discrete)]
        collapsed, exploded = zip(*widths or [Width()], strict=True)
        xp = library(*collapsed, *exploded)
        return Width(xp.array(collapsed).all(), xp.array(exploded).any())

    def num_neighbours(self, params: Parts) -> int:
        return sum(family.num_neighbours(own) for family, own in self._leaves(params))

    def stays(self, params: Parts, x: PyTree) -> jax.Array:
        each = self._each(params, self._structure.flatten_up_to(x))
        return functools.reduce(operator.and_, (f.stays(own, x) for f, own, x in each))

    @property
    def families(self) -> list[Family]:
        return jax.tree.leaves(self.parts, _is_family)

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.parts, _is_family)

    def _each(self, params: Parts, *more: Any) -> Iterator[tuple[Any, ...]]:
        product = self
        if self.adapts:
            discrete = [(f, own) for f, own in self._leaves(params) if isinstance(f, Discrete)]
            product = self._beside_reals(sum(f.variates(own).size for f, own in discrete))
        return zip(product.families, params.parts, *more, strict=True)

    def _beside_reals(self, num_variables: int) -> "Product":
        def changed(family: Family) -> Family:
            if isinstance(family, Product):
                return family._beside_reals(num_variables)
            return family.beside_reals(num_variables) if isinstance(family, Discrete) else family

        return self._replace(parts=self._structure.unflatten(map(changed, self.families)))

    def _leaves(self, params: Parts) -> Iterator[tuple[Family, Any]]:
        """The parts and their params, however products are nested."""
        for family, own in zip(self.families, params.parts, strict=True):
            yield from family._leaves(own) if isinstance(family, Product) else [(family, own)]

    def _shares(self, options: Any, names: tuple[str, ...]) -> Iterator[tuple[Any, Family, Any]]:
        """Each part's path, its family, and its share of a named tuple of pytree prefixes."""
        for name, option in zip(names, options, strict=True):
            prefix.check_paths(name, option, self.parts, _is_family)
        for path, family in jax.tree.leaves_with_path(self.parts, _is_family):
            yield path, family, options._make(prefix.find(option, path) for option in options)

    def _columns(self, params: Parts, points: Points) -> list[Points]:
        each = [family.variates(own) for family, own in self._each(params)]
        ends = itertools.accumulate(variates.size for variates in each)
        return [
            points.columns(end - v.size, end, v.dtype) for v, end in zip(each, ends, strict=True)
        ]


@contextlib.contextmanager
def _named(path: jax.tree_util.KeyPath) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"In the part {jax.tree_util.keystr(path)}: {error}") from None


def _is_family(node: Any) -> bool:
    return isinstance(node, Family)
