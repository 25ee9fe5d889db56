"""Point sets whose rows come as several arrays, with the numbers that one vector would hold."""

import itertools
import math
from collections.abc import Iterator
from typing import Self

import jax

from gfoi_jax.core.pytree import static
from gfoi_jax.sampling.point_sets import PointSet, RandomSet, Request
from gfoi_jax.sampling.points import Points
from gfoi_jax.sampling.window import Window


class Blocks(PointSet):
    """`seed` is a random set for each block. Any other set is made whole, and cut."""

    seed: list[PointSet] | PointSet  # type: ignore[assignment]
    shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def draw(cls, key: jax.Array, request: Request) -> Self:
        raise TypeError("Blocks are made from a kind of set.")

    @classmethod
    def of(cls, kind: type[PointSet], key: jax.Array, request: Request) -> Self:
        assert request.blocks is not None
        whole = request.variates
        if not issubclass(kind, RandomSet):
            one = kind.draw(key, request)
            return cls(one, one.num_samples, one.antithetic, whole, request.blocks)
        requests = (
            request._replace(variates=whole.update(shape=shape), window=Window(start, whole.size))
            for start, shape in _placed(request.blocks)
        )
        sets: list[PointSet] = [kind.draw(jax.random.clone(key), own) for own in requests]
        return cls(sets, kind.size(request), request.antithetic, whole, request.blocks)

    def rows(self, start: int | jax.Array, size: int) -> Points:
        if isinstance(self.seed, list):
            return Points.of_blocks([own.rows(start, size) for own in self.seed])
        whole = self.seed.rows(start, size)
        return Points.of_blocks([whole.block(*place) for place in _placed(self.shapes)])

    @property
    def masses(self) -> jax.Array | None:
        return None if isinstance(self.seed, list) else self.seed.masses


def _placed(shapes: tuple[tuple[int, ...], ...]) -> Iterator[tuple[int, tuple[int, ...]]]:
    return zip(itertools.accumulate(map(math.prod, shapes), initial=0), shapes, strict=False)
