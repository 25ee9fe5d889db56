"""Levenberg and Marquardt's method, on slopes from differences.

Each pass has its centre at the end of the last step, so it both tests that step and gives the
slopes for the next. A mirror pass follows once the gains are small, and only such a pass can
confirm a minimum. A descent that may not move just measures the slopes at its start.
It works in NumPy and in JAX.
"""

import enum
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, absolute, library
from gfoi_jax.models.normal_equations import MAX_ERROR
from gfoi_jax.phases.gauss_newton.passes import Coordinates, Pass
from gfoi_jax.phases.gauss_newton.slopes import Quality, Slopes
from gfoi_jax.phases.gauss_newton.step import FIRST_DAMPING, DampedStep, damped_step
from gfoi_jax.phases.status import first_case
from gfoi_jax.phases.tolerances import Tolerances
from gfoi_jax.trials.loss import Loss

# The first steps are this share of the first scales, which stands above a solver's usual noise.
_SHARE_OF_SCALE = 1 / 8
# The damping falls by this factor after a step that gains nearly all that was predicted.
_RELIEF = 1 / 16
# One-sided slopes are too biased for a step that is to gain less than this share of the value.
_SMALL_GAIN = 2.0**-10
# The first step is put off by this share of the residuals, so that it cannot stay on a saddle.
_NUDGE = 1 / 8
# Without noise, slopes that confirm a minimum have at most this error. More is a sign of a kink.
_SMOOTH = 2.0**-9
# A confirmed descent still takes its last step if that is to gain this share of the slack.
_WORTH_A_PASS = 1 / 8
# The evolution takes over after this many passes, or this many setbacks. A slope that is useless,
# as at a jump, counts as several.
_MAX_PASSES, _MAX_SETBACKS, _USELESS = 96, 12, 4
# Error bars take at most this many passes.
_MAX_PASSES_IN_PLACE = 16


class Verdict(enum.IntEnum):
    """`MEASURED` and `CONFIRMED` leave central slopes, from which the error bars follow."""

    RUNNING, GIVEN_UP, MEASURED, CONFIRMED = range(4)


class Iteration(NamedTuple):
    """The state between two passes.

    Attributes:
        slopes: Those at the last centre that was accepted. A mirror pass makes them `is_central`.
        planned: The next pass. Only the coordinates that are `is_open` need their rows of it.
        may_move: Whether the centre is to move at all.
        has_moved: Whether it has left the start.
        was_rejected: Whether the last pass had a higher centre.
        is_last: Whether the minimum is confirmed, and the next pass only takes the last step.
        gain: What the step to the next pass should gain, with the `stiffness` of that step.
        slack: A step may raise the value by this much. Once the centre has moved, it is the
            value's rounding and noise.
        num_setbacks: The passes near the end that should have confirmed a minimum, and did not.
    """

    slopes: Slopes
    planned: Pass
    is_open: Array
    is_central: Array
    may_move: Array
    has_moved: Array
    was_rejected: Array
    is_last: Array
    damping: Array
    gain: Array
    stiffness: Array
    slack: Array
    num_passes: Array
    num_setbacks: Array
    verdict: Array

    @classmethod
    def begin(cls, x: Array, outputs: Array, may_move: Array, coordinates: Coordinates) -> Self:
        """`outputs` are those at `x`. A descent that may move evaluates them for itself."""
        xp, eps = library(x, outputs), float(jnp.finfo(x.dtype).eps)
        steps = _SHARE_OF_SCALE * coordinates.first
        steps = xp.where(may_move, steps, xp.minimum(eps ** (1 / 3) * coordinates.extent(x), steps))
        slopes = Slopes.unknown(x, outputs)
        false, zero, count = (xp.zeros((), dtype) for dtype in (bool, x.dtype, np.int32))
        return cls(
            slopes=slopes,
            planned=slopes.planned(x, coordinates.allowed(x, steps), false, coordinates),
            is_open=coordinates.is_free,
            is_central=false,
            may_move=false | may_move,
            has_moved=false,
            was_rejected=false,
            is_last=false,
            damping=zero + FIRST_DAMPING,
            gain=zero,
            stiffness=zero,
            slack=zero,
            num_passes=count,
            num_setbacks=count,
            verdict=count + np.int32(Verdict.RUNNING),
        )

    def after_pass(
        self,
        table: Array,
        count: int,
        coordinates: Coordinates,
        loss: Loss,
        tolerances: Tolerances | None,
    ) -> "Iteration":
        """`table` has the outputs of the planned pass, with `count` residuals in each row."""
        xp, taken, is_first = library(table, self), self.planned, self.num_passes == 0
        achieved = xp.where(is_first, np.inf, self.slopes.outputs[0]) - table[0, 0] + self.slack
        is_trial = self.may_move & ~taken.is_mirror
        is_accepted = is_trial & (achieved >= 0) & ~self.is_last
        is_rejected = is_trial & ~is_accepted
        has_moved = self.has_moved | (is_accepted & ~is_first)
        x = xp.where(is_accepted, taken.centre, self.slopes.centre)
        outputs = xp.where(is_accepted, table[0], self.slopes.outputs)

        value, weights = outputs[0], np.ones(count, table.dtype)
        if loss.name != "linear":
            weights = xp.where(self.may_move, xp.sqrt(loss.weights(outputs[1 : 1 + count])), 1)
        slopes, quality = self.slopes._replace(centre=x, outputs=outputs).including(
            taken, table, self.is_open & ~is_rejected, weights, self.may_move, coordinates
        )
        slack = quality.blur * (quality.blur + 2 * xp.sqrt(quality.squares / count))
        slack += 2 * float(jnp.finfo(table.dtype).eps) * value

        is_poor = is_trial & ~(achieved >= self.gain / 4)
        # The fields of `self` are of the step just taken, and `step` below is the next one.
        was_close = self.gain <= _SMALL_GAIN * value + 4 * slack
        # Near the end a poor step is the fault of one-sided slopes, which no damping would mend.
        tests_damping = is_trial & (self.gain > 0) & ~(is_poor & was_close & ~self.is_central)
        tests_damping &= ~self.is_last
        damping = xp.where(tests_damping, self._damping_after(achieved), self.damping)
        # A step that is too short to show a gain needs no damping.
        damping = xp.where(taken.is_mirror & (self.gain <= 4 * slack), 0, damping)
        step = damped_step(slopes, quality, damping, coordinates)

        # With large residuals the model overstates the gain, so the test eases with each setback.
        is_small = step.gain <= slack * (1 + self.num_setbacks.astype(slack.dtype) / 2)
        if tolerances is not None:
            points = x, absolute(step.move), coordinates.first
            is_small |= tolerances.allow((value, step.gain, value), points)
        is_smooth = _is_smooth(slopes, quality, coordinates)
        is_sound = is_smooth & _is_at_bottom(slopes, quality, step, slack, coordinates)
        is_confirmed = taken.is_mirror & has_moved & is_small & is_sound & step.is_determined
        is_confirmed &= loss.name != "l1"

        is_central = taken.is_mirror | (self.is_central & is_rejected)
        has_stayed = (self.gain == 0) & ~is_first
        is_in_doubt = was_close & (is_poor | self.is_central | has_stayed)
        is_in_doubt |= is_rejected & self.was_rejected
        is_mirror = ~is_central & (~self.may_move | is_in_doubt | (has_moved & is_small))
        # If a step from poor slopes has failed, they are measured again in place.
        is_repeat = ~is_mirror & (~self.may_move | (is_rejected & ~quality.is_good.all()))
        nudges = _nudges(slopes, quality, step, coordinates) / (1 + damping)
        end = coordinates.clipped(x + step.move + xp.where(has_moved, 0, nudges))
        # The last pass needs no slopes, so all its rows lie about the end of the step.
        steps = xp.where(is_confirmed, quality.steps / 64, quality.steps)
        planned = slopes.planned(
            xp.where(is_mirror | is_repeat, x, end), steps, is_mirror, coordinates
        )

        is_useless = (coordinates.is_free & ~(slopes.errors < 2 * MAX_ERROR)).any()
        is_setback = taken.is_mirror & (is_small | (step.gain <= 16 * slack) | ~is_smooth)
        is_setback |= is_rejected & was_close & self.is_central
        new = self._replace(
            slopes=slopes,
            planned=planned,
            is_open=self.is_open & (self.may_move | ~taken.is_mirror | ~quality.is_good),
            is_central=is_central,
            has_moved=has_moved,
            was_rejected=is_rejected,
            is_last=is_confirmed,
            damping=damping,
            gain=xp.where(is_repeat, 0, step.gain),
            stiffness=step.stiffness,
            slack=slack + xp.where(has_moved, 0, _NUDGE * value),
            num_passes=self.num_passes + 1,
            num_setbacks=self.num_setbacks + is_setback * xp.where(is_useless, _USELESS, 1),
        )
        return new._replace(verdict=new._verdict(was_last=self.is_last))

    def _damping_after(self, achieved: Array) -> Array:
        """The ratio test. A stiffness more of damping halves the step in its weakest direction."""
        xp = library(self, achieved)
        lower = self.damping * xp.where(achieved > 3 / 4 * self.gain, _RELIEF, 1 / 2)
        higher = self.damping + self.stiffness * xp.where(achieved >= 0, 1, 2)
        return xp.where(achieved >= self.gain / 4, lower, higher)

    def _verdict(self, was_last: Array) -> Array:
        is_measured = ~self.is_open.any() | (self.num_passes >= _MAX_PASSES_IN_PLACE)
        is_over = (self.num_passes >= _MAX_PASSES) | (self.num_setbacks >= _MAX_SETBACKS)
        is_over |= ~(self.slopes.outputs[0] < np.inf)
        is_spent = self.gain <= _WORTH_A_PASS * self.slack
        cases = [
            (~self.may_move & is_measured, Verdict.MEASURED),
            (was_last | (self.is_last & is_spent), Verdict.CONFIRMED),
            (self.may_move & is_over & ~self.is_last, Verdict.GIVEN_UP),
        ]
        return first_case(cases, Verdict.RUNNING)


def _is_smooth(slopes: Slopes, quality: Quality, coordinates: Coordinates) -> Array:
    """After a mirror pass, whether the slopes have no error but what rounding and noise explain."""
    limits = quality.is_good * _SMOOTH + 8 * slopes.noise / quality.sizes
    is_exact = slopes.errors <= library(limits).minimum(limits, MAX_ERROR)
    return (~coordinates.is_free | is_exact).all() & slopes.is_noise_fresh


def _is_at_bottom(
    slopes: Slopes, quality: Quality, step: DampedStep, slack: Array, coordinates: Coordinates
) -> Array:
    """After a mirror pass, whether a small gain of the linear model means that little is left."""
    # The model leaves out a curvature, which counts on a saddle, and where a robust loss is kinked.
    is_bowl = quality.rises + 4 * slack >= quality.sizes**2 / 4
    # On the way to a minimum at infinity the gains vanish, but the steps outrun their slopes.
    is_short = (
        absolute(step.move) * library(slopes).sqrt(slopes.errors) <= absolute(slopes.steps) / 4
    )
    return (~coordinates.is_free | (is_bowl & is_short)).all()


def _nudges(slopes: Slopes, quality: Quality, step: DampedStep, coordinates: Coordinates) -> Array:
    """Small moves that share no symmetry with any model. From near a saddle the steps lead away."""
    xp, size = library(slopes, quality), len(slopes.centre)
    change = _NUDGE * xp.sqrt(xp.maximum(quality.squares - step.gain, 0) / size)
    lengths = xp.fmin(
        change / quality.sizes * absolute(slopes.steps), _SHARE_OF_SCALE * coordinates.first
    )
    waves = np.sin(2.0 * np.arange(1, size + 1) ** 2)
    directions = ((np.sign(waves) + waves) / 2).astype(lengths.dtype)
    return xp.where(step.is_held, 0, lengths * directions)
