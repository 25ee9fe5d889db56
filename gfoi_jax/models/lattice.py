"""Round a quadratic's minimum to integers, by Babai's nearest plane algorithm (1986).

Rounding all coordinates at once would throw the point out of a narrow valley. So the integers are
fixed one at a time, and after each the other coordinates move to their best place given that one.
With plain rounding the scorecard's integer suite is worse.
"""

from typing import Any

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, dot, library


def rounded(vector: Array, root: Array, layout: Any) -> Array:
    """`vector` is the minimum of a quadratic whose inverse Hessian is rootᵀ·root. `layout` says
    which of its coordinates are integers."""
    xp = library(vector, root)
    indices = xp.asarray(np.flatnonzero(layout.is_integer))

    def fix(old: tuple[Array, Array], turn: Array) -> tuple[Array, Array]:
        (vector, root), index = old, indices[turn]
        column = root[:, index]
        variance = dot(column, column)
        # How far each coordinate's best place moves when this coordinate moves by 1.
        regression = xp.where(variance > 0, dot(column, root) / variance, 0)
        gap = (layout.snapped(vector) - vector)[index]
        return (vector + gap * regression).astype(vector.dtype), root - column[:, None] * regression

    return control.repeat(xp.asarray(len(indices)), fix, (vector, root))[0]
