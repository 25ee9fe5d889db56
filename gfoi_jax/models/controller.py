"""The surrogate controller, which decides how much the surrogate may do in each step.

Before a step the surrogate is fitted, and the controller gives `Guidance`. After the step the
surrogate is scored by Kendall's τ on that step's candidates, which it had not seen.

- With a good τ, the next step begins with surrogate generations: steps of the search that evaluate
  the surrogate and not the objective, as in saACM-ES (Loshchilov, Schoenauer and Sebag, 2012).
- With a fair τ, the covariance moves towards the inverse Hessian, and the surrogate's minimum
  within a trust region is injected as one of the candidates.
- With a poor τ the controller backs off: the surrogate does nothing, and is fitted less often.

The trust radius follows the ratio test. The surrogate predicts only ranks, so a candidate that
gains counts as a good step, and any other as a failed one. A candidate *wins* if it is the best
point so far, and the mean then jumps to it.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import Array, dot, library
from gfoi_jax.families.adapted import Adapted
from gfoi_jax.models import lattice, ratio_test
from gfoi_jax.models.surrogate import Surrogate
from gfoi_jax.space.box import Space
from gfoi_jax.trials.archive import Newest
from gfoi_jax.trials.evaluation import Evaluations

# The most surrogate generations before a step. Each takes as long as a step of a cheap objective.
MAX_GENERATIONS = 3
# The least τ that is good, and the least that is fair. At most `_NUM_SCORED` candidates are scored.
_GOOD, _FAIR, _NUM_SCORED = 0.7, 0.3, 32
# A small batch can be ranked well by luck. So τ counts only while its running mean, which has this
# rate, is at least this high.
_MEAN_RATE, _MIN_MEAN = 0.1, 0.15
# When the controller has backed off fully, the surrogate is fitted once in this many steps.
_MAX_INTERVAL = 8
# The surrogate serves a local run for this many steps, or d² if that is more. Later, its small
# gains along a ridge would keep the run from stalling, and so from being verified.
_MAX_STEPS = 1_000
# The trust radius is counted in units of √d standard deviations.
_FIRST_RADIUS, _MIN_RADIUS, _MAX_RADIUS = 2.0, 0.6, 200.0
# Reshaping takes no coordinate past this many first widths, or a flat one would grow for ever.
_MAX_WIDTH = 4.0


class Guidance(NamedTuple):
    """The controller's output for one step.

    Attributes:
        centre: With `factor`, the distribution from which the step goes on.
        num_generations: The surrogate generations to take before the step.
        injects: Whether the raveled point `candidate` is to be evaluated in the step.
        distance: The candidate's distance from the best point, in the units of the trust radius.
        least: The least value in the archive's newest points, which the candidate has to beat.
    """

    surrogate: Surrogate
    centre: Array
    factor: Array
    num_generations: Array
    injects: Array
    candidate: Array
    distance: Array
    least: Array


class Controller(NamedTuple):
    """The controller's state.

    Attributes:
        correlation: The last τ, or 0 if `mean_correlation` is too low for it to count.
        mean_correlation: The running mean of τ, which starts at 1.
        generations: The surrogate generations for the next step, before rounding down.
        trust_radius: How far an injected candidate may lie from the best point.
        has_won: Whether the last injected candidate was the best point so far. The next step
            then moves the mean there.
        backoff: The steps since there was last a fair τ or a candidate that won.
    """

    correlation: Array
    mean_correlation: Array
    generations: Array
    trust_radius: Array
    has_won: Array
    backoff: Array

    @classmethod
    def start(cls, like: Array) -> Self:
        """`like` is a value of the loss, which gives the library and the dtype."""
        zero, count = library(like).zeros_like(like), library(like).zeros((), np.int32)
        return cls(zero, zero + 1, zero, zero + _FIRST_RADIUS, count > 0, count)

    def is_due(self, newest: Newest, count: Array) -> Array:
        """Whether to fit the surrogate at step `count` of a local run.

        While the controller backs off, the gaps between fits double up to `_MAX_INTERVAL`.
        """
        backoff, size = self.backoff, newest.points.shape[1]
        is_turn = (backoff <= 2) | (backoff == 4) | (backoff % _MAX_INTERVAL == 0)
        return is_turn & (count < max(_MAX_STEPS, size**2)) & (newest.count >= size + 2)

    def guide(self, newest: Newest, params: Adapted) -> Guidance:
        """Fit the surrogate, and say what it may do in this step."""
        space, xp, least = params.space, library(self.trust_radius, params.centre), newest.least
        # Past a bound the search's vectors are mirror images. Bring the distribution back inside.
        centre, signs = space.upright(params.centre)
        factor = params.factor.array * signs
        surrogate = Surrogate.fit(newest, space, factor)
        generations = (surrogate.is_sound * self.generations).astype(np.int32)
        if newest.is_constrained:
            # The least value is then not the aim, so there are only surrogate generations.
            return Guidance(
                surrogate,
                params.centre,
                params.factor.array,
                generations,
                injects=xp.zeros((), bool),
                candidate=centre,
                distance=self.trust_radius,
                least=least,
            )

        eigen, unit = surrogate.decomposed(), math.sqrt(len(centre))
        step = eigen.least_within(unit * self.trust_radius)
        minimum = surrogate.vector_at(step).astype(centre.dtype)
        if space.layout.is_integer.any():
            # Round the integers, and move the other coordinates as the Hessian says they should.
            root = eigen.vectors / xp.sqrt(eigen.shifted(unit * self.trust_radius))[:, None]
            minimum = lattice.rounded(minimum, dot(root, surrogate.basis), space.layout)
        candidate = space.lowered(minimum)
        injects = surrogate.is_sound & (self.backoff == 0) & xp.isfinite(candidate).all()

        reshaped = surrogate.reshaped(factor, eigen)
        room = xp.maximum(_MAX_WIDTH * params.first_stds, xp.abs(factor).max(axis=0))
        is_fair = surrogate.is_sound & (self.correlation >= _FAIR)
        factor = xp.where(is_fair & (xp.abs(reshaped) <= room).all(), reshaped, factor)
        # The surrogate's origin is the best of the newest points.
        centre = xp.where(self.has_won, surrogate.origin.astype(centre.dtype), centre)
        distance = xp.sqrt((step * step).sum()) / unit
        return Guidance(surrogate, centre, factor, generations, injects, candidate, distance, least)

    def scored(
        self,
        guidance: Guidance,
        space: Space,
        evaluations: Evaluations,
        is_injected: Array,
        size: Array,
    ) -> "Controller":
        """The state after a guided step, whose first `size` rows are in use. `is_injected` marks
        the rows that the surrogate chose."""
        table, x = evaluations.banded_table(), space.layout.ravel(evaluations.x)[:_NUM_SCORED]
        xp, is_used = library(self.trust_radius, table), np.arange(len(table)) < size
        predicted, is_drawn = guidance.surrogate.predict(space.lifted(x)), is_used & ~is_injected
        correlation = _kendall_tau(predicted, table[:_NUM_SCORED], is_drawn[:_NUM_SCORED])
        mean = self.mean_correlation + _MEAN_RATE * (correlation - self.mean_correlation)
        is_proven = mean >= _MIN_MEAN
        correlation = xp.where(is_proven, correlation, 0)

        values = xp.where(is_used & (table[:, 0] < np.inf), table[:, 0], np.inf)
        value = xp.where(is_injected, values, np.inf).min()
        gains = (value < guidance.least) & (value > -np.inf)
        has_won = is_proven & gains & (value == values.min())
        radius = ratio_test.next_radius(self.trust_radius, guidance.distance, gains)
        radius = xp.clip(radius, _MIN_RADIUS, _MAX_RADIUS)
        # The generations go from 0 to their maximum in three good steps, and fall off faster.
        more = xp.minimum(1.5 * self.generations + 1, MAX_GENERATIONS)
        return Controller(
            correlation=correlation,
            mean_correlation=mean,
            generations=xp.where(correlation >= _GOOD, more, self.generations / 3),
            trust_radius=xp.where(is_injected.any(), radius, self.trust_radius).astype(mean.dtype),
            has_won=has_won,
            backoff=xp.where((correlation >= _FAIR) | has_won, 0, self.backoff + 1),
        )

    def skipped(self) -> "Controller":
        """The state after a step for which the surrogate was not fitted."""
        return self._replace(backoff=self.backoff + (self.backoff > 0))


def _kendall_tau(predicted: Array, real: Array, is_used: Array) -> Array:
    """The least τ over the value and the constraints that some point breaks, or is predicted to.

    A tie counts for nothing, so a plateau earns no trust. An output that is not valid ranks last.
    """
    xp = library(predicted, real)
    real = xp.where(real < np.inf, real, np.inf)
    pairs = (real[:, None] < real) & (is_used[:, None] & is_used)[..., None]
    score = (pairs & (predicted[:, None] < predicted)).sum(axis=(0, 1))
    score -= (pairs & (predicted[:, None] > predicted)).sum(axis=(0, 1))
    count = is_used.sum()
    is_broken = (is_used[:, None] & ((real > 0) | (predicted > 0))).any(axis=0)
    matters = is_broken | (np.arange(len(score)) == 0)
    num_pairs = xp.maximum(count * (count - 1) // 2, 1)
    return xp.where(matters, score / num_pairs, 1).min().astype(real.dtype)
