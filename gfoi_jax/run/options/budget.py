"""`Budget`: how many steps and evaluations a run may take."""

import dataclasses
import math
from typing import Self

from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.phases.axes import has_axes
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.strategy.noise import NUM_FINAL_DRAWS, num_valued_points

# The caps when the user sets neither `num_steps` nor `max_evals`. Evaluations are per restart.
DEFAULT_MAX_STEPS = 100_000
DEFAULT_MAX_EVALS = 10_000_000
# For a noisy run that nothing but the budget ends.
DEFAULT_NOISY_STEPS = 1_000

# An adaptive search's final draws take at most this share of a small budget.
_FINAL_SHARE = 1 / 12

# The state counts steps in int32.
MAX_STEPS = 2**31 - 2**16


@dataclasses.dataclass(frozen=True)
class Budget:
    """The limits of a run.

    Attributes:
        num_steps: The most steps.
        max_evals: The most evaluations that the steps may use.
        num_final_draws: Evaluations kept back for each answer of a noisy objective.
        total_evals: The most evaluations, with those draws.
        stated: The name of the option that the user set, or "" if these are the default caps.
    """

    num_steps: int
    max_evals: float
    num_final_draws: int
    total_evals: float
    stated: str

    @classmethod
    def of(
        cls,
        num_steps: int | None,
        max_evals: int | None,
        *,
        num_restarts: int,
        step_cost: int,
        stepper: Stepper,
    ) -> Self:
        """`step_cost` is the first step's evaluations in one restart."""
        steps, evals = MAX_STEPS, math.inf
        noisy, is_default = bool(stepper.noisy), is_adaptive_gaussian(stepper.family)
        if num_steps is not None:
            steps = min(num_steps, MAX_STEPS)
        if max_evals is not None:
            evals = max_evals
        elif num_steps is None:
            steps = DEFAULT_NOISY_STEPS if noisy and not is_default else DEFAULT_MAX_STEPS
            evals = max(DEFAULT_MAX_EVALS, 2 * step_cost) * num_restarts

        num_answers = noisy * num_valued_points(num_restarts)
        # A search with axes may have found its noise by itself, when it was too late to refuse.
        is_adaptive = has_axes(stepper.family)
        least = num_restarts * step_cost + num_answers * (not is_adaptive)
        if evals < least:
            raise ValueError(
                f"max_evals={max_evals} is less than the {least} evaluations of the shortest run: "
                f"one step of {step_cost} for each of {num_restarts} restart(s). Raise max_evals, "
                "or lower num_samples or num_restarts."
            )
        draws = 0
        if noisy:
            room = (evals - num_restarts * step_cost) / num_answers
            wanted = max(_FINAL_SHARE * evals / num_answers, 4) if is_adaptive else room
            draws = int(min(NUM_FINAL_DRAWS, room, wanted))
        stated = "max_evals" if max_evals else "num_steps" if num_steps else ""
        return cls(steps, evals - draws * num_answers, draws, evals, stated)

    def check_covers(self, nit: int, nfev: int) -> None:
        """Refuse to resume a run that has already spent more than the user now allows."""
        if self.stated and (nit > self.num_steps or nfev > self.total_evals):
            raise ValueError(
                f"The checkpoint is already at {nit:,} steps and {nfev:,} evaluations, past this "
                "call's num_steps or max_evals. Raise them, or pass another path."
            )

    def steps_left(self, nit: int, nfev: int, step_cost: int) -> int:
        """Whole steps that still fit, at `step_cost` evaluations over all restarts."""
        return max(0, int(min(self.num_steps - nit, (self.max_evals - nfev) / step_cost)))
