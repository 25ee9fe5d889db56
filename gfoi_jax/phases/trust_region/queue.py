"""`Queue`: the points that a descent has planned, handed out in batches of any size.

Its arrays have a fixed size, so that it can be traced. It works in NumPy and in JAX.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import library


class Queue(NamedTuple):
    """Each point has a row of `points` and of `seen`.

    Attributes:
        seen: The value and the constraints at the points that have been told.
        order: The rows in the order of asking. The first `count` are wanted, and `cursor` are told.
        num_tries: How often points of this plan have been queued.
    """

    points: Any
    seen: Any
    order: Any
    count: Any
    cursor: Any
    num_tries: Any

    @classmethod
    def of(cls, points: Any, count: Any, width: int) -> Self:
        """The first `count` of these points, which will each have `width` outputs."""
        xp = library(points, count)
        seen, zero = xp.full((len(points), width), np.inf, points.dtype), xp.zeros((), np.int32)
        order, count = xp.arange(len(points), dtype=np.int32), zero + count.astype(np.int32)
        return cls(points, seen, order, count, zero, zero + 1)

    @property
    def num_left(self) -> Any:
        return self.count - self.cursor

    def planned(self, rows: Any) -> tuple[Any, Any]:
        """For these rows of the next batch, their rows of `points`, and whether they are wanted."""
        places = self.cursor + rows
        last = len(self.order) - 1
        return self.order[library(self.order, rows).minimum(places, last)], places < self.count

    def told(self, outputs: Any) -> "Queue":
        """After the next batch. Any outputs beyond the width of `seen` are not kept."""
        xp = library(self.order, outputs)
        places = xp.argsort(self.order)
        rows = places - self.cursor
        is_here = (places < self.count) & (rows >= 0) & (rows < len(outputs))
        found = outputs[xp.clip(rows, 0, len(outputs) - 1), : self.seen.shape[1]]
        seen = xp.where(is_here[:, None], found, self.seen)
        return self._replace(seen=seen, cursor=self.cursor + len(outputs))

    def again(self, is_wanted: Any) -> "Queue":
        """Queue some of the points once more."""
        order, count = library(is_wanted).argsort(~is_wanted, stable=True), is_wanted.sum()
        new = self._replace(order=order, count=count, cursor=0, num_tries=self.num_tries + 1)
        return control.cast_like(new, self)
