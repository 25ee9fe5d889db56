"""What `minimize` and `solve` return."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gfoi_jax.core.arrays import Array
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.status import Status
from gfoi_jax.run.earlier.tuples import WasTuple


class History(NamedTuple):
    """What happened at each step. Every array is shaped restarts × records.

    A long run keeps every 2nd step, or every 4th and so on, and the last: at most 5,000 records.
    The fields that are not listed below are those of `Info`. A restart that sat out a step, as
    while another's answer was probed, has a `min_value` and `max_value` of +inf there.

    Attributes:
        step: The step's number, from 0.
        nfev: The evaluations up to the end of that step, over all restarts.
        mean: The mean after the step, with `record_mean`, and otherwise None.
    """

    step: np.ndarray
    nfev: np.ndarray
    min_value: np.ndarray
    max_value: np.ndarray
    gamma: np.ndarray
    scale: np.ndarray
    grad_norm: np.ndarray
    ess: np.ndarray
    num_invalid: np.ndarray
    mean: PyTree


class Trials(NamedTuple):
    """Evaluations, in the order in which they were asked for. Each array has a row for each.

    Attributes:
        x: The points, stacked along the first axis of every leaf.
        value: Their values. A failed trial has NaN.
        constraints: The numbers that must be ≤ 0. There are no columns if there are none.
        equalities: The numbers that must be 0, in the same way.
        residuals: Those of a fit, in the same way.
        status: "ok", "invalid" for NaN or +inf, "failed" for a call that gave no value, or "added"
            for an evaluation that was made elsewhere.
    """

    x: PyTree
    value: np.ndarray
    constraints: np.ndarray
    equalities: np.ndarray
    residuals: np.ndarray
    status: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution(WasTuple):
    """The outcome of `solve`: a pytree of arrays, with the meanings that they have in `Result`.

    Attributes:
        x: The best point found. For a noisy objective, the point with the least estimated mean.
        fun: The value at `x`. For a noisy objective, the mean of fresh draws.
        nfev: The number of evaluations.
        nit: The number of steps.
        status: The number of a `Status`. Compare it with one, or read it with `Status(int(...))`.
        success: Whether the search ended as it should.
        maxcv: The most by which `x` breaks a constraint: 0 if it is feasible.
        mean: The final mean of the search distribution.
        fun_stderr: The standard error of `fun`. It is 0 without noise.
        residuals: If `fun` returns residuals, those at `x`. Otherwise None.
        covariance: With residuals, the covariance of the raveled `x`.
        x_stderr: With residuals, the standard errors, shaped like `x`. They are +inf for parameters
            that the data do not determine.
    """

    x: PyTree
    fun: Array
    nfev: Array
    nit: Array
    status: Array
    success: Array
    maxcv: Array
    mean: PyTree
    fun_stderr: Array | float = 0.0
    residuals: Array | None = None
    covariance: Array | None = None
    x_stderr: PyTree = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Restarts(WasTuple):
    """Each restart's answer, its value, its `maxcv` and its `status`, along the first axis.

    `status` is None in a result that was pickled before restarts had one.
    """

    x: PyTree
    fun: np.ndarray
    maxcv: np.ndarray
    status: np.ndarray | None = None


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
