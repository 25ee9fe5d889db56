"""The trust-region subproblem: minimise a quadratic within |u| ≤ 1, bounds and constraints.

This is sequential quadratic programming on the model, so it costs no evaluations. Each turn
linearises the constraints at the last step. If they cannot all be met within most of the ball, they
are relaxed to what can (Byrd and Omojokun, 1989). The Hessian of the Lagrangian is then shifted
until the programme's solution lies in the ball. It works in NumPy and in JAX.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import dot, library
from gfoi_jax.models.projection import lengths, nearest
from gfoi_jax.models.quadratic import Eigendecomposition, Quadratic

_SQP_TURNS, _CORRECTIONS, _BISECTIONS = 3, 2, 8
# The turns end sooner once one has changed the step by less than this share.
_SETTLED = 0.1
# The share of the radius that may go towards meeting the constraints.
_NORMAL_SHARE = 0.8
# Constraints that are relaxed get this share more room, so that their multipliers stay finite.
_ROOM = 0.1
# A step of a length between these counts as lying on the ball's surface.
_SHORTEST, _LONGEST = 0.85, 1.05
# Across an active constraint, the programme is this many times stiffer than the Lagrangian. That
# makes it convex wherever the Lagrangian is convex along the constraints, and moves no solution.
_STIFFNESS = 100
# A step aims inside each inequality, since only a feasible point can be the answer. The margin is a
# share of the step's length between these. It may cost this many times that share of the step's
# gain, but no more than half.
_MIN_MARGIN, _MAX_MARGIN, _MARGIN_COST = 1e-3, 0.25, 50


class Step(NamedTuple):
    """The vector u, and the multipliers of the constraints, the upper bounds and the lower ones."""

    move: Any
    multipliers: Any


class Subproblem(NamedTuple):
    """A move u changes the point by u·root.

    Attributes:
        model: The objective, and then each constraint, which must be at most 0.
        bounds: The least and the greatest change of each coordinate, or None.
        is_equality: For each constraint, whether it is one side of an equality.
    """

    model: Quadratic
    root: Any
    bounds: tuple[Any, Any] | None
    is_equality: np.ndarray

    @classmethod
    def of(cls, model: Quadratic, root: Any, bounds: Any, num_equalities: int) -> Self:
        """The sides of the equalities are the last of the model's outputs."""
        is_equality = np.arange(len(model.constant) - 1, 0, -1) <= 2 * num_equalities
        return cls(model, root, bounds, is_equality)

    def solved(self, multipliers: Any, least_cost: Any = 0, share: Any = 0) -> Step:
        """`multipliers` are a guess. The margins should be this `share` of the step's length, and
        may always cost `least_cost` of the objective."""
        gradient, hessian = self.model.gradient[0], self.model.hessian[0]
        xp, first = library(gradient, multipliers), Step(0 * gradient, multipliers)

        def by_turns() -> Step:
            turns = _SQP_TURNS if len(self.is_equality) else 2

            def goes_on(moves: tuple[Step, Any], index: Any) -> Any:
                step, before = moves
                change, length = (xp.linalg.norm(u) for u in (step.move - before, step.move))
                return (index == 0) | ((index < turns) & (change > _SETTLED * length))

            def turn(moves: tuple[Step, Any], _: Any) -> tuple[Step, Any]:
                return self._turn(moves[0]), moves[0].move

            return control.while_loop(goes_on, turn, (first, first.move))[0]

        if len(self.is_equality):
            return self._corrected(by_turns(), least_cost, share)
        move = Eigendecomposition.of(gradient, hessian).least_within(1.0).astype(gradient.dtype)
        free = Step(move, 0 * multipliers)
        if self.bounds is None:
            return free
        change, (lower, upper) = dot(move, self.root), self.bounds
        return control.cond(((change < lower) | (change > upper)).any(), by_turns, free)

    def linearised(self, move: Any) -> tuple[Any, Any]:
        """The constraints about a move, and the bounds, as rows·u ≤ limits."""
        xp = library(move)
        rows = self.model.gradient_at(move)[1:]
        limits = dot(rows, move) - self.model(move)[1:]
        if self.bounds is None:
            return rows, limits
        lower, upper = self.bounds
        rows = xp.concatenate([rows, self.root.T, -self.root.T])
        return rows, xp.concatenate([limits, upper, -lower])

    def lagrangian_hessian(self, multipliers: Any) -> Any:
        hessians, xp = self.model.hessian, library(multipliers)
        return hessians[0] + dot(xp.moveaxis(hessians[1:], 0, -1), multipliers[: len(hessians) - 1])

    def _turn(self, old: Step) -> Step:
        xp, (rows, limits) = library(old), self.linearised(old.move)
        sizes, softness, eps = lengths(rows), self._softness(rows), jnp.finfo(rows.dtype).eps
        rows, limits = rows / sizes[:, None], xp.minimum(limits / sizes, 1 / eps)
        normal = nearest(0 * old.move, rows, limits, softness)[0]
        normal *= _NORMAL_SHARE / xp.maximum(xp.linalg.norm(normal), _NORMAL_SHARE)
        met, unmet = xp.maximum(-dot(rows, normal), 0), xp.maximum(dot(rows, normal) - limits, 0)
        limits += unmet + _ROOM * xp.minimum(met, unmet)

        hessian = self.lagrangian_hessian(old.multipliers)
        gradient = self.model.gradient[0] - dot(hessian - self.model.hessian[0], old.move)
        walls = _STIFFNESS * abs(hessian).max() * (old.multipliers > 0) * rows.T
        eigen = Eigendecomposition.of(gradient - dot(walls, limits), hessian + dot(walls, rows))
        convex = eigen.curvatures - xp.minimum(eigen.curvatures[0], 0)
        size = abs(eigen.slopes).max() + convex[-1] + jnp.finfo(rows.dtype).tiny ** 0.5
        turned = dot(rows, eigen.vectors.T)

        def bisected(old: tuple[Any, ...], index: Any) -> tuple[Any, ...]:
            """`low` and `high` bracket the log of the shift. The least shift is tried first."""
            _, low, high = old
            middle = xp.where(index == 0, low, (low + high) / 2)
            factors = (convex / size + xp.exp(middle)) ** -0.5
            point = -eigen.slopes / size * factors
            # The limits can all be met by now, so the rows give way far less than before.
            point, forces = nearest(point, turned * factors, limits, softness * eps**0.2)
            step = Step(dot(point * factors, eigen.vectors), forces * size / sizes)
            is_long = xp.linalg.norm(step.move) > _LONGEST
            new = step, xp.where(is_long, middle, low), xp.where(is_long, high, middle)
            return new if xp is np else control.cast_like(new, old)

        def is_off_surface(now: tuple[Any, ...], index: Any) -> Any:
            (move, _), low, high = now
            length = xp.linalg.norm(move)
            is_off = (length < _SHORTEST) | (length > _LONGEST)
            return (index == 0) | (is_off & (low < high) & (index <= _BISECTIONS))

        # The least shift is well above rounding. With the greatest, any step fits in the ball.
        ends = 0.625 * math.log(eps), math.log(4 * math.sqrt(len(gradient)))
        first = old, *(xp.full_like(size, end) for end in ends)
        step = control.while_loop(is_off_surface, bisected, first)[0]
        return step._replace(move=step.move / xp.maximum(xp.linalg.norm(step.move) / _LONGEST, 1))

    def _corrected(self, step: Step, least_cost: Any, share: Any) -> Step:
        """Second-order corrections, which take a move back inside curved constraints."""
        xp, count, length = library(step), len(self.is_equality), library(step).linalg.norm
        sizes = lengths(self.linearised(step.move)[0])
        force = dot(step.multipliers[:count], sizes[:count]) + jnp.finfo(sizes.dtype).tiny
        gain = abs(self.model(step.move[None])[0, 0] - self.model.constant[0])
        share = xp.clip(share, _MIN_MARGIN, _MAX_MARGIN)
        cost = xp.minimum(_MARGIN_COST * share, 1 / 2) * gain
        margin = xp.minimum(share * length(step.move), cost / force)
        margin = xp.maximum(margin, xp.minimum(least_cost / force, _MIN_MARGIN))
        margins = margin * sizes * np.pad(~self.is_equality, (0, len(sizes) - count))

        def corrected(move: Any, _: Any) -> Any:
            rows, limits = self.linearised(move)
            new = nearest(move, rows, limits - margins, self._softness(rows))[0]
            # Where the constraints were relaxed, meeting them would lead far out of the ball.
            is_near = (length(new - move) < (0.3 + share) * length(move)) | (length(new) < 1)
            return xp.where(is_near, new, move).astype(move.dtype)

        return step._replace(move=control.repeat(xp.asarray(_CORRECTIONS), corrected, step.move))

    def _softness(self, rows: Any) -> np.ndarray:
        """Where they conflict, the constraints give way before the bounds do."""
        eps, is_constraint = jnp.finfo(rows.dtype).eps, np.arange(len(rows)) < len(self.is_equality)
        return np.where(is_constraint, eps ** (1 / 3), eps**0.6).astype(rows.dtype)
