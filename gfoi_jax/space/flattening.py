"""`Flattening`: between the user's pytrees and rows of float64.

On the host a point travels as one such row, which holds every float and every integer that a search
can make.
"""

import itertools
from typing import Any

import jax
import numpy as np

from gfoi_jax.core.pytree import PyTree


class Flattening:
    """The map between stacks of points and tables of float64. `like` is shaped like one point."""

    def __init__(self, like: PyTree) -> None:
        self.leaves = jax.tree.leaves(like)
        self.structure: Any = jax.tree.structure(like)
        ends = [0, *itertools.accumulate(leaf.size for leaf in self.leaves)]
        self.size = ends[-1]
        self._places = [
            (slice(*span), leaf.shape, leaf.dtype)
            for span, leaf in zip(itertools.pairwise(ends), self.leaves, strict=True)
        ]

    def rows(self, x: PyTree) -> np.ndarray:
        leaves = [np.asarray(leaf) for leaf in self.structure.flatten_up_to(x)]
        tables = [a.reshape(len(a), like.size) for a, like in zip(leaves, self.leaves, strict=True)]
        return np.concatenate(tables, axis=1, dtype=np.float64, casting="unsafe")

    def points(self, rows: np.ndarray) -> PyTree:
        """A fresh copy of the points. One row gives one point."""
        leading = rows.shape[:-1]
        pieces = [
            rows[..., place].astype(dtype).reshape(leading + shape)[()]
            for place, shape, dtype in self._places
        ]
        return self.structure.unflatten(pieces)
