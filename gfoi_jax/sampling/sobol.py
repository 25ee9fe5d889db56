"""Sobol's sequence as folded words, from the direction numbers of Joe and Kuo that SciPy ships.

Point i is the XOR of the direction numbers picked by the bits of i, so any row can be made alone.

Mirrored pairs cost nothing in uniformity. The first direction number is the top bit in every
dimension, so points 2i and 2i + 1 differ in that bit alone, and as folded words they mirror each
other. Reading a word as folded is a linear scramble (Matoušek, 1998), which keeps a net a net.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

from gfoi_jax.sampling.words import sign_bit

MAX_DIMENSION = qmc.Sobol.MAXDIM
# Tables of up to this many words are made once, as constants, and larger ones at each step.
_MAX_TABLE_SIZE = 2**20


def rows(
    indices: np.ndarray | jax.Array,
    shift: jax.Array,
    order: jax.Array | None,
    num_samples: int,
    antithetic: bool,
) -> jax.Array:
    """Rows of the first `num_samples` points, with the columns in `order`, shifted by `shift`.

    Past Sobol's last dimension the columns repeat, each with a shift of its own. Every point is
    still uniform on the cube.
    """
    (dimension,) = shift.shape
    num_tiles = -(-dimension // MAX_DIMENSION)
    width = -(-dimension // num_tiles)
    directions: Any = _directions(width, num_samples, antithetic, shift.dtype)
    if order is not None:
        directions = jnp.asarray(directions).at[:, order].get(mode="promise_in_bounds")
    if len(indices) * width > _MAX_TABLE_SIZE:
        indices = jnp.asarray(indices)
    picks = indices.astype(shift.dtype)[:, None]
    table = functools.reduce(
        lambda a, b: a ^ b, (((picks >> bit) & 1) * row for bit, row in enumerate(directions))
    )
    if num_tiles > 1:
        table = jnp.tile(table, (1, num_tiles))[:, :dimension]
    return table ^ shift


@functools.lru_cache(maxsize=32)
def _directions(dimension: int, num_samples: int, antithetic: bool, dtype: np.dtype) -> np.ndarray:
    """The direction numbers that `num_samples` points need, one row for each bit of the index."""
    engine = qmc.Sobol(dimension, scramble=False)
    fractions = []
    for bit in range((num_samples - 1).bit_length()):
        # SciPy counts in Gray code, where point 2^(k+1) − 1 is direction number k alone.
        if skip := 2 ** (bit + 1) - 1 - engine.num_generated:
            engine.fast_forward(skip)
        fractions.append(engine.random(1)[0])
    directions = np.ldexp(fractions, 8 * dtype.itemsize).astype(dtype)
    if antithetic:
        return directions

    # Fold the words, which gives the plain sequence.
    top = sign_bit(dtype)
    directions = np.where(directions >= top, directions ^ ~top, directions)
    # The signs of N Sobol points have only N/2 patterns, so with more columns than that they
    # correlate more than independent draws do. Rotating the index's bits opens up the others.
    num_bits = num_samples.bit_length() - 1
    columns = np.arange(dimension)
    turns = np.where(columns < num_samples // 2, 0, columns)
    directions[:num_bits] = directions[(np.arange(num_bits)[:, None] + turns) % num_bits, columns]
    return directions
