"""Sobol's direction numbers, from the table of Joe and Kuo (2008) that SciPy ships.

SciPy's own generator is in `scipy.stats`, which takes longer to import than a small job takes to
run. So the table is read from its file, and the generator is asked only if that file has moved.
"""

import functools
from pathlib import Path

import numpy as np
import scipy

MAX_DIMENSION = 21_201
TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"


def fractions(dimension: int, num_bits: int) -> np.ndarray:
    """The first direction numbers of each dimension, in (0, 1): shaped bits × dimensions."""
    if not TABLE.exists():
        return _from_generator(dimension, num_bits)
    polynomials, initial = (column[:dimension] for column in _table())
    degrees, columns = np.frexp(polynomials)[1] - 1, np.arange(dimension)
    numbers = np.ones((num_bits, dimension), np.int64)
    for bit in range(1, num_bits):
        # The recurrence of Bratley and Fox (1988), with the polynomial's coefficients.
        number = numbers[np.maximum(bit - degrees, 0), columns]
        for lag in range(1, bit + 1):
            is_term = (lag <= degrees) & (polynomials >> np.maximum(degrees - lag, 0))
            number ^= is_term * (numbers[bit - lag] << lag)
        numbers[bit] = np.where(bit < degrees, initial[:, min(bit, initial.shape[1] - 1)], number)
        numbers[bit, 0] = 1
    return np.ldexp(numbers, -1 - np.arange(num_bits)[:, None])


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    with np.load(TABLE) as table:
        return table["poly"].astype(np.int64), table["vinit"].astype(np.int64)


def _from_generator(dimension: int, num_bits: int) -> np.ndarray:
    from scipy.stats import qmc

    engine, rows = qmc.Sobol(dimension, scramble=False), []
    for bit in range(num_bits):
        # SciPy counts in Gray code, where point 2^(k+1) − 1 is direction number k alone.
        if skip := 2 ** (bit + 1) - 1 - engine.num_generated:
            engine.fast_forward(skip)
        rows.append(engine.random(1)[0])
    return np.array(rows)
