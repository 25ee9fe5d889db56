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
    UNCONFIRMED = 10
    """The search ended, but its answer did not hold up when it was checked."""
    IMPRECISE = 11
    """The floats are too coarse to tell where the minimum is."""


MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: (
        "Converged: the search narrowed to the limit of the floats' precision. To look for other "
        "minima, set or raise max_evals."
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
        "The loss is unbounded below: it reached -inf, or kept falling as x ran off to infinity, "
        "to 0 on a log scale, or to the last integer that floats hold. Check its sign, or set "
        "bounds."
    ),
    Status.INFEASIBLE: (
        "The answer is not feasible: x breaks the constraints, by maxcv. Check that they can all "
        "hold, start nearer to where they do, or raise max_evals."
    ),
    Status.CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "Interrupted: x is the best point of the steps that had finished.",
    Status.UNCONFIRMED: (
        "Not confirmed: each time that the search widened again about its answer, it gained more "
        "or did not come back. Set max_evals or raise num_samples, or pass noisy=True if fun is "
        "random."
    ),
    Status.IMPRECISE: (
        "Imprecise: the floats are too coarse to tell where the minimum is. Take any large "
        "constant out of fun, and any large offset out of x."
    ),
}
# The endings that float32 may have brought about, and what their message then adds.
LIMITED_BY_FLOATS = {
    Status.CONVERGED,
    Status.STALLED,
    Status.FLAT,
    Status.NO_VALID_VALUE,
    Status.UNBOUNDED,
    Status.UNCONFIRMED,
    Status.IMPRECISE,
}
IN_FLOAT32 = (
    'The floats were float32. For float64, call jax.config.update("jax_enable_x64", True), or '
    "write fun in NumPy and pass jit=False. Either way x0 must be a list or float64."
)
