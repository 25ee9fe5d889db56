"""Pass a vector of objectives through the code that calls a single one.

An `Evaluation` already has room for a vector, its residuals, which workers and traces carry
without looking at it. So the objectives travel there, and the value only says if they are valid.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.step.returned import ReturnError, as_rows
from gfoi_jax.trials.evaluation import Evaluation

# An exact hypervolume takes time that grows exponentially with the number of objectives.
MAX_OBJECTIVES = 5


@dataclasses.dataclass(frozen=True)
class VectorObjective:
    """The user's `fun`, as a function that returns such an `Evaluation`."""

    fun: Callable[..., Any]
    vectorized: bool

    @property
    def __self__(self) -> Any:
        """As for a bound method, compiled programs are kept for as long as this object lives."""
        return getattr(self.fun, "__self__", self.fun)

    def __call__(self, x: PyTree, *args: Any) -> Evaluation:
        shape = jax.tree.leaves(x)[0].shape[:1] if self.vectorized else ()
        returned = self.fun(x, *args)
        whole = returned if isinstance(returned, Evaluation) else Evaluation(returned)
        if whole.residuals is not None:
            raise ReturnError(
                "fun returned an Evaluation with residuals, which pareto does not take. Return "
                "their sum of squares as one of the objectives."
            )
        values = _as_objectives(whole.value, shape)
        xp = library(values)
        validity = xp.where(xp.isfinite(values).all(axis=-1), 0.0, np.nan)
        # A call with no valid value may return a plain NaN.
        is_blank = xp is np and np.isnan(validity).all()
        if not (is_blank or 2 <= values.shape[-1] <= MAX_OBJECTIVES):
            advice = "For one, use minimize." if values.shape[-1] < 2 else "Merge some of them."
            raise ReturnError(
                f"fun returned {values.shape[-1]} objective(s), and pareto takes 2 to "
                f"{MAX_OBJECTIVES}. {advice}"
            )
        return whole._replace(value=validity, residuals=values)


def _as_objectives(returned: Any, shape: tuple[int, ...]) -> Any:
    parts = jax.tree.leaves(returned, lambda part: part is None or isinstance(part, Mapping))
    if returned is not None and any(part is None for part in parts):
        raise ReturnError("fun returned None as an objective. Return NaN where there is no value.")
    if any(isinstance(part, Mapping) for part in parts):
        raise ReturnError(
            "fun returned a dict, whose order need not be that of the front's columns. Return the "
            "objectives as a tuple or a vector."
        )
    return as_rows(returned, shape, "fun")
