"""Well-mixed words from plain ones, by MurmurHash3's last mix, in NumPy or in JAX."""

import math
from typing import Any

import numpy as np


def mixed(words: Any) -> Any:
    """A one-to-one map of uint32, in which each bit changes about half of the others."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        words = (words ^ (words >> shift)) * np.uint32(factor)
    return words


def scatter(seed: Any, places: Any, size: int) -> Any:
    """`size` numbers with mean 0 and variance 1 for each row of the column `places`."""
    words = mixed(seed[..., None, None] + places.astype(np.uint32) * np.uint32(0x9E3779B1))
    words = mixed(words + np.arange(size, dtype=np.uint32))
    return (words.astype(np.float32) * 2.0**-31 - 1) * math.sqrt(3)
