"""The end of a stage: fit the surface, take its step, and measure the errors of what it shows.

Lengths are in the region's whitened coordinates, so slopes and curvatures are in the loss's units.
It works in NumPy and in JAX.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, absolute, dot, library, times
from gfoi_jax.models import lattice, newton
from gfoi_jax.models.response_surface import Components, Design, Surface
from gfoi_jax.phases.regression.region import Region
from gfoi_jax.space.constraints import outranks
from gfoi_jax.trials.table import Table

# The fit leaves out points that are further off than this.
_MAX_DISTANCE = 8
# It also leaves out a value that is this many times further above the design's median than the
# design's least value is under it. That is a penalty or an overflow, and would swamp the rest.
_HUGE = 1e6
# The turns of the variances' fixed point in the first stage, and in each later one.
_FIRST_TURNS, _LATER_TURNS = 8, 4
# The centre keeps this many standard errors inside each constraint.
_MARGIN = 2


class Errors(NamedTuple):
    """The errors of one output's fit.

    Attributes:
        value: The standard error of the value at the centre.
        noise: The standard error that noise gives each entry of the gradient.
        bias: The error of each entry that comes from the loss not being a quadratic.
        mean_curvature: The standard error of the mean of the Hessian's eigenvalues.
        curvature: The error of a single eigenvalue.
    """

    value: Array
    noise: Array
    bias: Array
    mean_curvature: Array
    curvature: Array

    @classmethod
    def of(cls, deviations: Array, design: Design, group_size: int) -> Self:
        """`deviations` has the components first. `group_size` points share each key."""
        xp, s, size = library(deviations), Components(*deviations), design.points.shape[1]
        num_draws, num_points = _effective_counts(design)
        noise, rough = s.noise / xp.sqrt(num_draws), s.rough / xp.sqrt(num_points)
        tilt = s.shared_slope * xp.sqrt(group_size / num_draws)
        even = xp.hypot(noise, xp.hypot(rough, s.quartic / xp.sqrt(num_points)))
        single = even * math.sqrt(2 * size * (size + 2))
        # Even terms cancel within a pair, so only a part of the quartic reaches the gradient.
        smooth = xp.hypot(s.cubic, 0.3 * s.quartic)
        # Independent errors would reach the gradient with a factor √d. But in many dimensions the
        # fit takes much of a cubic for roughness, so the power is higher. With √d, the simulations
        # of the noisy benchmark lose a quarter of a digit at d = 20.
        rugged = 1.5 * size**0.75 * rough
        return cls(
            # The centre has about a quarter as many draws as count for the slope. Being drawn, it
            # keeps little of the model's error.
            value=xp.hypot(2 * noise, xp.hypot(xp.hypot(s.cubic, s.quartic), s.rough) / 50),
            noise=xp.hypot(math.sqrt(size) * noise, tilt),
            bias=xp.hypot(smooth, rugged),
            mean_curvature=3 * even,
            # Where the data cannot fix the single eigenvalues, the fit has shrunk their scatter.
            curvature=xp.minimum(single, 2 * s.anisotropic + 2 * single / size),
        )


class Stage(NamedTuple):
    """What a stage's fit has shown. `deviations` and `errors` are those of the Lagrangian.

    Attributes:
        design: The table's points in whitened coordinates, with the counts of the draws in use.
        centre: The raveled point to which `step` leads.
        margins: How far that point keeps inside each constraint, because of the fit's error.
    """

    design: Design
    surface: Surface
    step: newton.NewtonStep
    centre: Array
    margins: Array
    deviations: Components
    errors: Errors

    @classmethod
    def of(
        cls,
        table: Table,
        region: Region,
        guess: Array,
        design_size: int,
        group_size: int | None,
        is_equality: np.ndarray,
    ) -> Self:
        """Fit the table, whose first `design_size` rows are this stage's.

        Args:
            guess: The components' deviations that the last stage expects, or NaN.
            group_size: The number of rows that shared each key, or None if there are no keys.
            is_equality: For each output after the value, whether it must be 0.
        """
        xp, design = library(table), _design(table, region, design_size, group_size)
        noise = table.pure_error()
        if group_size:  # With shared keys no point stands twice, so the noise is fitted too.
            noise = xp.full_like(noise, np.nan)
        num_turns = xp.where(xp.isnan(guess).any(), _FIRST_TURNS, _LATER_TURNS)
        surface = Surface.of(design, table.means.T, guess, noise, region.is_full, num_turns)
        each = Errors.of(surface.deviations.T, design, group_size or 1)
        rounding = math.sqrt(jnp.finfo(noise.dtype).eps) * Components(*surface.deviations.T).linear
        margins = xp.where(is_equality, 0, (_MARGIN * each.value + rounding)[1:])
        root = region.root.astype(surface.gradient.dtype)
        subproblem = newton.Subproblem(surface, root, *region.room, margins, is_equality)
        step, centre = _step(surface, subproblem, region, each.curvature[0])
        parts = absolute(step.multipliers[:, None] * surface.deviations)
        unit = xp.where(parts.max(axis=0) > 0, parts.max(axis=0), 1)
        deviations = unit * xp.linalg.norm(parts / unit, axis=0)
        errors = Errors.of(deviations, design, group_size or 1)
        return cls(design, surface, step, centre, margins, Components(*deviations), errors)

    @property
    def slope(self) -> Array:
        """The root mean square of the slopes that the step goes down."""
        xp, slopes = library(self.step), self.step.slopes
        unit = absolute(slopes).max()
        return xp.where(unit > 0, unit * xp.sqrt(((slopes / unit) ** 2).mean()), 0)

    @property
    def coverage(self) -> Array:
        """The share of the gradient's length that the fit can see. It is under 1 if the table has
        fewer pairs than there are coordinates."""
        xp, size = library(self.design), self.design.points.shape[1]
        return xp.sqrt(xp.minimum(_effective_counts(self.design)[1] / 2 / size, 1))


def _effective_counts(design: Design) -> tuple[Array, Array]:
    """The numbers of draws and of points at a distance of 1 that would tell as much of a slope."""
    xp, squares = library(design), design.squares
    shares = xp.where((squares < 4) & (design.counts > 0), xp.minimum(squares, 1), 0)
    return xp.maximum(dot(shares, design.counts), 1), xp.maximum(shares.sum(), 1)


def _design(table: Table, region: Region, design_size: int, group_size: int | None) -> Design:
    xp, values = library(table), table.means[:, 0]
    points = region.whitened(table.points).astype(values.dtype)
    is_near = (points**2).sum(axis=1) < _MAX_DISTANCE**2
    is_used = is_near & (table.counts > 0)
    newest = xp.sort(xp.where(is_used, values, np.inf)[:design_size])
    least, median = newest[0], newest[is_used[:design_size].sum() // 2]
    is_used &= ~((values - median > _HUGE * (median - least)) & (median > least))
    groups = group_size and np.arange(len(values), dtype=np.int32) // group_size
    return Design(xp.where(is_near[:, None], points, 0), is_used * table.counts, groups)


def _step(
    surface: Surface, subproblem: newton.Subproblem, region: Region, error: Array
) -> tuple[newton.NewtonStep, Array]:
    """Newton's step, and the raveled point to which it leads."""
    xp = library(surface)
    old = region.params.centre
    layout = region.params.space.layout
    root = subproblem.root

    def arrival(step: newton.NewtonStep) -> Array:
        return (old + times(step.move, root)).astype(old.dtype)

    step = subproblem.solved(error)
    if not layout.is_integer.any():
        return step, region.inside(arrival(step))

    def with_integers_of(point: Array) -> tuple[tuple[newton.NewtonStep, Array], Array, Array]:
        """The step of the reals, given these integers, with its predicted value and violation."""
        ends = (-np.inf, np.inf) if subproblem.lower is None else region.room
        lower, upper = (xp.where(layout.is_integer, point - old, end) for end in ends)
        found = subproblem._replace(lower=lower, upper=upper).solved(error)
        centre = region.inside(xp.where(layout.is_integer, point, arrival(found)))
        found = found._replace(move=region.whitened(centre).astype(root.dtype))
        outputs = surface(found.move)
        broken = xp.where(subproblem.is_equality, absolute(outputs[1:]), outputs[1:])
        broken -= subproblem.margins
        noticeable = Components(*surface.deviations.T).linear[1:] / 1_000
        violation = xp.where(broken > noticeable, broken, 0).sum()
        return (found, centre), outputs[0], violation

    point = arrival(step)
    if region.is_full:
        widths = (step.convex_values.max() / step.convex_values) ** 0.5
        inverse_root = step.curvature.scaled_vectors(widths)
        point = lattice.rounded(point, dot(inverse_root, root), layout)
    # Rounding can break a constraint, or lose more than the step gains. The integers then stay.
    (moved, *new), (stayed, *present) = map(with_integers_of, (region.inside(point), old))
    return control.choose(outranks(*new, *present), moved, stayed)
