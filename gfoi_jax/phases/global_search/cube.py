"""`Cube`: a bounded domain as vectors, with an entry for each variable. It is NumPy alone.

A real or an integer runs from 0 to 1 between its bounds, after any logarithm. The integers at the
bounds get as much room as the others. A bit or a choice is its own index.
"""

import itertools
from typing import Any

import jax
import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.families.base import Family
from gfoi_jax.families.discrete import Discrete
from gfoi_jax.phases import axes
from gfoi_jax.space.box import Box


def is_boxed(family: Family, params: Any) -> bool:
    """Whether every variable is a bit, a choice, or an adaptive coordinate between two bounds."""
    return all(
        isinstance(own, Discrete)
        or (is_adaptive_gaussian(own) and bool(np.isfinite(part.space.ranges).all()))
        for own, part in axes.parts(family, params)[0]
    )


class _Ranges:
    """The coordinates of one `AdaptiveGaussian`."""

    def __init__(self, space: Box) -> None:
        self.space = space
        self.layout: Any = space.layout
        self.is_real = ~space.layout.is_integer & (space.ranges > 0)
        self.num_choices = np.zeros(len(space.lower), int)
        margins = space.layout.is_integer * space.layout.granularity(space.lower) / 2
        self.origin, self.ranges = space.lower - margins * (space.ranges > 0), space.ranges

    def vectors(self, x: PyTree) -> np.ndarray:
        return self._scaled(self.layout.ravel(x))

    def points(self, vectors: np.ndarray) -> PyTree:
        return self.layout.unravel(self._unscaled(vectors))

    def snapped(self, vectors: np.ndarray) -> np.ndarray:
        return self._scaled(self.layout.snapped(self._unscaled(vectors)))

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        return (x.astype(float) - self.origin) / np.where(self.ranges > 0, self.ranges, 1)

    def _unscaled(self, vectors: np.ndarray) -> np.ndarray:
        lower, upper = self.space.lower, self.space.upper
        x = np.where(vectors >= 1, upper, self.origin + vectors * self.ranges)
        return np.clip(x.astype(lower.dtype), lower, upper)


class _Choices:
    """The variables of one `Bernoulli` or `Categorical`."""

    def __init__(self, family: Discrete, params: Any) -> None:
        like = family.mode(params)
        self.leaves = jax.tree.leaves(like)
        self.structure: Any = jax.tree.structure(like)
        self.num_choices = family.num_choices(params)
        self.is_real = np.zeros(len(self.num_choices), bool)

    def vectors(self, x: PyTree) -> np.ndarray:
        leaves = self.structure.flatten_up_to(x)
        return np.hstack(
            [
                np.reshape(a, (len(a), like.size))
                for a, like in zip(leaves, self.leaves, strict=True)
            ]
        ).astype(float)

    def points(self, vectors: np.ndarray) -> PyTree:
        ends = np.cumsum([leaf.size for leaf in self.leaves])[:-1]
        pairs = zip(np.split(vectors, ends, axis=1), self.leaves, strict=True)
        return self.structure.unflatten(
            columns.reshape(len(vectors), *like.shape).astype(like.dtype) for columns, like in pairs
        )

    def snapped(self, vectors: np.ndarray) -> np.ndarray:
        return vectors


class Cube:
    """A view of a family that `is_boxed`. Its methods take and give stacks.

    Attributes:
        num_choices: For each variable, how many outcomes it has if they are unordered, or else 0.
        is_real: For each variable, whether it can vary by any small amount.
        groups: For each column of `features`, the number of its variable.
    """

    def __init__(self, family: Family, params: Any) -> None:
        parts, self._structure = axes.parts(family, params)
        self._parts = [
            _Choices(own, part) if isinstance(own, Discrete) else _Ranges(part.space)
            for own, part in parts
        ]
        self.num_choices = np.concatenate([part.num_choices for part in self._parts])
        self.is_real = np.concatenate([part.is_real for part in self._parts])
        self.size = len(self.num_choices)
        self.groups = np.repeat(np.arange(self.size), np.maximum(self.num_choices, 1))
        ends = [0, *itertools.accumulate(len(part.is_real) for part in self._parts)]
        self._columns = [slice(*span) for span in itertools.pairwise(ends)]

    def vectors(self, x: PyTree) -> np.ndarray:
        pairs = zip(self._parts, self._structure.flatten_up_to(x), strict=True)
        return np.hstack([part.vectors(own) for part, own in pairs])

    def points(self, vectors: np.ndarray) -> PyTree:
        pairs = zip(self._parts, self._columns, strict=True)
        return self._structure.unflatten(part.points(vectors[:, own]) for part, own in pairs)

    def snapped(self, vectors: np.ndarray) -> np.ndarray:
        """The nearest vectors that lie within the bounds, and have whole integers."""
        pairs = zip(self._parts, self._columns, strict=True)
        return np.hstack([part.snapped(vectors[:, own]) for part, own in pairs])

    def features(self, vectors: np.ndarray) -> np.ndarray:
        """What a kernel sees. A choice has a column for each outcome, so all lie 1 apart."""
        columns = vectors[:, self.groups]
        outcomes = np.arange(len(self.groups)) - np.searchsorted(self.groups, self.groups)
        return np.where(self.num_choices[self.groups] > 0, (columns == outcomes) / 2**0.5, columns)
