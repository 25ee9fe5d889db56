"""A product of families, for a domain that mixes reals, bits, choices or matrices."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.pytree import Node, PyTree, static
from gfoi_jax.families.base import Family, Width
from gfoi_jax.families.tilt import Scaling, Tilt
from gfoi_jax.sampling import Points
from gfoi_jax.space import prefix
from gfoi_jax.space.bounds import Limits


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

    def prepare(self, x0: PyTree) -> list[PyTree]:
        return self.prepare_within(x0, (Limits(None, None),))

    def prepare_within(self, x0: PyTree, bounds: tuple[Limits, ...]) -> list[PyTree]:
        try:
            pieces = self._structure.flatten_up_to(x0)
        except ValueError as error:
            raise ValueError(f"x0 must have the Product's structure, {self._structure}.") from error
        limits, starts = bounds[0], []
        for side in limits:
            prefix.check_paths("bounds", side, self.parts, _is_family)
        for (path, family), piece in zip(
            jax.tree.leaves_with_path(self.parts, _is_family), pieces, strict=True
        ):
            own = Limits(*(prefix.find(side, path) for side in limits))
            try:
                is_bounded = jax.tree.leaves(own)
                starts.append(
                    family.prepare_within(piece, (own,)) if is_bounded else family.prepare(piece)
                )
            except (TypeError, ValueError) as error:
                raise type(error)(f"In the part {jax.tree_util.keystr(path)}: {error}") from None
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
        collapsed, exploded = zip(
            *(family.width(own) for family, own in self._each(params)), strict=True
        )
        return Width(jnp.array(collapsed).all(), jnp.array(exploded).any())

    @property
    def families(self) -> list[Family]:
        return jax.tree.leaves(self.parts, _is_family)

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.parts, _is_family)

    def _each(self, params: Parts, *more: Any) -> Iterator[tuple[Any, ...]]:
        return zip(self.families, params.parts, *more, strict=True)

    def _columns(self, params: Parts, points: Points) -> list[Points]:
        each = [family.variates(own) for family, own in self._each(params)]
        ends = itertools.accumulate(variates.size for variates in each)
        return [
            points.columns(end - v.size, end, v.dtype) for v, end in zip(each, ends, strict=True)
        ]


def _is_family(node: Any) -> bool:
    return isinstance(node, Family)
