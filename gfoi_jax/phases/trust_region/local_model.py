"""The model about the trust region's centre, and the step that it proposes.

The value and each constraint get a quadratic. With residuals r, the value's Hessian is Gauss and
Newton's 2·JᵀWJ, from the residuals' slopes J and the loss's weights W, plus what a quadratic can
learn of the rest. So d + 1 points already give most of the curvature.

Steps are judged by the merit value + penalty·‖violations‖, in which each violation is the distance
to that constraint's boundary. So no unit matters. The shapes are those of `region.py`.
"""

from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import Array
from gfoi_jax.models.interpolation import Interpolation
from gfoi_jax.models.newton import Subproblem
from gfoi_jax.models.projection import lengths
from gfoi_jax.models.quadratic import Eigendecomposition, Quadratic
from gfoi_jax.phases.tolerances import Tolerances
from gfoi_jax.phases.trust_region.region import Ellipsoid, Sample, SampleSet
from gfoi_jax.trials.archive import Best
from gfoi_jax.trials.loss import Loss

_TINY = np.finfo(float).tiny
# Points that agree to this power of the precision are too close to show a slope.
_FINEST = 0.6
# The probes may rise by at most this power of the precision, relative to the value's fall.
_COARSE = 0.4
# The points are well placed if they give the slopes as a difference over this many radii would.
_POISED = 2.0
# The penalty is this many times the multipliers, which is enough to make the merit exact.
_PENALTY = 1.5
# It is at least this share of the value's slope, so that a violation is never free.
_LEAST_PENALTY = 2**-20
# The subproblem's augmentation makes it convex wherever the Lagrangian is convex along the active
# constraints. With 0, narrow valleys that end at bounds take a tenth more evaluations.
_AUGMENTATION = 100
# A step aims inside each inequality, since only a feasible point can be the answer. The margin is
# at least this share of the step's length, unless that costs too much.
_MIN_MARGIN = 1e-3
# It is at most this share, however far the last steps have overshot.
_MAX_MARGIN = 0.25
# It may cost this many times its share of the step's gain, but no more than half of that gain.
_MARGIN_COST = 50
# The second-order corrections that take a step to its margins.
_CORRECTIONS = 2
# A correction that leaves the region may change the step by this share, beside the margin's.
_MAX_CORRECTION = 0.3
# A model must stay finite when it is multiplied by this, or the subproblem could overflow.
_HEADROOM = 2**20
# A step that an active bound holds goes exactly onto it, if that changes it by at most this share.
_ONTO_BOUND = 2**-10
# Of two opposite geometry steps, the preferred one wins unless the other tells this share more.
_PREFERENCE = 2**-9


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


# The probes of an answer aim at this rise.
CLEAR = Level(0.45, 0.45, 4_096)
# They begin when the model promises no more than this gain.
SMALL = Level(0.55, 0.68, 64)
# After them, the descent ends once it has taken a step that promised no more than this.
PRECISE = Level(0.72, 0.8, 16)
# A step that promises no more than this is not taken at all.
ROUNDING = Level(1, 1, 2)


class DescentContext(NamedTuple):
    """What the descent needs to know of the search.

    Attributes:
        limits: The lower and upper bounds of the coordinates, or None.
        eps: The precision of the objective's floats.
        best: The archive's best point.
        may_repeat: Whether the objective is noisy, or has yet to be tested for noise.
        seed: A random word.
        wants_ray: Whether the probes should look for other basins. A survey does that better.
    """

    limits: tuple[np.ndarray, np.ndarray] | None
    eps: float
    num_equalities: int
    equality_tol: float
    loss: Loss
    tolerances: Tolerances | None
    best: Best
    is_noisy: bool
    may_repeat: bool
    seed: int
    wants_ray: bool


class Merit(NamedTuple):
    """The value, plus the length of the violations times their `weights` (m,)."""

    weights: np.ndarray

    def __call__(self, outputs: Array) -> Array:
        """Of a row of outputs, or of several. It is +inf for a row that is not valid."""
        values = outputs[..., 0]
        if not len(self.weights):
            return values
        # A weight of 0 would make NaN of a row that is not valid, and `fmax` ignores that.
        broken = np.fmax(self.weights * outputs[..., 1 : 1 + len(self.weights)], 0)
        return values + np.sqrt(np.vecdot(broken, broken))


class Proposal(NamedTuple):
    """The model's step.

    Attributes:
        x: The point that it leads to, at this `length` in trust radii.
        gain: By how much the model expects it to lower the `merit`.
        multipliers: Lagrange's, for the value and each constraint (1 + m,). The first is 1.
        bound_multipliers: Those of the coordinates' bounds (d,), or none if there are no bounds.
        is_poised: Whether the model's points were well placed.
        levels: The inequalities that the model expects at `x`.
        slopes: The lengths of their gradients.
    """

    x: np.ndarray
    length: float
    gain: float
    merit: Merit
    multipliers: np.ndarray
    bound_multipliers: np.ndarray
    is_poised: bool
    levels: np.ndarray
    slopes: np.ndarray

    @classmethod
    def staying(cls, x: np.ndarray, num_constraints: int) -> Self:
        """What stands for the step before there is a model."""
        merit = Merit(np.zeros(num_constraints))
        multipliers = np.append(1, np.zeros(num_constraints))
        return cls(x, 0.0, 0.0, merit, multipliers, np.empty(0), False, np.empty(0), np.empty(0))

    def overshoot(self, outputs: np.ndarray) -> float:
        """How much further outside the step has ended than expected, as a share of its length."""
        if not len(self.levels):
            return 0.0
        inequalities = outputs[1 : 1 + len(self.levels)]
        shares = (inequalities - self.levels) / self.slopes / self.length
        return shares[(inequalities > 0) & np.isfinite(shares)].max(initial=0)


class LocalModel:
    """The quadratics in the region's variable u, and what is needed to use them.

    Args:
        first_value: The greatest value among the descent's first points.

    Attributes:
        quadratic: The value, less that at the centre, and each constraint.
        gauss_newton: The part of the value's Hessian that the residuals' slopes give (k, k).
        region: The region, with the Hessians that have now been learnt, which lack that part.
        is_finite: Whether the fit can be used.
    """

    def __init__(
        self,
        centre: Sample,
        samples: SampleSet,
        region: Ellipsoid,
        context: DescentContext,
        first_value: float,
    ) -> None:
        self.centre = centre
        self.context = context
        self._fall = abs(first_value - centre.outputs[0])
        moves = (samples.x - centre.x) @ region.whitening
        rises = samples.outputs[:, 0] - centre.outputs[0]
        finest = finest_move(centre.x, region.whitening, context.eps)
        self.interpolation = Interpolation(moves, rises, finest, context.eps)

        width = len(region.hessians)
        outputs = samples.outputs[self.interpolation.is_used]
        changes = outputs[:, :width] - centre.outputs[:width]
        self.gauss_newton = np.zeros_like(region.hessians[0])
        if len(centre.outputs) > width:
            self.gauss_newton, changes[:, 0] = self._from_residuals(outputs, width)
        learnt = self.interpolation.fit(changes, region.hessians)
        self.region = region._replace(hessians=np.asarray(learnt.hessian))

        constants = centre.outputs[:width].copy()
        constants[0] = 0
        hessians = learnt.hessian.copy()
        hessians[0] += self.gauss_newton
        self.quadratic = Quadratic(constants, learnt.gradient, hessians)
        size = abs(constants).sum() + np.abs(learnt.gradient).sum() + np.abs(hessians).sum()
        self._slopes = np.asarray(lengths(learnt.gradient))
        self.is_finite = _HEADROOM * size < np.inf

        lower = upper = None
        if context.limits is not None:
            lower, upper = (limit - centre.x for limit in context.limits)
        # Each side of an equality is an inequality here.
        is_equality = np.zeros(width - 1, bool)
        margins = np.zeros(width - 1)
        self.subproblem = Subproblem(
            self.quadratic, region.root, lower, upper, margins, is_equality, _AUGMENTATION
        )
        self._num_inequalities = width - 1 - 2 * context.num_equalities

        # A relative error r in x changes the value by about r·slope + r²·curvature. A coordinate
        # that tends to 0 has no last digit to stop at, so it counts as having a least size.
        sizes = np.maximum(abs(centre.x), context.eps**0.75 * region.prior)
        moves = sizes[:, None] * region.whitening
        self._relative_slope = abs(moves @ learnt.gradient[0]).sum()
        self._relative_curvature = abs(np.vecdot(moves @ hessians[0], moves)).sum()

    def proposal(self, multipliers: np.ndarray, overshoot: float) -> Proposal:
        """`multipliers` are the last step's. The margins allow for twice the recent `overshoot`."""
        x, multipliers, bound_multipliers = self._minimum(multipliers, overshoot)
        move = self.moves_to(x)
        predicted = np.asarray(self.quadratic(move))
        merit = self._merit(predicted, multipliers)
        # An equality has no inside, so nothing counts as its overshoot.
        inequalities = slice(1, 1 + self._num_inequalities)
        return Proposal(
            x=x,
            length=_norm(move),
            gain=float(merit(self.quadratic.constant) - merit(predicted)),
            merit=merit,
            multipliers=multipliers,
            bound_multipliers=bound_multipliers,
            is_poised=self.interpolation.resolution <= _POISED,
            levels=predicted[inequalities],
            slopes=self._slopes[inequalities],
        )

    def penalty(self, merit: Merit) -> float:
        """The region's `penalty` that this merit charges."""
        return merit.weights[0] * self._slopes[1] if len(merit.weights) else 0.0

    def slack(self, proposal: Proposal) -> float:
        """The gain under which the centre, as an answer, counts as unchanged."""
        slack = self.negligible(SMALL) + 4 * (self.negligible(PRECISE) + abs(proposal.gain))
        # Within an equality's tolerance, the value can be a little lower than on the equality.
        of_equalities = proposal.multipliers[1 + self._num_inequalities :]
        return slack + self.context.equality_tol * of_equalities.sum()

    def least_certain(self, is_downhill: bool) -> np.ndarray:
        """A point, one radius away or on a bound, that tells most about the least certain slope."""
        x = self.centre.x
        root, whitening = self.region.root, self.region.whitening
        # In a corner of the bounds, both ends of the best direction may lie outside.
        along_axes = np.diag(1 / lengths(whitening))[self.region.prior > 0]
        changes = np.concatenate([self.interpolation.axes[-1:] @ root, along_axes])
        changes = self.clipped(x + np.concatenate([changes, -changes])) - x
        # Clipping can take a point far out of a region that lies aslant.
        changes /= np.maximum(np.linalg.norm(changes @ whitening, axis=1), 1)[:, None]
        points = self.clipped(x + changes)
        moves = self.moves_to(points)
        is_preferred = (moves @ self.quadratic.gradient[0] < 0) == is_downhill
        scores = self.interpolation.uncertainties(moves) * (1 + _PREFERENCE * is_preferred)
        return points[scores.argmax()]

    def negligible(self, level: Level) -> float:
        """The change of the value that this level stands for, here."""
        eps = self.context.eps
        size = abs(self.centre.outputs[0])
        error = eps**level.of_point
        of_point = error * self._relative_slope + error**2 * self._relative_curvature
        return eps**level.of_value * min(size, self._fall) + of_point + level.roundings * eps * size

    @property
    def is_coarse(self) -> bool:
        """Whether a large constant in the value would push the probes too far apart to vouch."""
        eps = self.context.eps
        return CLEAR.roundings * eps * abs(self.centre.outputs[0]) > eps**_COARSE * self._fall

    def moves_to(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre.x) @ self.region.whitening

    def clipped(self, x: np.ndarray) -> np.ndarray:
        if self.context.limits is None:
            return x
        lower, upper = self.context.limits
        return np.minimum(np.maximum(x, lower), upper)

    def _from_residuals(self, outputs: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss and Newton's Hessian, and each point's change of value that it does not explain.

        The loss changes by about 2·(W·r)·Δr + Δrᵀ·W·Δr, and that Hessian gives the second term. The
        first is left, and so is any part of the value that is not the loss.
        """
        loss = self.context.loss
        residuals = self.centre.outputs[width:]
        changes = outputs[:, width:] - residuals
        jacobian = self.interpolation.jacobian(changes)
        weights = loss.weights(residuals)
        # Where a robust loss is straight or concave, a tenth of the weight is its curvature.
        curvatures = np.fmax(loss.curvatures(residuals, abs(residuals) / 64), weights / 10)
        curvatures = np.where(residuals == 0, weights, curvatures)

        others = outputs[:, 0] - loss.value(outputs[:, width:])
        others -= self.centre.outputs[0] - loss.value(residuals)
        is_rounding = abs(others) <= 64 * self.context.eps * abs(outputs[:, 0])
        others[is_rounding] = 0
        hessian = 2 * (jacobian * curvatures) @ jacobian.T
        return hessian, 2 * (changes @ (weights * residuals)) + others

    def _minimum(
        self, multipliers: np.ndarray, overshoot: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The model's minimum in the region, with its multipliers and those of the bounds."""
        has_constraints = len(multipliers) > 1
        if not has_constraints:
            eigen = Eigendecomposition.of(self.quadratic.gradient[0], self.quadratic.hessian[0])
            x = self.centre.x + eigen.least_within(1.0) @ self.region.root
            if (self.clipped(x) == x).all():
                return x, multipliers, np.zeros(len(x) * self.subproblem.has_bound_rows)
        step = self.subproblem.by_sqp(0.0, multipliers)
        move, multipliers, bound_multipliers = map(np.asarray, step[:3])
        if has_constraints:
            move = self._within_margins(move, multipliers, 2 * overshoot)
        x = self._onto_bounds(self.centre.x + move @ self.region.root, bound_multipliers)
        return x, multipliers, bound_multipliers

    def _within_margins(
        self, move: np.ndarray, multipliers: np.ndarray, share: float
    ) -> np.ndarray:
        """Correct a move, so that it ends this `share` of its length inside each inequality."""
        share = min(max(share, _MIN_MARGIN), _MAX_MARGIN)
        slopes = lengths(self.quadratic.gradient_at(move)[1:])
        # A margin of 1 inside every constraint would raise the value by this much.
        price = multipliers[1:] @ slopes + _TINY
        affordable = min(_MARGIN_COST * share, 1 / 2) * abs(self.quadratic(move)[0]) / price
        least = min(self.negligible(PRECISE) / 4 / price, _MIN_MARGIN)
        margins = max(min(share * _norm(move), affordable), least) * slopes
        margins[self._num_inequalities :] = 0
        subproblem = self.subproblem._replace(margins=margins)
        for _ in range(_CORRECTIONS):
            new = np.asarray(subproblem.corrected(move))
            change = _norm(new - move)
            # If the constraints are out of reach, meeting them leads far out of the region.
            is_near = change < (_MAX_CORRECTION + share) * _norm(move) or _norm(new) < 1
            if change == 0 or not is_near:
                break
            move = new
        return move

    def _onto_bounds(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Clip a step's end. An answer on an active bound should lie exactly on it."""
        x = self.clipped(x)
        if self.context.limits is None or not multipliers.any():
            return x
        lower, upper = self.context.limits
        bounds = np.where(multipliers > 0, upper, lower)
        is_near = abs(bounds - x) <= _ONTO_BOUND * abs(x - self.centre.x)
        return np.where((multipliers != 0) & is_near, bounds, x)

    def _merit(self, predicted: np.ndarray, multipliers: np.ndarray) -> Merit:
        """The merit for a step with these `predicted` outputs."""
        slopes = self._slopes[1:]
        if not len(slopes):
            return Merit(np.empty(0))
        needed = _PENALTY * _norm(multipliers[1:] * slopes)
        needed = max(needed, _LEAST_PENALTY * self._slopes[0])
        violation = _norm(np.maximum(self.quadratic.constant[1:], 0) / slopes)
        approach = violation - _norm(np.maximum(predicted[1:], 0) / slopes)
        if approach > _TINY:
            # A step towards the constraints must lower the merit, whatever it costs in value.
            needed = max(needed, 2 * predicted[0] / approach)
        # The penalty falls only slowly, or two points could beat each other in turn.
        return Merit(max(needed, (needed + self.region.penalty) / 2) / slopes)


def finest_move(x: np.ndarray, whitening: np.ndarray, eps: float) -> float:
    """The least distance from `x`, in trust radii, at which a point shows a slope."""
    return eps**_FINEST * abs(x[:, None] * whitening).max()


def _norm(vector: np.ndarray) -> float:
    """A vector's length. NumPy's own function takes several times as long on a short one."""
    return np.sqrt(vector @ vector)
