"""The model about the trust region's centre, and the step that it proposes.

The value and each constraint get a quadratic. With residuals r, the value's Hessian is Gauss and
Newton's 2·JᵀWJ, from the residuals' slopes J and the loss's weights W, plus what a quadratic can
learn of the rest. So d + 1 points already give most of the curvature.

Steps are judged by the merit value + penalty·‖violations‖, in which each violation is the distance
to that constraint's boundary. So no unit matters. It works in NumPy and in JAX.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import dot, library
from gfoi_jax.models.interpolation import Interpolation
from gfoi_jax.models.projection import lengths
from gfoi_jax.models.quadratic import Quadratic
from gfoi_jax.models.subproblem import Subproblem
from gfoi_jax.phases.tolerances import Tolerances
from gfoi_jax.phases.trust_region.region import Nearby, Point, Region
from gfoi_jax.trials.archive import Best
from gfoi_jax.trials.loss import Loss

# Points that agree to this power of the precision are too close to show a slope.
_FINEST = 0.6
# The probes may rise by at most this power of the precision, relative to the value's fall.
_COARSE = 0.4
# The points are well placed if they give the slopes as a difference over this many radii would.
_POISED = 2.0
# The penalty is this many times the multipliers, which is enough to make the merit exact.
_PENALTY = 1.5


class Level(NamedTuple):
    """A size of change in the value, for `LocalModel.negligible`. eps is the floats' precision.

    Attributes:
        of_value: The change is eps to this power, relative to the value's size or its fall.
        of_point: It also has what a relative error in x of eps to this power would add.
        roundings: It is at least this many times the value's own rounding error.
    """

    of_value: float
    of_point: float
    roundings: int


# The probes of an answer aim at a CLEAR rise. They begin when the model promises only a SMALL gain.
CLEAR, SMALL = Level(0.45, 0.45, 4_096), Level(0.55, 0.68, 64)
PRECISE, ROUNDING = Level(0.72, 0.8, 16), Level(1, 1, 2)


class Context(NamedTuple):
    """What the descent needs to know of the search.

    Attributes:
        limits: The lower and upper bounds of the coordinates, or None.
        best: The archive's best point.
        may_repeat: Whether the objective is noisy, or has yet to be tested for noise.
        seed: A random word.
        wants_ray: Whether the probes should look for other basins. A survey does that better.
    """

    limits: tuple[Any, Any] | None
    num_equalities: int
    equality_tol: Any
    loss: Loss
    tolerances: Tolerances | None
    best: Best
    is_noisy: bool
    may_repeat: Any
    seed: Any
    wants_ray: bool


class Merit(NamedTuple):
    """`weights` has an entry for each constraint."""

    weights: Any

    def __call__(self, outputs: Any) -> Any:
        """Of rows of outputs. It is +inf for a row that is not valid."""
        xp, values = library(outputs, self.weights), outputs[..., 0]
        if not len(self.weights):
            return values
        broken = self.weights * xp.maximum(outputs[..., 1 : 1 + len(self.weights)], 0)
        return xp.where(values < np.inf, values + xp.linalg.norm(broken, axis=-1), np.inf)


class Proposal(NamedTuple):
    """The model's step.

    Attributes:
        x: The point that it leads to, at this `length` in trust radii.
        gain: By how much the model expects it to lower the `merit`.
        multipliers: Those of the constraints and the bounds.
        is_poised: Whether the model's points were well placed.
        levels: The constraints that the model expects there, and `slopes` their gradients' lengths.
    """

    x: Any
    length: Any
    gain: Any
    merit: Merit
    multipliers: Any
    is_poised: Any
    levels: Any
    slopes: Any

    def overshoot(self, constraints: Any) -> Any:
        """How much further outside the step has ended than expected, as a share of its length."""
        xp = library(self, constraints)
        shares = (constraints - self.levels) / self.slopes / self.length
        return xp.where((constraints > 0) & xp.isfinite(shares), shares, 0).max(initial=0)


class LocalModel(NamedTuple):
    """The quadratics in the region's variable u, and what is needed to use them.

    Attributes:
        region: The region, with the Hessians that have now been learnt.
        quadratic: The value, less that at the centre, and each constraint. It is 0 unless the fit
            `is_finite`.
        known_hessian: The part of the value's Hessian that the residuals' slopes give.
        limits: The lower and upper bounds of the coordinates, or None.
        fall: How far the value lies from that of the first points.
    """

    centre: Point
    region: Region
    interpolation: Interpolation
    quadratic: Quadratic
    known_hessian: Any
    is_finite: Any
    subproblem: Subproblem
    limits: tuple[Any, Any] | None
    fall: Any

    @classmethod
    def fit(
        cls, centre: Point, nearby: Nearby, region: Region, context: Context, first: Any
    ) -> Self:
        """`first` is the greatest value among the descent's first points."""
        xp, whitening, count = library(centre), region.whitening, len(region.hessians)
        moves, finest = dot(nearby.x - centre.x, whitening), finest_move(centre.x, whitening)
        interpolation = Interpolation.of(
            moves,
            nearby.is_valid,
            region.is_fixed,
            finest,
            nearby.outputs[:, 0] - centre.outputs[0],
        )
        outputs = xp.where(interpolation.factors[:, None] > 0, nearby.outputs, centre.outputs)
        changes, residuals = outputs - centre.outputs, centre.outputs[count:]
        targets, is_value, known = changes[:, :count], np.arange(count) == 0, 0 * whitening
        if len(residuals):
            loss = context.loss
            jacobian, weights = interpolation.jacobian(changes[:, count:]), loss.weights(residuals)
            known = 2 * dot(jacobian * _curvatures(loss, residuals), jacobian.T)
            # The loss changes by about 2·(W·r)·Δr + Δrᵀ·W·Δr, and `known` is the second term. So
            # the quadratic is fitted to the first, plus any part of the value that is not the loss.
            others = outputs[:, 0] - loss.value(outputs[:, count:])
            rest = 2 * dot(changes[:, count:], weights * residuals)
            rest += _unless_rounding(others - centre.outputs[0] + loss.value(residuals), outputs)
            targets = xp.where(is_value, rest[:, None], targets)
        gradients, learnt = interpolation.fit(targets, region.hessians)
        parts = (
            centre.outputs[:count] * ~is_value,
            gradients,
            learnt + is_value[:, None, None] * known,
        )
        is_finite = xp.isfinite(2**20 * sum(abs(part).sum() for part in parts))
        quadratic = Quadratic(*(xp.where(is_finite, part, 0) for part in parts))
        fall = abs(first - centre.outputs[0])
        region = region._replace(hessians=learnt)
        bounds = context.limits and tuple(limit - centre.x for limit in context.limits)
        subproblem = Subproblem.of(quadratic, region.root, bounds, context.num_equalities)
        fitted = interpolation, quadratic, known, is_finite, subproblem
        return cls(centre, region, *fitted, context.limits, fall)

    @property
    def whitening(self) -> Any:
        return self.region.whitening

    def proposal(self, multipliers: Any, overshoot: Any) -> Proposal:
        """`multipliers` are the last step's. The margins allow for twice the recent `overshoot`."""
        xp, count = library(multipliers), len(self.quadratic.constant) - 1
        move, multipliers = self.subproblem.solved(
            multipliers, self.negligible(PRECISE) / 4, 2 * overshoot
        )
        x = self.clipped(self.centre.x + dot(move, self.region.root))
        if self.limits is not None:  # An answer on a bound should lie exactly on it.
            is_held = multipliers[count:].reshape(2, -1) > 0
            for limit, flags in zip(self.limits[::-1], is_held, strict=True):
                x = xp.where(flags & (abs(x - limit) <= abs(x - self.centre.x) / 1024), limit, x)
        move = self.moves_to(x)
        now, then = self.quadratic.constant, self.quadratic(move[None])[0]
        merit, tiny = Merit(now[1:]), jnp.finfo(x.dtype).tiny
        slopes = lengths(self.quadratic.gradient)
        if count:
            distance = Merit(1 / slopes[1:])
            nearer = distance(now) - distance(then * (np.arange(count + 1) > 0))
            # A step towards the constraints must lower the merit, whatever it costs in value.
            needed = xp.maximum(
                _PENALTY * xp.linalg.norm(multipliers[:count] * slopes[1:]),
                xp.where(nearer > tiny, 2 * then[0] / nearer, 0),
            )
            needed = xp.maximum(needed, slopes[0] / 2**20)
            # The penalty falls only slowly, or two points could beat each other in turn.
            merit = Merit(xp.maximum(needed, (needed + self.region.penalty) / 2) / slopes[1:])
        gain, is_poised = merit(now) - merit(then), self.interpolation.resolution <= _POISED
        # An equality has no inside, so nothing counts as its overshoot.
        levels, length = (
            xp.where(self.subproblem.is_equality, np.inf, then[1:]),
            xp.linalg.norm(move),
        )
        return Proposal(x, length, gain, merit, multipliers, is_poised, levels, slopes[1:])

    def equality_force(self, proposal: Proposal) -> Any:
        """By how much the value could fall if each equality were off by 1."""
        is_equality = self.subproblem.is_equality
        return (proposal.multipliers[: len(is_equality)] * is_equality).sum()

    def penalty(self, merit: Merit) -> Any:
        """The region's `penalty` that this merit charges."""
        return (merit.weights * lengths(self.quadratic.gradient)[1:]).max(initial=0)

    def least_certain(self, is_downhill: Any) -> Any:
        """A point, one radius away or on a bound, that tells most about the least certain slope."""
        xp, reaches = library(self.whitening), 1 / lengths(self.whitening) * ~self.region.is_fixed
        # In a corner of the bounds, both ends of the best direction may lie outside.
        worst = dot(self.interpolation.axes[-1:], self.region.root)
        changes = xp.concatenate([worst, xp.diag(reaches)])
        changes = self.clipped(self.centre.x + xp.concatenate([changes, -changes])) - self.centre.x
        # Clipping can take a point far out of a region that lies aslant.
        changes /= xp.maximum(xp.linalg.norm(dot(changes, self.whitening), axis=1), 1)[:, None]
        points = self.clipped(self.centre.x + changes)
        moves = self.moves_to(points)
        is_preferred = (dot(moves, self.quadratic.gradient[0]) < 0) == is_downhill
        return points[xp.argmax(self.interpolation.doubts(moves) * (1 + is_preferred / 512))]

    def negligible(self, level: Level) -> Any:
        """The change of the value that this level stands for, here."""
        xp, eps = library(self.whitening), float(jnp.finfo(self.whitening.dtype).eps)
        # A coordinate that tends to 0 has no last digit to stop at.
        sizes = xp.maximum(abs(self.centre.x), eps**0.75 * self.region.prior)
        moves = eps**level.of_point * sizes[:, None] * self.whitening
        slopes = abs(dot(moves, self.quadratic.gradient[0])).sum()
        bends = abs((dot(moves, self.quadratic.hessian[0]) * moves).sum(axis=1)).sum()
        size = abs(self.centre.outputs[0])
        share = eps**level.of_value * xp.minimum(size, self.fall)
        return share + slopes + bends + level.roundings * eps * size

    @property
    def is_coarse(self) -> Any:
        """Whether a large constant in the value would push the probes too far apart to vouch."""
        eps = float(jnp.finfo(self.whitening.dtype).eps)
        return CLEAR.roundings * eps * abs(self.centre.outputs[0]) > eps**_COARSE * self.fall

    def moves_to(self, x: Any) -> Any:
        return dot(x - self.centre.x, self.whitening)

    def clipped(self, x: Any) -> Any:
        return x if self.limits is None else library(x).clip(x, *self.limits)


def finest_move(x: Any, whitening: Any) -> Any:
    """The least distance from `x`, in trust radii, at which a point shows a slope."""
    moves = abs(x)[:, None] * abs(whitening)
    return float(jnp.finfo(x.dtype).eps) ** _FINEST * moves.max()


def _curvatures(loss: Loss, residuals: Any) -> Any:
    """Half of the loss's second derivative in each residual. Where a robust loss is straight or
    concave, a tenth of the residual's weight takes its place."""
    exact = loss.curvatures(residuals, abs(residuals) / 64)
    weights = loss.weights(residuals)
    return library(residuals).where(
        residuals == 0, weights, library(exact).fmax(exact, weights / 10)
    )


def _unless_rounding(changes: Any, outputs: Any) -> Any:
    """The changes, or 0 where they are within the rounding of the rows' values."""
    rounding = 64 * float(jnp.finfo(changes.dtype).eps) * abs(outputs[:, 0])
    return library(changes).where(abs(changes) > rounding, changes, 0)
