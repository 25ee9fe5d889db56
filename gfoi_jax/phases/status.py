"""Why a search ended."""

import enum
from typing import Any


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


def is_decisive(status: Any) -> Any:
    """Whether a search with this status ends the whole run, with all its restarts and rounds."""
    return (status == Status.TARGET) | (status == Status.UNBOUNDED)


def is_settled(status: Any) -> Any:
    """Whether a search with this status came to rest by itself, at what may be a minimum."""
    return (status == Status.CONVERGED) | (status == Status.STALLED)
