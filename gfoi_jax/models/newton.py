"""Newton's step on a quadratic model, within a trust region, the bounds and the constraints.

This is sequential quadratic programming on the model, so it costs no evaluations. Each turn
linearises the modelled constraints at the last step, and solves the quadratic programme. Both the
trust region and the regression take this step.

The k coordinates u are whitened: a move u changes the point by u·root, and the trust region is
|u| ≤ 1. In many dimensions `root` and the Hessians are diagonal, and are held as vectors. It works
in NumPy and in JAX.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import Array, Count, Flag, Real, absolute, clip, dot, library, times
from gfoi_jax.models.projection import lengths, nearest
from gfoi_jax.models.quadratic import Quadratic

# The most programmes, beside one that only finds the first multipliers.
_SQP_TURNS = 3
# The turns end sooner once one has changed the step by less than this share.
_SETTLED = 0.1
# The second-order corrections with which a whole step ends.
_CORRECTIONS = 4
# Before the constraints cut it back, a step goes at most this far along any eigenvector.
_MAX_UNCONSTRAINED = 10
# A multiplier times its constraint's gradient is at most this many times the objective's gradient.
# The multipliers of constraints that cannot all hold would grow without limit.
_MAX_MULTIPLIER = 10


class Curvature(NamedTuple):
    """A Hessian's eigenvalues, and its eigenvectors as rows, or ones if it is diagonal."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, hessian: Array) -> Self:
        xp = library(hessian)
        if hessian.ndim == 1:
            return cls(hessian, xp.ones_like(hessian))
        size = absolute(hessian).max()
        values, columns = xp.linalg.eigh(xp.where((size > 0) & (size < np.inf), hessian / size, 0))
        return cls(size * values, columns.T)

    def scaled_vectors(self, factors: Array) -> Array:
        """Each eigenvector times its factor."""
        return (self.vectors.T * factors).T


class NewtonStep(NamedTuple):
    """A step, and what was found on the way.

    Attributes:
        move: The vector u.
        multipliers: Lagrange's multiplier for each output. The first, the objective's, is 1.
        bound_multipliers: One for each coordinate, which is positive at its upper bound and
            negative at its lower one. There are none without bounds, or in the diagonal form.
        curvature: That of the Lagrangian. The slope against an active constraint or bound counts
            as curvature across it, since it holds the answer in place just as well.
        convex_values: The positive eigenvalues with which the step was computed.
    """

    move: Array
    multipliers: Array
    bound_multipliers: Array
    curvature: Curvature
    convex_values: Array

    @property
    def slopes(self) -> Array:
        """Along each eigenvector, the slope that the step goes down."""
        return self.convex_values * times(self.move, self.curvature.vectors.T)


class Subproblem(NamedTuple):
    """Minimise the model's first output, with each of the m others at most 0.

    Attributes:
        root: (k, d), or (d,) in the diagonal form.
        lower: With `upper`, the range of each coordinate's change, or None if there are no bounds.
        margins: For each constraint, how far under 0 to keep it. It is 0 for an equality.
        is_equality: For each constraint, whether it must be 0, as opposed to at most 0.
        augmentation: Across each active constraint or bound, this many times the Lagrangian's
            greatest curvature is added. That moves no solution, but shows in a step's `curvature`.
    """

    model: Quadratic
    root: Array
    lower: Any
    upper: Any
    margins: Array
    is_equality: np.ndarray
    augmentation: float = 0.0

    @property
    def has_bound_rows(self) -> bool:
        """With a diagonal Hessian it is enough to clip the step to the bounds afterwards."""
        return self.lower is not None and self.root.ndim == 2

    def solved(self, error: Real) -> NewtonStep:
        """The whole step, with its corrections. `error` is that of the Hessian's eigenvalues."""
        xp = library(self.model, self.root)
        step = self.by_sqp(error)
        move = step.move
        if len(self.margins):
            count = xp.asarray(_CORRECTIONS)
            move = control.repeat(count, lambda move, _: _shortened(self.corrected(move)), move)
        if self.lower is not None and not self.has_bound_rows:
            held = xp.clip(move, self.lower / self.root, self.upper / self.root)
            values = step.curvature.values + step.convex_values * absolute(move - held)
            step = step._replace(curvature=step.curvature._replace(values=values))
            move = held
        return step._replace(move=_shortened(move))

    def by_sqp(self, error: Real, multipliers: Array | None = None) -> NewtonStep:
        """The step before any correction. `multipliers` are a guess at the step's own."""
        xp = library(self.model, self.root)
        zeros = xp.zeros_like(self.model.gradient[0])
        # With no guess, the first turn knows nothing of the constraints' curvature. So only its
        # multipliers count.
        num_blind = int(multipliers is None)
        if multipliers is None:
            multipliers = xp.asarray(np.arange(1 + len(self.margins)) == 0, zeros.dtype)
        no_hessian = xp.zeros_like(self.model.hessian[0])
        at_bounds = xp.zeros(self.root.shape[-1] * self.has_bound_rows, zeros.dtype)
        first = NewtonStep(zeros, multipliers, at_bounds, Curvature(zeros, no_hessian), zeros)
        if not (len(self.margins) or self.has_bound_rows):
            return self._turn(first, no_hessian, error)[0]

        def turn(
            old: tuple[NewtonStep, Array, Flag], index: Count
        ) -> tuple[NewtonStep, Array, Flag]:
            last, active_hessian, _ = old
            step, active_hessian = self._turn(last, active_hessian, error)
            move = _shortened(step.move) * (index >= num_blind)
            change = move - last.move
            is_moving = dot(change, change) > _SETTLED**2 * dot(move, move)
            return step._replace(move=move), active_hessian, is_moving

        def goes_on(now: tuple[NewtonStep, Array, Flag], index: Count) -> Flag:
            return (index <= num_blind) | (now[2] & (index < num_blind + _SQP_TURNS))

        start: tuple[NewtonStep, Array, Flag] = first, no_hessian, np.True_
        return control.while_loop(goes_on, turn, start)[0]

    def corrected(self, move: Array) -> Array:
        """A second-order correction, which takes a move back onto curved constraints."""
        return nearest(move, *self.linearised(move))[0]

    def linearised(self, move: Array) -> tuple[Array, Array, Array]:
        """The constraints about a move, and then the bounds, as low ≤ rows·u ≤ high."""
        xp = library(move)
        rows = self.model.gradient_at(move)[1:]
        high = dot(rows, move) - self.model(move)[1:] - self.margins
        low = xp.where(self.is_equality, high, -np.inf)
        if self.has_bound_rows:
            rows = xp.concatenate([rows, self.root.T])
            low = xp.concatenate([low, self.lower])
            high = xp.concatenate([high, self.upper])
        return rows, low.astype(rows.dtype), high.astype(rows.dtype)

    def _turn(
        self, last: NewtonStep, active_hessian: Array, error: Real
    ) -> tuple[NewtonStep, Array]:
        """Solve the programme about the last move.

        `active_hessian` is the curvature that stands for the active constraints and bounds.
        """
        xp = library(last.move)
        dtype = last.move.dtype
        num_constraints = len(self.margins)
        is_free = not (num_constraints or self.has_bound_rows)
        hessian = self.model.weighted_hessian(last.multipliers)
        curvature = Curvature.of(hessian + active_hessian)
        # This is the programme's gradient at u = 0, along the eigenvectors.
        gradient = times(self.model.gradient_at(last.move)[0], curvature.vectors.T)
        gradient -= curvature.values * times(last.move, curvature.vectors.T)
        # A curvature that may be 0 must not send the step far, and nor may a negative one.
        least = absolute(gradient) / (1 if is_free else _MAX_UNCONSTRAINED) + xp.finfo(dtype).tiny
        convex_values = xp.maximum(xp.hypot(curvature.values, error), least).astype(dtype)
        # In units of these widths the Hessian is the identity, so the programme is a projection.
        widths = convex_values**-0.5
        basis = curvature.scaled_vectors(widths)
        if is_free:
            move = times(-gradient * widths, basis)
            step = last._replace(move=move, curvature=curvature, convex_values=convex_values)
            return step, active_hessian

        rows, low, high = self.linearised(last.move)
        point, multipliers = nearest(-gradient * widths, times(rows, basis.T), low, high)
        norms = lengths(rows)
        most = _MAX_MULTIPLIER * lengths(self.model.gradient[:1]) / norms
        multipliers = clip(multipliers, -most, most)
        across = absolute(multipliers) * norms
        across += self.augmentation * absolute(hessian).max() * (multipliers != 0)
        normals = rows / norms[:, None]
        if basis.ndim == 2:
            active_hessian = dot(across * normals.T, normals)
        else:
            active_hessian = dot(across, normals**2)
        step = NewtonStep(
            move=times(point, basis),
            multipliers=xp.concatenate([last.multipliers[:1], multipliers[:num_constraints]]),
            bound_multipliers=multipliers[num_constraints:],
            curvature=curvature,
            convex_values=convex_values,
        )
        return step, active_hessian


def _shortened(move: Array) -> Array:
    xp = library(move)
    return move / xp.maximum(xp.sqrt(dot(move, move)), 1)
