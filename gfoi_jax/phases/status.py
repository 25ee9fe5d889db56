"""Why a search ended, and how a phase did."""

import enum
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, Count, Flag, library


class Status(enum.IntEnum):
    """Why `minimize` or `solve` stopped. `Result.message` says the same in words."""

    RUNNING = -1
    """The run has not ended."""
    CONVERGED = 0
    """The search narrowed until its points or their values differed only by rounding, or by
    `xtol` and `ftol`."""
    TARGET = 1
    """A value at or under `target` was found."""
    BUDGET = 2
    """`num_steps`, `max_evals` or the default cap ran out."""
    STALLED = 3
    """The values stopped improving."""
    FLAT = 4
    """Every value was the same."""
    NO_VALID_VALUE = 5
    """All values were NaN or +inf, step after step."""
    UNBOUNDED = 6
    """The loss reached −inf, or its minimum seems to be at infinity."""
    INFEASIBLE = 7
    """No point met the constraints."""
    CALLBACK = 8
    """The callback asked to stop."""
    INTERRUPTED = 9
    """Ctrl-C."""
    UNCONFIRMED = 10
    """The search ended, but its answer did not hold up when it was verified."""
    IMPRECISE = 11
    """The floats are too coarse to tell where the minimum is."""
    SLOW = 12
    """The search crawled for thousands of steps with next to no gain, and had no budget to use."""


class Outcome(enum.IntEnum):
    """How a phase has left the search. Checkpoints store the numbers."""

    STARTED = 0
    """No phase has run yet."""
    NEW_ROUND = 1
    """No phase of this later round has run yet."""
    PROMISING = 2
    """A look over the box has found a start that is worth a descent."""
    READY = 3
    """The search distribution is where a local run should begin."""
    MODEL_FAILED = 4
    """The phase's model does not suit the loss."""
    AT_REST = 5
    """The local search has ended, for the reason that its status gives."""
    SUSPECT = 6
    """The answer has held up, but the minimum may lie at infinity."""
    NEIGHBOURS_TRIED = 7
    """No neighbouring integer is better than the answer."""


def is_decisive(status: Count) -> Flag:
    """Whether a search with this status ends the whole run, with all its restarts and rounds."""
    return (status == Status.TARGET) | (status == Status.UNBOUNDED)


def is_settled(status: Count) -> Flag:
    """Whether a search with this status came to rest by itself, at what may be a minimum."""
    return (status == Status.CONVERGED) | (status == Status.STALLED)


def first_case(cases: Sequence[tuple[Flag | Count, Count]], default: Count) -> Array:
    """The number of the first case whose condition holds, as an int32.

    If the first condition is a vector, with an entry for each restart, so is the result.
    """
    if library(*(holds for holds, _ in cases)) is jnp:
        result = jnp.int32(default)
        for holds, number in reversed(cases):
            result = jnp.where(holds, jnp.int32(number), result)
        return result
    if np.ndim(cases[0][0]):
        conditions, numbers = zip(*cases, strict=True)
        return np.select(conditions, numbers, default).astype(np.int32)
    return np.int32(next((number for holds, number in cases if holds), default))  # type: ignore[return-value]
