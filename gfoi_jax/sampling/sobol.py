"""Sobol's sequence as folded words.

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

from gfoi_jax.sampling import direction_numbers
from gfoi_jax.sampling.words import sign_bit


def first_rows(num_rows: int, stride: int, shift: jax.Array, directions: Any) -> jax.Array:
    """Every `stride`-th row from row 0, shifted. It costs one XOR a number.

    The high and the low bits of a row's index each pick a word from a small table.
    """
    num_low = 1 << (num_rows.bit_length() // 2)
    indices = stride * np.arange(-(-num_rows // num_low) * num_low)
    high, low = (_table(i, directions, len(shift)) for i in (indices[::num_low], indices[:num_low]))
    return ((high ^ shift)[:, None] ^ low).reshape(-1, len(shift))[:num_rows]


def rows(indices: jax.Array, shift: jax.Array, directions: Any) -> jax.Array:
    """Any rows, shifted."""
    return _table(indices, directions, len(shift)) ^ shift


def directions_for(
    shift: jax.Array, order: jax.Array | None, num_samples: int, antithetic: bool
) -> Any:
    """The direction numbers of the first `num_samples` points, with the columns in `order`."""
    num_tiles = -(-len(shift) // direction_numbers.MAX_DIMENSION)
    directions = _directions(-(-len(shift) // num_tiles), num_samples, antithetic, shift.dtype)
    if order is None:
        return directions
    return jnp.asarray(directions).at[:, order].get(mode="promise_in_bounds")


def _table(indices: Any, directions: Any, dimension: int) -> Any:
    """Points with no shift. With NumPy's arrays they are made at once, as a constant.

    Past Sobol's last dimension the columns repeat. Each has a shift of its own, so every point is
    still uniform on the cube.
    """
    picks = indices.astype(directions.dtype)[:, None]
    table = functools.reduce(
        lambda a, b: a ^ b, (((picks >> bit) & 1) * row for bit, row in enumerate(directions))
    )
    library = np if isinstance(table, np.ndarray) else jnp
    return library.tile(table, (1, -(-dimension // table.shape[1])))[:, :dimension]


@functools.lru_cache(maxsize=32)
def _directions(dimension: int, num_samples: int, antithetic: bool, dtype: np.dtype) -> np.ndarray:
    """The direction numbers that `num_samples` points need, one row for each bit of the index."""
    fractions = direction_numbers.fractions(dimension, (num_samples - 1).bit_length())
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
