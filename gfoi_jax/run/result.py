"""What `minimize` returns."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.status import Status
from gfoi_jax.run.history import History
from gfoi_jax.run.trial_log import Trials


class Restarts(NamedTuple):
    """Each restart's answer, its value and its `maxcv`, along the first axis."""

    x: PyTree
    fun: np.ndarray
    maxcv: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `minimize`, under SciPy's names.

    Attributes:
        x: The best point found. For a noisy objective, the search's final centre.
        fun: The value at `x`. For a noisy objective, the mean of fresh draws.
        nfev: The number of evaluations, over all restarts.
        nit: The number of steps, which all restarts take together.
        success: Whether the run ended as it should. `message` says what went wrong if not.
        status: Why the run ended.
        message: The same in words, with what to try.
        mean: The final mean of the restart that gave `x`.
        maxcv: The most by which `x` breaks a constraint: 0 if it is feasible.
        restarts: `restarts.x` and `restarts.fun` hold every restart's answer.
        history: What happened at each step.
        trials: The evaluations of a Python objective, as arrays: `trials.x`, `trials.value`,
            `trials.constraints`, `trials.equalities` and `trials.status`. It is None if the
            objective was compiled.
    """

    x: PyTree
    fun: float
    nfev: int
    nit: int
    success: bool
    status: Status
    message: str
    mean: PyTree
    maxcv: float
    restarts: Restarts
    history: History
    trials: Trials | None = None

    def __repr__(self) -> str:
        with np.printoptions(precision=5, threshold=8, edgeitems=2):
            x = " ".join(str(jax.tree.map(lambda a: _Bare(np.asarray(a)), self.x)).split())
        fields = {
            "message": self.message,
            "success": self.success,
            "status": self.status.name,
            "fun": f"{self.fun:.8g}",
            "x": x if len(x) <= 160 else f"{x[:156]} ...",
            "nit": self.nit,
            "nfev": self.nfev,
        }
        return "\n".join(f"{name:>8}: {value}" for name, value in fields.items())


@dataclasses.dataclass
class _Bare:
    """Shows an array's numbers alone, also inside a container."""

    array: np.ndarray

    def __repr__(self) -> str:
        return str(self.array)
