"""Point sets, randomised afresh at each step, whose rows can be made in any order."""

from gfoi_jax.sampling.frames import Frame, LadderFrame
from gfoi_jax.sampling.ladder import Ladder
from gfoi_jax.sampling.point_sets import MonteCarlo, PointSet, Request, Sobol
from gfoi_jax.sampling.points import Points
from gfoi_jax.sampling.quadrature import Quadrature

SAMPLERS: dict[str, type[PointSet]] = {"sobol": Sobol, "mc": MonteCarlo, "quadrature": Quadrature}

__all__ = ["SAMPLERS", "Ladder", "PointSet", "Points", "Request", "point_set_type"]


def point_set_type(sampler: str, request: Request) -> type[PointSet]:
    """The kind of point set that serves this request."""
    if sampler == "sobol" and request.turned_apart and Frame.suits(request):
        return Frame if request.ladder is None else LadderFrame
    return SAMPLERS[sampler]
