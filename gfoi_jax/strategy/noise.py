"""The answer of a noisy objective. It works in NumPy and in JAX.

The least value that a noisy search has seen is a lucky draw. So the answer is the centre of the
search distribution, and its value is the mean of fresh draws that played no part in the search.
"""

from typing import Any

import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.trials.evaluation import Outputs

NUM_FINAL_DRAWS = 32


def averaged(draws: Outputs) -> tuple[Any, Any]:
    """The mean of one point's valid draws, or +inf if it has none, and the point's violation."""
    xp = library(draws)
    values = xp.asarray(draws.values, float)
    is_valid = values < np.inf
    mean = xp.where(is_valid.any(), xp.where(is_valid, values, 0).sum() / is_valid.sum(), np.inf)
    if draws.constraints is None:
        return mean, xp.zeros_like(mean)
    return mean, xp.max(draws.constraints[xp.argmax(is_valid)], initial=0)
