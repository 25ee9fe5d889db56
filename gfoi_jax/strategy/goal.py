"""`Goal`: what a call asks for, as far as that decides when its searches end."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.phases import scale_estimation
from gfoi_jax.phases.state import Setup
from gfoi_jax.phases.termination import Criteria
from gfoi_jax.phases.tolerances import Tolerances
from gfoi_jax.step.state import State
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.trials.loss import Loss


class Goal(NamedTuple):
    """The reading of `target`, `num_steps`, `max_evals`, `xtol` and `ftol`.

    Attributes:
        target: The value that is good enough, or −inf.
        tolerances: None if neither was given, or if noise makes them meaningless.
        ends_by_budget: Whether only the budget ends a search that makes no progress. That holds
            for a family on a schedule if the user set a budget or a target, and with noise for
            every family but the default.
        has_rounds: Whether a search that has ended is followed by another round.
        has_budget: Whether a noisy search has a budget of the user's, which it is to use up.
        gives_up: Whether a search that crawls is ended. A budget or rounds let it go on.
        evals_each: The most evaluations for each restart, which is +inf with no `max_evals`.
        num_steps: The most steps, or +inf.
        loss: How residuals add up to the value.
    """

    target: Any
    tolerances: Tolerances | None
    ends_by_budget: bool
    has_rounds: bool
    has_budget: bool
    gives_up: bool
    evals_each: float
    num_steps: float
    equality_tol: float
    loss: Loss

    @classmethod
    def of(cls, stepper: Stepper, options: Mapping[str, Any]) -> Self:
        """From the arguments of a call. `solve` has no `max_evals`, and no rounds."""
        target, adapts = options["target"], stepper.family.adapts
        has_aim = options.get("max_evals") is not None or target is not None
        has_budget = options.get("max_evals") is not None or options["num_steps"] is not None
        only_averages = bool(stepper.noisy) and not is_adaptive_gaussian(stepper.family)
        if not stepper.noisy:
            has_rounds = has_aim and adapts and "max_evals" in options
        else:
            # Rounds must leave a share of `max_evals` to the regression, and their values must
            # compare, which values with different keys do not.
            has_rounds = options.get("max_evals") is not None
            has_rounds &= not (only_averages or stepper.shares_keys)
        xtol, ftol = (_checked_tolerance(name, options[name]) for name in ("xtol", "ftol"))
        has_tolerances = (xtol is not None or ftol is not None) and not stepper.noisy
        return cls(
            target=_checked_target(target),
            tolerances=Tolerances(xtol, ftol) if has_tolerances else None,
            ends_by_budget=only_averages or ((has_budget or has_aim) and not adapts),
            has_rounds=has_rounds,
            has_budget=has_budget and bool(stepper.noisy),
            gives_up=not (has_budget or has_rounds or stepper.noisy),
            evals_each=_limit(options, "max_evals") / _limit(options, "num_restarts", 1),
            num_steps=_limit(options, "num_steps"),
            equality_tol=float(options.get("equality_tol", 0)),
            loss=options.get("loss") or Loss(),
        )

    def setup(
        self,
        stepper: Stepper,
        like: State,
        key_impl: Any,
        is_constrained: bool,
        has_surrogate: bool,
    ) -> Setup:
        """The setup of a round that steps like this. `like` is a state, which may be abstract."""
        criteria = Criteria.of(
            stepper.variates(like).size,
            stepper.batch_size(like),
            num_neighbours=stepper.family.num_neighbours(like.params),
            adapts=stepper.family.adapts,
            is_constrained=is_constrained,
            has_rounds=self.has_rounds,
            ends_by_budget=self.ends_by_budget,
            gives_up=self.gives_up,
        )
        evals = min(self.evals_each, self.num_steps * stepper.batch_size(like))
        ends = self.tolerances, self.target, self.has_rounds
        probes = scale_estimation.is_affordable(stepper.variates(like).size, evals)
        setup = Setup(stepper, criteria, *ends, key_impl, has_surrogate, has_budget=self.has_budget)
        return setup._replace(probes_start=probes, equality_tol=self.equality_tol, loss=self.loss)


def _limit(options: Mapping[str, Any], name: str, default: float = math.inf) -> float:
    return default if options.get(name) is None else checks.integer(name, options[name], 1)


def _checked_target(target: Any) -> Any:
    if target is None:
        return -math.inf
    if checks.is_traced(target) and getattr(target, "shape", None) == ():
        return target
    if isinstance(target, str) or np.ndim(target) or not math.isfinite(target):
        raise ValueError(f"target={target!r} is not allowed: it must be a finite number.")
    return float(target)


def _checked_tolerance(name: str, value: Any) -> Any:
    """A tolerance of 0 asks for all the digits, as None does."""
    if value is None:
        return None
    if np.ndim(value := checks.positive(name, value, or_zero=True)):
        raise ValueError(f"{name}={value} is not allowed: it is relative, so it is one number.")
    return value if checks.is_traced(value) or value > 0 else None
