"""What a call asks for, as far as that decides when its searches end."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.step.stepper import Stepper


class Goal(NamedTuple):
    """The reading of `target`, `num_steps` and `max_evals`.

    Attributes:
        target: The value that is good enough, or −inf.
        persists: Whether only the budget ends a search that makes no progress.
        relaunches: Whether a search that has ended is followed by another round.
        noisy: Whether no single value can be trusted.
    """

    target: Any
    persists: bool
    relaunches: bool
    noisy: bool

    @classmethod
    def of(cls, stepper: Stepper, target: Any, num_steps: Any, max_evals: Any = None) -> Self:
        has_aim, adapts = max_evals is not None or target is not None, stepper.family.adapts
        persists = stepper.noisy or (not adapts and (has_aim or num_steps is not None))
        return cls(_checked(target), persists, has_aim and adapts, stepper.noisy)


def _checked(target: Any) -> Any:
    if target is None:
        return -math.inf
    if checks.is_traced(target) and getattr(target, "shape", None) == ():
        return target
    if isinstance(target, str) or np.ndim(target) or not math.isfinite(target):
        raise ValueError(f"target={target!r} is not allowed: it must be a finite number.")
    return float(target)
