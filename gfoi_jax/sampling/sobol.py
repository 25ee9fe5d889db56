"""Sobol's sequence as folded words.

Point i is the XOR of the direction numbers picked by the bits of i, so any row can be made alone.

Mirrored pairs cost nothing in uniformity. The first direction number is the top bit in every
dimension, so points 2i and 2i + 1 differ in that bit alone, and as folded words they mirror each
other. Reading a word as folded is a linear scramble (Matoušek, 1998), which keeps a net a net.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.sampling import direction_numbers
from gfoi_jax.sampling.window import repeated
from gfoi_jax.sampling.words import sign_bit


def first_rows(
    num_rows: int, stride: int, shift: jax.Array, directions: Any, column: int
) -> jax.Array:
    """Every `stride`-th row from row 0, shifted. It costs one XOR a number.

    The high and the low bits of a row's index each pick a word from a small table.
    """
    num_low = 1 << (num_rows.bit_length() // 2)
    indices = stride * np.arange(-(-num_rows // num_low) * num_low)
    high = rows(indices[::num_low], shift, directions, column)
    low = repeated(_table(indices[:num_low], directions), column, shift.shape, library(shift))
    return (high[:, None] ^ low[None]).reshape(-1, *shift.shape)[:num_rows]


def rows(indices: Any, shift: jax.Array, directions: Any, column: int) -> jax.Array:
    """Any rows, shifted, from this column on.

    Past Sobol's last dimension the columns repeat. Each has a shift of its own, so every point is
    still uniform on the cube.
    """
    return shift[None] ^ repeated(_table(indices, directions), column, shift.shape, library(shift))


def directions_for(
    size: int, dtype: np.dtype, order: jax.Array | None, num_samples: int, antithetic: bool
) -> Any:
    """The direction numbers of the first `num_samples` points, with the columns in `order`."""
    num_tiles = -(-size // direction_numbers.MAX_DIMENSION)
    directions = _directions(-(-size // num_tiles), num_samples, antithetic, dtype)
    if order is None:
        return directions
    if isinstance(order, np.ndarray):
        return directions[:, order]
    return jnp.asarray(directions).at[:, order].get(mode="promise_in_bounds")


@functools.lru_cache(maxsize=32)
def unshifted(size: int, dtype: np.dtype, num_samples: int, antithetic: bool) -> np.ndarray:
    """All the rows that a set stores, with no shift and with the columns in their own order."""
    directions = _directions(size, num_samples, antithetic, dtype)
    return _table(np.arange(0, num_samples, 1 + antithetic), directions)


def _table(indices: Any, directions: Any) -> Any:
    """Points with no shift. With NumPy's arrays they are made at once, as a constant."""
    picks = indices.astype(directions.dtype)[:, None]
    return functools.reduce(
        operator.ixor, (((picks >> bit) & 1) * row[None] for bit, row in enumerate(directions))
    )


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
