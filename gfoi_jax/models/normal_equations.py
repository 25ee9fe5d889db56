"""The normal equations of a fit, in variables that give JᵀJ a unit diagonal.

They are solved by Gauss-Jordan elimination in one short loop, since a GPU would run a library's QR
or SVD for one problem of a batch at a time. A ridge of the size of the matrix's own error keeps
every pivot away from 0. It works in NumPy and in JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, Count, consecutive, dot, library
from gfoi_jax.core.matrices import MAX_UNROLLED

# The data determine a parameter unless the ridge makes up over this share of what is known of it.
MAX_RIDGE_SHARE = 1 / 2
# A slope with this relative error says nothing, and counts as 0.
MAX_ERROR = 1 / 4
# The ridge allows for slopes that are this many times as wrong as their estimated errors.
_SAFETY = 1.5
# Up to this many multiplications, a fused loop is quicker than a product for each problem.
_MAX_INLINE = 8_192


def products(rows: Array) -> Array:
    """The inner product of each row with each other."""
    if library(rows) is np or len(rows) > MAX_UNROLLED or len(rows) * rows.size > _MAX_INLINE:
        return dot(rows, rows.T)
    # XLA sums the products four times as fast if they come from no broadcast.
    return jnp.concatenate([rows * row for row in rows]).sum(axis=1).reshape(len(rows), -1)


def ridge_for(errors: Array, num_residuals: int) -> Array:
    """For slopes with these relative errors, the uncertain part of each diagonal entry."""
    rounding = 2 * float(jnp.finfo(errors.dtype).eps) * (num_residuals * len(errors)) ** 0.25
    return (_SAFETY * errors) ** 2 + rounding


def swept(matrix: Array, count: int) -> Array:
    """Eliminate the first `count` variables of a symmetric matrix (Goodnight, 1979).

    It turns [[A, b], [bᵀ, c]] into [[−A⁻¹, A⁻¹b], [bᵀA⁻¹, c − bᵀA⁻¹b]].
    """
    xp = library(matrix)

    def eliminated(index: Count, matrix: Array) -> Array:
        is_pivot = np.arange(len(matrix), dtype=np.int32) == index
        row = consecutive(matrix, index, 1)[0]
        factors = xp.where(is_pivot, -1, row)
        rest = xp.where(is_pivot | is_pivot[:, None], 0, matrix)
        return rest - factors[:, None] * (factors / consecutive(row, index, 1))

    if xp is not np:
        return jax.lax.fori_loop(0, count, eliminated, matrix)
    for index in range(count):
        matrix = eliminated(index, matrix)
    return matrix
