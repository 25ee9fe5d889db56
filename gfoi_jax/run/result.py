"""What `minimize` returns."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.status import Status
from gfoi_jax.run.history import History
from gfoi_jax.run.trial_log import Trials


class _Answers(NamedTuple):
    x: PyTree
    fun: np.ndarray
    maxcv: np.ndarray


class Restarts(_Answers):
    """Each restart's answer, its value, its `maxcv` and its `status`, along the first axis."""

    # Released programs may unpack the tuple, or map over it beside a stored one, so `status` is in
    # neither the tuple nor the pytree. It is None in a result that an earlier release pickled.
    status: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, status={self.status!r})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Minima:
    """The distinct minima that restarts and rounds reached, best first, along the first axis.

    Attributes:
        x: The best point that was found at each minimum.
        fun: The value there.
        count: The number of searches that ended there.
        verified: Whether verification confirmed it. Any other is where a search converged.
    """

    x: PyTree
    fun: np.ndarray
    count: np.ndarray
    verified: np.ndarray

    def __len__(self) -> int:
        return len(self.fun)


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `minimize`, under SciPy's names.

    Attributes:
        x: The best point found. For a noisy objective, the point with the least estimated mean.
        fun: The value at `x`. For a noisy objective, the mean of fresh draws.
        nfev: The number of evaluations, over all restarts.
        nit: The number of steps, which all restarts take together.
        success: Whether the run ended as it should. `message` says what went wrong if not.
        status: Why the run ended.
        message: The same in words, with what to try.
        mean: The final mean of the restart that gave `x`.
        maxcv: The most by which `x` breaks a constraint: 0 if it is feasible.
        restarts: `restarts.x`, `restarts.fun` and `restarts.maxcv` hold every restart's answer, and
            `restarts.status` the number of its own `Status`.
        history: What happened at each step.
        trials: The evaluations of a Python objective, as arrays: `trials.x`, `trials.value`,
            `trials.constraints`, `trials.equalities`, `trials.residuals` and `trials.status`. It is
            None if the objective was compiled.
        fun_stderr: The standard error of `fun`. It is 0 without noise. It is +inf while a noisy run
            has not yet valued its answer, and `fun` is only its luckiest draw.
        minima: The distinct minima that were reached, best first: `minima.x`, `minima.fun`,
            `minima.count`, and whether each was `minima.verified`.
        residuals: If the objective returns residuals, those at `x`, as one vector. Otherwise None.
        covariance: With residuals, the covariance of the raveled `x`, scaled by their scatter.
        x_stderr: The standard errors, shaped like `x`. They are +inf for parameters that the data
            do not determine, and NaN if the run ended before the search came to rest. Like
            `covariance`, this is None with noise, with another family, or past 256 coordinates.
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
    fun_stderr: float = 0.0
    minima: Minima | None = None
    residuals: np.ndarray | None = None
    covariance: np.ndarray | None = None
    x_stderr: PyTree = None

    def __repr__(self) -> str:
        fields = {
            "message": self.message,
            "success": self.success,
            "status": self.status.name,
            "fun": f"{self.fun:.8g}" + f" ± {self.fun_stderr:.2g}" * bool(self.fun_stderr),
            "x": _in_brief(self.x),
            **({} if self.x_stderr is None else {"x_stderr": _in_brief(self.x_stderr)}),
            "nit": self.nit,
            "nfev": self.nfev,
        }
        return "\n".join(f"{name:>8}: {value}" for name, value in fields.items())


def _in_brief(tree: PyTree) -> str:
    with np.printoptions(precision=5, threshold=8, edgeitems=2):
        line = " ".join(str(jax.tree.map(lambda a: _Bare(np.asarray(a)), tree)).split())
    return line if len(line) <= 160 else f"{line[:156]} ..."


@dataclasses.dataclass
class _Bare:
    """Shows an array's numbers alone, also inside a container."""

    array: np.ndarray

    def __repr__(self) -> str:
        return str(self.array)
