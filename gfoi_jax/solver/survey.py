"""Ask the loss for each coordinate's scale, by pairs of probes along the axes.

A survey goes in passes. Each gives one more pair to every axis that is not yet settled, at a step
that `scales` chooses. Its rows are dealt out in batches of N, like any step's, and rows that are
left over are scattered about the centre. It works in JAX, and in NumPy with leading axes.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import arrays, hashing
from gfoi_jax.core.arrays import library
from gfoi_jax.solver import scales
from gfoi_jax.solver.axes import Axes
from gfoi_jax.solver.scales import Findings, Probes

MAX_PASSES = 12
# Past this many coordinates only some are probed, evenly spaced. Each speaks for its neighbours.
MAX_AXES = 4_096
# The centre and some points next to it, which show how much the values differ for no reason.
_NUM_CENTRES = 4


class Survey(NamedTuple):
    """A survey, between two batches.

    Attributes:
        prior: The step of each coordinate from which octaves are counted.
        finest: The least step that is worth taking.
        extent: The greater of a coordinate's size and its first scale.
        is_zero: Whether it is a plain real at 0, which has no last digit.
        is_integer: Whether `finest` is a step to the next integer. A check takes no other.
        is_check: Whether the centre is an answer, and not a start.
        value: The centre's value. If `violation` is above 0, that is surveyed in its place.
        noise: The most by which the points next to the centre differ from it.
        probes: The pairs so far, and in column `passes` those of this pass.
        cursor: The rows of this pass that are done.
    """

    centre: Any
    prior: Any
    finest: Any
    extent: Any
    is_zero: Any
    is_integer: Any
    is_check: Any
    value: Any
    violation: Any
    noise: Any
    probes: Probes
    passes: Any
    cursor: Any
    findings: Findings
    is_done: Any

    @classmethod
    def begin(
        cls,
        axes: Axes,
        centre: Any,
        steps: tuple[Any, Any, Any],
        is_asked: Any,
        is_check: bool,
        like: Any,
    ) -> Self:
        """A survey of the coordinates that are asked about.

        `steps` are `prior`, `finest` and `extent`, and `like` is shaped like a value of the loss.
        """
        prior, finest, _ = steps
        xp, zero = library(centre, prior, is_asked, like), library(like).zeros_like(like)
        # A check starts with the finest steps, which show what rounding does to the value.
        octaves = _probed(xp.log2(finest / prior) if is_check else xp.zeros_like(prior))
        octaves = xp.where(_probed(is_asked), octaves, np.nan).astype(like.dtype)
        table = xp.where(np.arange(MAX_PASSES) == 0, octaves[..., None], np.nan).astype(like.dtype)
        count, false = xp.zeros(like.shape, np.int32), xp.zeros(like.shape, bool)
        probes = Probes(table, xp.zeros_like(table), xp.zeros_like(table))
        findings = Findings(xp.zeros_like(octaves), zero, zero, false, false)
        is_zero = (centre == 0) & (axes.granularity(centre) == 0)
        flags = is_zero, xp.zeros_like(is_zero) | axes.is_integer, false | is_check
        return cls(centre, *steps, *flags, zero, zero, zero, probes, count, count, findings, false)

    @property
    def stds(self) -> Any:
        """The scale that has been found for each coordinate."""
        return self._steps(self._to_all(self.findings.octaves))

    @property
    def is_consistent(self) -> bool:
        """Whether a stored survey's counters let it end."""
        is_due = (self.passes < MAX_PASSES) | self.is_done
        return bool(np.all((self.passes >= 0) & (self.cursor >= 0) & is_due))

    @property
    def first_spare(self) -> Any:
        """The next batch's rows from this one on are left over."""
        return self._places()[1] - self.cursor

    def rises_within(self, steps: Any) -> Any:
        """For each coordinate, whether a step no longer than this has made the loss worse."""
        xp, (octaves, one, other) = library(self), self.probes
        is_short = octaves <= _probed(xp.log2(steps / self.prior))[..., None]
        rises = xp.maximum(one, other) > self.findings.tolerance[..., None, None]
        return self._to_all(xp.any(is_short & rises, axis=-1))

    def vectors(self, rows: Any, limits: tuple[Any, Any], seed: Any) -> Any:
        """Some rows of the next batch."""
        xp, (lower, upper) = library(self, rows, seed), limits
        places, (first, total) = (self.cursor[..., None] + rows)[..., None], self._places()
        first = xp.where(np.arange(self.centre.shape[-1]) % self._stride, -2, self._to_all(first))
        steps = self._steps(self._to_all(self._planned))
        above, below = upper - self.centre, self.centre - lower
        is_two_sided = self._to_all(self._planned <= self._reach(limits).both_ways)
        is_two_sided |= self.is_integer & self.is_check[..., None]
        one = xp.where(is_two_sided | (above >= below), steps, -steps)
        other = xp.where(is_two_sided, -steps, one / 2)
        # At an answer on the edge of a jump, even the next float would look like noise.
        nudge = xp.where(self.is_check[..., None] | self.is_integer, 0, self.finest)
        nudge = xp.where(self.is_zero, xp.minimum(nudge, _tiny_step(nudge)), nudge)
        spread = xp.minimum(self.prior, self.stds)
        first, one, other, nudge, spread, centre, lower, upper = (
            a[..., None, :] for a in (first, one, other, nudge, spread, self.centre, lower, upper)
        )
        scatter = hashing.scatter(seed + self.passes.astype(np.uint32), places, centre.shape[-1])
        is_head = (places < self._num_centres[..., None, None]) & (places > 0)
        moves = xp.where(places == first, one, xp.where(places == first + 1, other, 0))
        moves = xp.where(is_head, nudge * scatter, moves)
        moves = xp.where(places >= total[..., None, None], spread * scatter, moves)
        return xp.clip(centre + moves.astype(centre.dtype), lower, upper)

    def told(self, values: Any, violations: Any, limits: tuple[Any, Any]) -> "Survey":
        """The survey after a batch. Values that are not valid are +inf."""
        xp, size = library(self, values), values.shape[-1]
        is_first = (self.passes == 0) & (self.cursor == 0)
        value = xp.where(is_first, values[..., 0], self.value)
        violation = xp.where(is_first, violations[..., 0], self.violation)
        # The finest steps of a check measure rounding, on whichever side of a constraint.
        is_free = (violations == 0) | (self.is_check & (self.passes == 0))[..., None]
        changes = xp.where(
            violation[..., None] > 0,
            violations - violation[..., None],
            xp.where(is_free, values - value[..., None], np.inf),
        )
        changes = xp.where(changes < np.inf, changes, np.inf)
        rows = self.cursor[..., None] + np.arange(size, dtype=np.int32)
        is_head = (rows < self._num_centres[..., None]) & (changes < np.inf)
        noise = xp.maximum(self.noise, xp.where(is_head, xp.abs(changes), 0).max(axis=-1))
        first, total = self._places()

        def noted(table: Any, places: Any) -> Any:
            row = places - self.cursor[..., None]
            is_here = (first >= 0) & (row >= 0) & (row < size)
            change = xp.take_along_axis(changes, xp.clip(row, 0, size - 1), axis=-1)
            return xp.where(is_here[..., None] & self._column, change[..., None], table)

        probes = self.probes._replace(
            one=noted(self.probes.one, first), other=noted(self.probes.other, first + 1)
        )
        new = self._replace(
            value=value, violation=violation, noise=noise, probes=probes, cursor=self.cursor + size
        )
        is_over = (new.cursor >= total) & ~self.is_done
        has_more = xp.any(first >= 0, axis=-1) & xp.isfinite(value)
        is_done = self.is_done | (is_over & ~has_more) | ~xp.isfinite(value)
        new = arrays.where(self.is_done, self._replace(cursor=new.cursor), new)
        new = new._replace(is_done=is_done)
        return arrays.where_needed(is_over & has_more, lambda: new._next_pass(limits), new)

    def _next_pass(self, limits: tuple[Any, Any]) -> "Survey":
        xp = library(self)
        ground = scales.Ground(
            size=xp.abs(xp.where(self.violation > 0, self.violation, self.value)),
            noise=self.noise,
            is_check=self.is_check,
            is_zero=_probed(self.is_zero),
            extent=_probed(xp.log2(self.extent / self.prior)),
            stride=self._stride,
        )
        # An integer's neighbours say nothing of rounding, kinks or the scale of a check.
        is_mute = _probed(self.is_integer & self.is_check[..., None])[..., None]
        blanks = zip((np.nan, 0, 0), self.probes, strict=True)
        probes = Probes(*(xp.where(is_mute, blank, table) for blank, table in blanks))
        findings, octaves = scales.read(probes, self._reach(limits), ground)
        new = self._replace(passes=self.passes + 1, cursor=0 * self.cursor, findings=findings)
        table = xp.where(new._column, octaves[..., None], self.probes.octaves)
        is_done = xp.all(xp.isnan(octaves), axis=-1) | (new.passes == MAX_PASSES)
        return new._replace(probes=self.probes._replace(octaves=table), is_done=is_done)

    def _reach(self, limits: tuple[Any, Any]) -> scales.Reach:
        xp, (lower, upper) = library(self), limits
        above, below = upper - self.centre, self.centre - lower
        most = xp.minimum(xp.maximum(above, below), jnp.finfo(above.dtype).max / 1024)
        least = xp.where(self.is_zero, _tiny_step(above) ** 2, self.finest)

        def octaves(steps: Any) -> Any:
            # The ratio is exact under a change of units, but it can leave the floats' range.
            ratio = xp.log2(steps / self.prior)
            ratio = xp.where(xp.isfinite(ratio), ratio, xp.log2(steps) - xp.log2(self.prior))
            return _probed(ratio).astype(self.value.dtype)

        steps = (least, xp.minimum(above, below), most, xp.ones_like(most))
        return scales.Reach(*map(octaves, steps))

    def _places(self) -> tuple[Any, Any]:
        """The row of each axis's first probe in this pass, or −2, and the number of rows."""
        xp = library(self)
        is_due = ~xp.isnan(self._planned) & ~self.is_done[..., None]
        ends = self._num_centres[..., None] + 2 * xp.cumsum(is_due, axis=-1, dtype=np.int32)
        return xp.where(is_due, ends - 2, -2), ends[..., -1]

    def _steps(self, octaves: Any) -> Any:
        root = library(octaves).exp2(octaves / 2).astype(self.prior.dtype)
        return self.prior * root * root

    def _to_all(self, probed: Any) -> Any:
        return library(probed).repeat(probed, self._stride, axis=-1)[..., : self.centre.shape[-1]]

    @property
    def _stride(self) -> int:
        return _stride(self.centre)

    @property
    def _column(self) -> Any:
        return (np.arange(MAX_PASSES, dtype=np.int32) == self.passes[..., None])[..., None, :]

    @property
    def _planned(self) -> Any:
        """The octave of each axis's pair in this pass, or NaN if it has none."""
        column = library(self).minimum(self.passes, MAX_PASSES - 1)[..., None, None]
        return library(self).take_along_axis(self.probes.octaves, column, axis=-1)[..., 0]

    @property
    def _num_centres(self) -> Any:
        xp = library(self)
        count = xp.where(xp.all(xp.isnan(self._planned), axis=-1), 1, _NUM_CENTRES)
        return xp.where((self.passes == 0) & ~self.is_done, count, 0).astype(np.int32)


def _stride(vector: Any) -> int:
    return -(-vector.shape[-1] // MAX_AXES)


def _probed(vector: Any) -> Any:
    return vector[..., :: _stride(vector)]


def _tiny_step(like: Any) -> float:
    return 4 * math.sqrt(jnp.finfo(like.dtype).tiny)
