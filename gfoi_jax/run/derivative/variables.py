"""The real coordinates of an answer as one vector, in the user's units. Others stay fixed."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.families.base import Family
from gfoi_jax.families.discrete import Discrete
from gfoi_jax.phases import axes
from gfoi_jax.space.bounds import Limits, Start
from gfoi_jax.space.box import layout_of

_ENDS = (-np.inf, np.inf)


def has_variables(family: Family, start: PyTree) -> bool:
    """Whether each part of a point is either a Gaussian's or discrete."""
    parts, _ = axes.parts(family, start)
    return all(isinstance(own, Start) or isinstance(part, Discrete) for part, own in parts)


def limits_of(family: Family, start: PyTree) -> list[Limits | None]:
    """The bounds of each family in a product."""
    parts, _ = axes.parts(family, start)
    return [own.limits if isinstance(own, Start) else None for _, own in parts]


class FreeVariables(NamedTuple):
    """A view of the answer.

    Attributes:
        pieces: The answer, as a piece for each family in a product.
        structure: The pytree whose leaves are those pieces.
        is_real: For each entry of the raveled answer, whether it is in the vector.
        scales: For each entry of the raveled answer, a typical change.
        is_gaussian: Whether no part is discrete, so that the search's mean is a point too.
    """

    pieces: list[PyTree]
    structure: Any
    is_real: np.ndarray
    scales: jax.Array
    is_gaussian: bool

    @classmethod
    def of(cls, family: Family, start: PyTree, x: PyTree, first: jax.Array | None) -> Self:
        """`first` has the scales that the search found for its adaptive coordinates."""
        parts, structure = axes.parts(family, start)
        pieces = structure.flatten_up_to(x)
        is_real: list[np.ndarray] = []
        scales: list[Any] = []
        for (part, own), piece in zip(parts, pieces, strict=True):
            if not isinstance(own, Start):
                is_real.append(np.zeros(len(_raveled(piece)), bool))
                scales.append(is_real[-1])
                continue
            layout = layout_of(own)
            scale = jnp.where(_raveled(own.x0) == 0, 1, abs(_raveled(own.x0)))
            if first is not None and is_adaptive_gaussian(part):
                scale, first = jnp.split(first, [len(scale)])
            is_real.append(~layout.is_integer)
            scales.append(jnp.where(layout.is_log, 0, scale))
        is_gaussian = all(isinstance(own, Start) for _, own in parts)
        return cls(pieces, structure, np.concatenate(is_real), jnp.concatenate(scales), is_gaussian)

    @property
    def vector(self) -> jax.Array:
        return self._reals(self.pieces)

    @property
    def extents(self) -> jax.Array:
        """The greater of each coordinate's size and its scale."""
        return jnp.maximum(abs(self.vector), self.scales[self.is_real].astype(self.vector.dtype))

    @property
    def resolution(self) -> float:
        """The relative spacing of the coarsest floats among the coordinates."""
        dtypes = [leaf.dtype for leaf, mask in self._masked(self.pieces) if mask.any()]
        return max((float(jnp.finfo(dtype).eps) for dtype in dtypes), default=0.0)

    def bounds(self, limits: list[Limits | None]) -> tuple[jax.Array, jax.Array]:
        """The vectors of the lower and the upper bounds."""
        filled = [
            own or [jax.tree.map(lambda a, end=end: np.full(a.shape, end), piece) for end in _ENDS]
            for own, piece in zip(limits, self.pieces, strict=True)
        ]
        lower, upper = (self._reals(list(side)) for side in zip(*filled, strict=True))
        return lower.astype(self.vector.dtype), upper.astype(self.vector.dtype)

    def point(self, vector: jax.Array) -> PyTree:
        """The answer, with its real coordinates replaced."""
        leaves = []
        for leaf, mask in self._masked(self.pieces):
            own, vector = jnp.split(vector, [mask.sum()])
            entries = own.astype(leaf.dtype)
            if not mask.all():
                entries = leaf.ravel().at[np.flatnonzero(mask)].set(entries, unique_indices=True)
            leaves.append(entries.reshape(leaf.shape))
        return self.structure.unflatten(jax.tree.unflatten(jax.tree.structure(self.pieces), leaves))

    def change(self, move: jax.Array) -> PyTree:
        """Floats in the shape of the answer, for a change of its real coordinates."""
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, move.dtype), self.pieces)
        return self._replace(pieces=zeros).point(move)

    def _reals(self, pieces: list[PyTree]) -> jax.Array:
        masked = [(leaf.ravel(), mask) for leaf, mask in self._masked(pieces) if mask.any()]
        return _raveled([entries if mask.all() else entries[mask] for entries, mask in masked])

    def _masked(self, pieces: list[PyTree]) -> list[tuple[jax.Array, np.ndarray]]:
        leaves = jax.tree.leaves(pieces)
        masks = np.split(self.is_real, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return list(zip(leaves, masks, strict=True))


def _raveled(tree: PyTree) -> jax.Array:
    """In at least float32."""
    return jnp.concatenate([jnp.zeros(0, "float32"), *map(jnp.ravel, jax.tree.leaves(tree))])
