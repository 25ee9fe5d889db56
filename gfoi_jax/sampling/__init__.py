"""Point sets, randomised afresh at each step, whose rows can be made in any order."""

import functools

import jax
import numpy as np

from gfoi_jax.sampling.blocks import Blocks
from gfoi_jax.sampling.frames import Frame, PaddedFrame
from gfoi_jax.sampling.padded_sizes import PaddedSizes
from gfoi_jax.sampling.point_sets import MonteCarlo, PointSet, Request, Sobol, Stored, Widened
from gfoi_jax.sampling.points import Points
from gfoi_jax.sampling.quadrature import Quadrature

SAMPLERS: dict[str, type[PointSet]] = {"sobol": Sobol, "mc": MonteCarlo, "quadrature": Quadrature}

__all__ = ["SAMPLERS", "PaddedSizes", "PointSet", "Points", "Request", "Stored", "draw"]


def draw(sampler: str, key: jax.Array, request: Request, has_short_words: bool = False) -> PointSet:
    """A step's points. With short words, random ones are made in float32 and then widened."""
    kind, variates = point_set_type(sampler, request), request.variates
    if request.blocks is not None:
        return Blocks.of(kind, key, request)
    if not has_short_words or variates.dtype == np.float32 or kind is Quadrature:
        return kind.draw(key, request)
    short = kind.draw(key, request._replace(variates=_in_float32(variates)))
    return Widened(short, short.num_samples, short.antithetic, variates)


def point_set_type(sampler: str, request: Request) -> type[PointSet]:
    """The kind of point set that serves this request."""
    if sampler == "sobol" and request.turned_apart and Frame.suits(request):
        return Frame if request.padded is None else PaddedFrame
    return SAMPLERS[sampler]


@functools.lru_cache(maxsize=32)
def _in_float32(variates: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return variates.update(dtype=np.float32)
