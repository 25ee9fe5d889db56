"""How a call's key is split into streams. A stored run goes on with them: never renumber one."""

from typing import Any

import numpy as np

from gfoi_jax.core.arrays import Array, Count
from gfoi_jax.phases.base import Context
from gfoi_jax.sampling import keys

# The stream of the draws that value the answer of a noisy run.
FINAL_DRAWS = 0
# The stream of the probes' noise key, far from the small numbers of the others.
_PROBES = 2**31 - 1


def of_steps(round: int) -> int:
    """The stream that has a key for each restart's steps in this round."""
    return 2 * round + 1


def of_starts(round: int) -> int:
    """The stream that has a key for each restart's start, if `x0` is a function."""
    return 2 * round + 2


def key_of(key: Any, stream: int, index: Count = 0) -> Any:
    """Key number `index` of a stream."""
    return keys.fold_in(keys.fold_in(key, stream), index)


def probe_key(key: Any) -> Any:
    """The words of the one noise key that all probes share, so that their values compare."""
    return keys.to_data(key_of(key, _PROBES))


def phase_key(key_data: Any, impl: Any, cycle: Array | np.integer) -> Any:
    """The key for the phases of one cycle, from the words of a restart's key for the round.

    Any other words make an independent key, and a sum compiles to less than `fold_in` does.
    """
    return keys.from_data(key_data + cycle.astype(np.uint32), impl)


def context(phase_key: Any, step: Count) -> Context:
    return Context(phase_key, step, keys.fold_in(phase_key, step))
