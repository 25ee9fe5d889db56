"""Probe the loss along each axis through a centre. Scale estimation and verification both do this.

The probes come in passes. A pass gives one more pair of probes to every axis that is not settled,
at the step that `bracketing` chooses. The rows of a pass are laid out like this:

    the centre and its copies (first pass only) | a pair for each axis | spare rows

The spare rows that fill a pass's last batch are scattered about the centre. It works in NumPy and
in JAX.
"""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import arrays, control, hashing
from gfoi_jax.core.arrays import Array, Flag, library
from gfoi_jax.core.outliers import mean_and_deviation
from gfoi_jax.core.pytree import Node, static
from gfoi_jax.phases import bracketing
from gfoi_jax.phases.axes import Axes, leaf_means
from gfoi_jax.phases.bracketing import Findings, Pairs
from gfoi_jax.trials.evaluation import Evaluations

# The table of steps has a column for each pass, and a trace needs its size in advance.
_MAX_PASSES = 12
# Past this many coordinates, only evenly spaced ones are probed. Each stands for its neighbours.
MAX_AXES = 4_096
# The centre and its copies, which show how much the values differ for no reason. At a start, the
# copies from `_NUM_EXACT` on are a hair off. If no axis is probed, one copy looks for noise.
_NUM_CENTRES, _NUM_EXACT = 4, 3
# With a shared key, exact copies would show no noise. They then lie this share of the prior apart.
_KEYED_JITTER = 1 / 32
# The row of an axis that has no pair in a pass. Neither it nor the next row exists.
_NO_ROW = -2


class AxisProbes(Node):
    """The state of the probing between two batches. Vectors have an entry for each coordinate.

    Attributes:
        prior: The step from which each coordinate's log steps are counted.
        usual: The mean of `prior` over the coordinate's leaf.
        finest: The least step that is worth taking.
        extent: The greater of a coordinate's size and its first scale.
        is_zero: Whether the coordinate is a plain real at 0, which has no last digit.
        is_integer: Whether it is an integer. At an answer, only its two neighbours are probed.
        value: The loss at the centre. If the centre's `violation` is above 0, the probes measure
            the violation in place of the loss.
        noise: The most by which the copies differ from the centre. With a noisy objective it is
            their standard deviation, and `value` is their mean.
        num_draws: The number of independent draws behind `value`.
        pairs: The pairs so far. Column `passes` holds those of the present pass.
        passes: The number of finished passes.
        is_answer: Whether the centre is an answer to be verified, as opposed to a start.
        is_noisy: Whether the objective is known to be noisy, and `shares_keys` if it takes a key.
    """

    centre: Array
    lower: Array
    upper: Array
    prior: Array
    usual: Array
    finest: Array
    extent: Array
    is_zero: Array
    is_integer: Array
    value: Array
    violation: Array
    noise: Array
    num_draws: Array
    pairs: Pairs
    passes: Array
    findings: Findings
    is_done: Flag
    is_answer: Array
    is_noisy: bool = static(default=False)
    shares_keys: bool = static(default=False)

    @classmethod
    def begin(
        cls,
        axes: Axes,
        centre: Array,
        *,
        prior: Array,
        finest: Array,
        extent: Array,
        is_probed: Array,
        is_answer: bool,
        dtype: np.dtype,
    ) -> Self:
        """Plan the first pass for the coordinates in `is_probed`. `dtype` is that of the loss."""
        xp = library(centre, prior, is_probed)
        zero, count, false = (xp.zeros((), kind) for kind in (dtype, np.int32, bool))
        # At an answer the first steps are the finest, which show what rounding does to the value.
        first = xp.log2(finest / prior) if is_answer else xp.zeros_like(prior)
        first = _probed(xp.where(is_probed, first, np.nan)).astype(dtype)
        table = xp.where(np.arange(_MAX_PASSES) == 0, first[:, None], np.nan).astype(dtype)
        is_zero = (centre == 0) & (axes.granularity(centre) == 0)
        usual = axes.each(leaf_means, prior)
        return cls(
            centre=centre,
            lower=axes.limits[0],
            upper=axes.limits[1],
            prior=prior,
            usual=usual,
            finest=finest,
            extent=extent,
            is_zero=is_zero,
            is_integer=xp.asarray(axes.is_integer),
            value=zero,
            violation=zero,
            noise=zero,
            num_draws=zero + 1,
            pairs=Pairs(table, xp.zeros_like(table), xp.zeros_like(table)),
            passes=count,
            findings=Findings(xp.zeros_like(first), zero, zero, false, false, zero),
            is_done=false,
            is_answer=false | is_answer,
        )

    @property
    def scales(self) -> Array:
        """The scale that has been found for each coordinate so far."""
        return self._steps(self.findings.log_steps)

    def steps_for(self, rise: Array) -> Array:
        """At an answer, about the steps that raise the loss by this much, or the scales if more."""
        xp, findings = library(self.findings, rise), self.findings
        log_ratio = xp.log2(xp.maximum(rise / (bracketing.ABOVE_TOLERANCE * findings.tolerance), 1))
        return self._steps(findings.log_steps + log_ratio / xp.where(findings.is_kinked, 1, 2))

    @property
    def num_rows(self) -> Array:
        """The number of points in this pass."""
        return self._layout()[1]

    @property
    def max_rows(self) -> int:
        return _NUM_CENTRES + 2 * len(self.pairs.log_steps)

    @property
    def num_copies(self) -> Array:
        """The number of rows at the head of this pass that hold exactly the centre."""
        xp = library(self.passes)
        return xp.minimum(self._num_centres, xp.where(self.is_answer, _NUM_CENTRES, _NUM_EXACT))

    def rises_within(self, step: float) -> Array:
        """For each coordinate, whether a step no longer than this has made the loss worse."""
        xp, (log_steps, one, other) = library(self.pairs), self.pairs
        is_short = log_steps <= _probed(xp.log2(step / self.prior))[:, None]
        rises = xp.maximum(one, other) > self.findings.tolerance
        return self._to_all((is_short & rises).any(axis=1))

    @property
    def is_level(self) -> Array:
        """For each coordinate, whether every pair has left the loss level on one side."""
        xp, (_, one, other) = library(self.pairs), self.pairs
        return self._to_all(xp.minimum(one, other).max(axis=1) <= self.findings.tolerance)

    def vectors(self, rows: Array, seed: Array) -> Array:
        """These rows of this pass. `seed` is a random word for the rows that are scattered."""
        xp, size = library(self.centre, self.passes, rows, seed), len(self.centre)
        rows, (first, total) = rows[:, None], self._layout()
        first = xp.where(np.arange(size) % _stride(self.centre), _NO_ROW, self._to_all(first))
        steps = self._steps(self._planned)
        is_two_sided = self._to_all(self._planned <= self._step_limits().two_sided)
        is_two_sided |= self.is_integer & self.is_answer
        has_room_above = self.upper - self.centre >= self.centre - self.lower
        one = xp.where(is_two_sided | has_room_above, steps, -steps)
        other = xp.where(is_two_sided, -steps, one / 2)
        moves = xp.where(rows == first, one, xp.where(rows == first + 1, other, 0))

        scatter = hashing.scatter(seed + self.passes.astype(np.uint32), rows, size)
        # An answer may lie on the edge of a jump, where even the next float would look like noise.
        # So its copies are exact.
        jitter = xp.where(self.is_integer | self.is_answer, 0, self.finest)
        jitter = xp.where(self.is_zero, xp.minimum(jitter, _tiny_step(jitter)), jitter)
        first_near = 1 if self.shares_keys else _NUM_EXACT
        jitter = _KEYED_JITTER * self.prior if self.shares_keys else jitter
        moves = xp.where((rows >= first_near) & (rows < self._num_centres), jitter * scatter, moves)
        moves = xp.where(rows >= total, xp.minimum(self.prior, self.scales) * scatter, moves)
        return xp.clip(self.centre + moves.astype(self.centre.dtype), self.lower, self.upper)

    def after_pass(self, evaluations: Evaluations) -> "AxisProbes":
        values, violations = evaluations.screened()
        xp = library(self.passes, values)
        known = self.value, self.violation, self.noise, self.num_draws
        found = self._of_centre(values, violations)
        value, violation, noise, num_draws = arrays.where(self.passes == 0, found, known)
        # An answer was feasible when it was found, although another program may round it otherwise.
        violation = xp.where(self.is_answer, 0, violation)
        # A probe that leaves the feasible set has hit a wall. But the finest steps at an answer
        # only measure rounding, which they can do on either side of a constraint.
        counts = (violations == 0) | (self.is_answer & (self.passes == 0))
        changes = xp.where(counts, values - value, np.inf)
        changes = xp.where(violation > 0, violations - violation, changes)
        changes = xp.where(changes < np.inf, changes, np.inf)
        is_copy = (np.arange(len(values)) < self._num_centres) & (changes < np.inf)
        if not self.is_noisy:
            noise = xp.maximum(noise, xp.where(is_copy, xp.abs(changes), 0).max())
        first, _ = self._layout()
        is_in_pass = (first >= 0)[:, None] & self._column

        def noted(table: Array, rows: Array) -> Array:
            return xp.where(is_in_pass, changes[xp.clip(rows, 0, len(changes) - 1), None], table)

        log_steps, one, other = self.pairs
        pairs = Pairs(log_steps, noted(one, first), noted(other, first + 1))
        new = self._replace(
            value=value, violation=violation, noise=noise, num_draws=num_draws, pairs=pairs
        )
        new = control.cast_like(new, self)
        has_pairs = (first >= 0).any() & xp.isfinite(value)
        return arrays.where_needed(has_pairs, new._next_pass, new._replace(is_done=~has_pairs))

    def _of_centre(self, values: Array, violations: Array) -> tuple[Array, ...]:
        """The centre's value, violation, noise and number of draws, from the first pass."""
        if not self.is_noisy:
            return values[0], violations[0], self.noise, self.num_draws
        xp = library(values)
        is_drawn = (np.arange(len(values)) < self._num_centres) & (values < np.inf)
        value, deviation = mean_and_deviation(values, is_drawn)
        violation, scatter = mean_and_deviation(violations, is_drawn)
        count = self.num_draws if self.shares_keys else xp.maximum(is_drawn.sum(), 1)
        return value, violation, xp.where(violation > 0, scatter, deviation), count

    def _next_pass(self) -> "AxisProbes":
        xp, pairs = library(self.pairs), self.pairs
        magnitude = xp.abs(xp.where(self.violation > 0, self.violation, self.value))
        centre = bracketing.ProbeCentre(
            magnitude,
            self.noise,
            _probed(self.is_zero),
            _stride(self.centre),
            self.is_answer,
            _probed(xp.log2(self.usual / self.prior)) if self.is_noisy else None,
        )
        # At an answer, an integer's neighbours say nothing about rounding, kinks or the scale.
        is_hidden, blanks = _probed(self.is_integer & self.is_answer)[:, None], (np.nan, 0, 0)
        pairs = Pairs(*(xp.where(is_hidden, *both) for both in zip(blanks, pairs, strict=True)))
        findings, following = bracketing.read(pairs, self._step_limits(), centre)
        new = self._replace(passes=self.passes + 1, findings=findings)
        log_steps = xp.where(new._column, following[:, None], self.pairs.log_steps)
        is_done = xp.isnan(following).all() | (new.passes == _MAX_PASSES)
        return new._replace(pairs=self.pairs._replace(log_steps=log_steps), is_done=is_done)

    def _step_limits(self) -> bracketing.StepLimits:
        xp, above, below = library(self.centre), self.upper - self.centre, self.centre - self.lower
        most = xp.minimum(xp.maximum(above, below), jnp.finfo(above.dtype).max / 1024)
        least = xp.where(self.is_zero, _tiny_step(above) ** 2, self.finest)

        def log_steps(steps: Array) -> Array:
            # The ratio is exact under a change of units, but it can leave the floats' range.
            logs = xp.log2(steps / self.prior)
            logs = xp.where(xp.isfinite(logs), logs, xp.log2(steps) - xp.log2(self.prior))
            return _probed(logs).astype(self.value.dtype)

        steps = least, xp.minimum(above, below), most, xp.ones_like(most), self.extent
        return bracketing.StepLimits(*map(log_steps, steps))

    def _layout(self) -> tuple[Array, Array]:
        """The row of each axis's first probe in this pass, and the row at which the pairs end."""
        xp = library(self.pairs)
        is_due = ~xp.isnan(self._planned)
        ends = self._num_centres + 2 * xp.cumsum(is_due, dtype=np.int32)
        return xp.where(is_due, ends - 2, _NO_ROW), ends[-1]

    def _steps(self, log_steps: Array) -> Array:
        """Each coordinate's step. The power is applied in two halves, which cannot overflow."""
        root = library(log_steps).exp2(self._to_all(log_steps) / 2).astype(self.prior.dtype)
        return self.prior * root * root

    def _to_all(self, probed: Array) -> Array:
        """Undo `_probed`, by giving each coordinate the entry of the axis that stands for it."""
        return library(probed).repeat(probed, _stride(self.centre))[: len(self.centre)]

    @property
    def _column(self) -> Array:
        """A mask for the present pass's column of `pairs`."""
        return np.arange(_MAX_PASSES, dtype=np.int32) == self.passes

    @property
    def _planned(self) -> Array:
        """The log step of each axis's pair in this pass, or NaN if it has none."""
        xp = library(self.pairs, self.passes)
        return xp.take(self.pairs.log_steps, self.passes, axis=1, mode="clip")

    @property
    def _num_centres(self) -> Array:
        """The rows at the head of this pass that hold the centre and its copies."""
        xp = library(self.pairs)
        count = xp.where(xp.isnan(self._planned).all() & (not self.shares_keys), 2, _NUM_CENTRES)
        return xp.where(self.passes == 0, count, 0).astype(np.int32)


def _stride(vector: Array) -> int:
    return -(-len(vector) // MAX_AXES)


def _probed(vector: Array) -> Array:
    """The entries of the coordinates that are probed."""
    return vector[:: _stride(vector)]


def _tiny_step(like: Array) -> float:
    """A step from 0 whose square is still a normal float."""
    return 4 * math.sqrt(jnp.finfo(like.dtype).tiny)
