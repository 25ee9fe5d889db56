"""Round a quadratic's minimum to whole numbers, by Babai's nearest plane (1986).

Rounding all at once would leave a narrow valley. So the integers are fixed one at a time, and after
each the other coordinates move to their best place.
"""

from typing import Any

import jax
import numpy as np

from gfoi_jax.core.arrays import dot, library
from gfoi_jax.space.layout import Layout
from gfoi_jax.space.variable_transform import VariableTransform


def rounded(vector: Any, spread: Any, layout: Layout | VariableTransform) -> Any:
    """`vector` is the minimum of a quadratic whose inverse Hessian is spreadᵀ·spread."""
    xp = library(vector, spread)

    def fix(old: tuple[Any, Any], index: Any) -> tuple[tuple[Any, Any], None]:
        vector, spread = old
        column = spread[:, index]
        size = dot(column, column)
        follows = xp.where(size > 0, dot(column, spread) / size, 0)
        gap = (layout.snapped(vector) - vector)[index]
        moved = (vector + gap * follows).astype(vector.dtype)
        return (moved, spread - column[:, None] * follows), None

    both, indices = (vector, spread), np.flatnonzero(layout.is_integer)
    if xp is not np:
        return jax.lax.scan(fix, both, indices)[0][0]
    for index in indices:
        both, _ = fix(both, index)
    return both[0]
