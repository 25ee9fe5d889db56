"""The paper's application: rank by a linear score, and minimise the share of misordered pairs.

That share is piecewise constant in the weights, so it has no useful gradient. It ignores their
length too, so the search runs on the unit sphere, through a stereographic projection.
"""

from gfoi_jax.auc.linear import objective, to_sphere
from gfoi_jax.auc.statistic import risk

__all__ = ["objective", "risk", "to_sphere"]
