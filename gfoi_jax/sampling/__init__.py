"""Point sets, randomised afresh at each step, whose rows can be made in any order."""

from gfoi_jax.sampling.point_sets import SAMPLERS, PointSet
from gfoi_jax.sampling.points import Points

__all__ = ["SAMPLERS", "PointSet", "Points"]
