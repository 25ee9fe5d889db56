"""Why a run ended, and what to try next."""

import enum


class Status(enum.IntEnum):
    """Why `minimize` or `solve` stopped. `Result.message` says the same in words."""

    RUNNING = -1
    """The run has not ended."""
    CONVERGED = 0
    """The search narrowed until its points or their values differed only by rounding."""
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
    """The loss reached −inf, or kept falling as the search ran off to infinity."""
    INFEASIBLE = 7
    """No point met the constraints."""
    CALLBACK = 8
    """The callback asked to stop."""
    INTERRUPTED = 9
    """Ctrl-C."""


MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: (
        "Converged: the search narrowed to the limit of the floats' precision. That can happen in "
        "a local minimum, or on a kink short of one. To search further, set or raise max_evals."
    ),
    Status.TARGET: "Reached the target.",
    Status.BUDGET: "The budget ran out. Raise num_steps or max_evals to search further.",
    Status.STALLED: (
        "Stalled: the values stopped improving. To search further, set or raise max_evals."
    ),
    Status.FLAT: (
        "The loss is flat: every value was the same. Check that fun depends on x, or start "
        "elsewhere, or with a larger sigma or gamma."
    ),
    Status.NO_VALID_VALUE: (
        "No finite value: fun gave NaN or +inf at every point, step after step. Start where it is "
        "finite, or change sigma or gamma."
    ),
    Status.UNBOUNDED: (
        "The loss is unbounded below: it reached -inf, or kept falling as x ran off to infinity. "
        "Check its sign, or set bounds."
    ),
    Status.INFEASIBLE: (
        "The answer is not feasible: x breaks the constraints, by maxcv. Check that they can all "
        "hold, start nearer to where they do, or raise max_evals."
    ),
    Status.CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "Interrupted: x is the best point of the steps that had finished.",
}
