"""Newton's step on a response surface, within a trust region, the bounds and the constraints.

This is sequential quadratic programming on the model, so it costs no evaluations. Each turn
linearises the modelled constraints at the last step, and solves the quadratic programme by the
primal-dual active set method (Hintermüller, Ito and Kunisch, 2002).

The coordinates u are whitened: a move u changes the point by u·root, and the trust region is
|u| ≤ 1. In many dimensions `root` and the Hessians are diagonal, and are held as vectors. It works
in NumPy and in JAX.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import control
from gfoi_jax.core.arrays import dot, library, times
from gfoi_jax.models.projection import lengths
from gfoi_jax.models.response_surface import Surface

_SQP_TURNS, _ACTIVE_SET_TURNS = 4, 12
# The active set method's ridge falls by this factor in each turn.
_SOFTNESS = 0.25
# Before the constraints cut it back, a step goes at most this far along any eigenvector.
_MAX_UNCONSTRAINED = 10
# A constraint pushes at most this many times as hard as the objective does. Constraints that cannot
# all hold would push without limit.
_MAX_FORCE = 10


class Curvature(NamedTuple):
    """A Hessian's eigenvalues, and its eigenvectors as rows, or ones if it is diagonal."""

    values: Any
    vectors: Any

    @classmethod
    def of(cls, hessian: Any) -> Self:
        xp = library(hessian)
        if hessian.ndim == 1:
            return cls(hessian, xp.ones_like(hessian))
        size = abs(hessian).max()
        values, columns = xp.linalg.eigh(xp.nan_to_num(hessian / size))
        return cls(size * values, columns.T)

    def scaled_vectors(self, factors: Any) -> Any:
        """Each eigenvector times its factor."""
        return (self.vectors.T * factors).T


class Limits(NamedTuple):
    """What a step must respect.

    Attributes:
        lower: With `upper`, the range of each coordinate's change, or None if there are no bounds.
        margins: For each constraint, the distance to keep from 0. It is 0 for an equality.
        is_equality: For each constraint, whether it must be 0, as opposed to at most 0.
    """

    lower: Any
    upper: Any
    margins: Any
    is_equality: np.ndarray


class Step(NamedTuple):
    """A step, and what was found on the way.

    Attributes:
        move: The vector u.
        multipliers: Lagrange's multiplier for each output. The first, the objective's, is 1.
        curvature: That of the Lagrangian. The slope against an active constraint or bound counts
            as curvature across it, since it holds the answer in place just as well.
        stiffness: The positive eigenvalues with which the step was computed.
    """

    move: Any
    multipliers: Any
    curvature: Curvature
    stiffness: Any

    @property
    def slopes(self) -> Any:
        """Along each eigenvector, the slope that the step goes down."""
        return self.stiffness * times(self.move, self.curvature.vectors.T)


def predicted(surface: Surface, move: Any) -> tuple[Any, Any]:
    """Each output's value and gradient after a move."""
    bends = dot(surface.hessian, move) if surface.hessian.ndim == 3 else surface.hessian * move
    return surface.constant + dot(surface.gradient + bends / 2, move), surface.gradient + bends


def step(surface: Surface, root: Any, limits: Limits, error: Any) -> Step:
    """The step towards the surface's minimum. `error` is that of the Hessian's eigenvalues."""
    xp, gradient, dtype = library(surface, root), surface.gradient[0], root.dtype
    is_full, num_constraints = root.ndim == 2, len(limits.margins)
    # With a diagonal Hessian it is enough to clip the step to the bounds afterwards.
    has_bound_rows = is_full and limits.lower is not None
    is_free = not (num_constraints or has_bound_rows)

    def linearised(move: Any) -> tuple[Any, Any, Any]:
        """The constraints about a move, and the bounds, as low ≤ rows·u ≤ high."""
        levels, rows = (array[1:] for array in predicted(surface, move))
        high = dot(rows, move) - levels - limits.margins
        low = xp.where(limits.is_equality, high, -np.inf)
        if not has_bound_rows:
            return rows, low, high
        parts = (rows, root.T), (low, limits.lower), (high, limits.upper)
        rows, low, high = (xp.concatenate(both).astype(dtype) for both in parts)
        return rows, low, high

    def corrected(move: Any, _: Any) -> Any:
        """A second-order correction, which takes the move back onto curved constraints."""
        return _shortened(_nearest(move, *linearised(move))[0]).astype(dtype)

    def turn(old: tuple[Step, Any], index: Any) -> tuple[Step, Any]:
        """`walls` is the curvature that stands for the active constraints and bounds."""
        (move, multipliers, *_), walls = old
        curvature = Curvature.of(dot(xp.moveaxis(surface.hessian, 0, -1), multipliers) + walls)
        # The programme is expanded about the last turn's move, and this is its slope at u = 0.
        slope = predicted(surface, move)[1][0]
        pull, along = (times(vector, curvature.vectors.T) for vector in (slope, move))
        pull -= curvature.values * along
        # A curvature that may be 0 must not send the step far, and nor may a negative one.
        least = abs(pull) / (1 if is_free else _MAX_UNCONSTRAINED) + jnp.finfo(dtype).tiny
        stiffness = xp.maximum(xp.hypot(curvature.values, error), least)
        scaled, point = curvature.scaled_vectors(stiffness**-0.5), -pull * stiffness**-0.5
        if is_free:
            return Step(times(point, scaled), multipliers, curvature, stiffness), walls

        rows, low, high = linearised(move)
        point, forces = _nearest(point, times(rows, scaled.T), low, high)
        norms, most = lengths(rows), _MAX_FORCE * lengths(gradient[None])[0]
        forces, normals = xp.clip(forces * norms, -most, most), rows / norms[:, None]
        walls = dot(abs(forces) * normals.T, normals) if is_full else dot(abs(forces), normals**2)
        multipliers = xp.concatenate([multipliers[:1], (forces / norms)[:num_constraints]])
        # The first turn knew nothing of the constraints' curvature, so only its multipliers count.
        move = _shortened(times(point, scaled)) * (index > 0)
        new = Step(move, multipliers, curvature, stiffness)
        return control.cast_like((new, walls), old)

    zeros, no_walls = xp.zeros_like(gradient), xp.zeros_like(root)
    alone = xp.asarray(np.arange(1 + num_constraints) == 0, dtype)
    first = Step(zeros, alone, Curvature(zeros, no_walls), zeros), no_walls
    found, _ = turn(first, 0) if is_free else control.repeat(xp.asarray(_SQP_TURNS), turn, first)
    if num_constraints:
        found = found._replace(move=control.repeat(xp.asarray(_SQP_TURNS), corrected, found.move))
    if limits.lower is not None and not is_full:
        held = xp.clip(found.move, limits.lower / root, limits.upper / root)
        values = found.curvature.values + found.stiffness * abs(found.move - held)
        found = found._replace(move=held, curvature=found.curvature._replace(values=values))
    return found._replace(move=_shortened(found.move))


def _nearest(point: Any, rows: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """The nearest point with low ≤ rows·point ≤ high, and the multiplier of each row."""
    xp, norms = library(point, rows), lengths(rows)
    rows, low, high = rows / norms[:, None], low / norms, high / norms
    gram, free = dot(rows, rows.T), dot(rows, point)
    # Without a ridge, more active rows than coordinates would make the system singular.
    least_ridge = 64 * float(jnp.finfo(rows.dtype).eps) ** 0.85

    def turn(old: tuple[Any, Any], index: Any) -> tuple[Any, Any]:
        """`sides` is 1 for a row that is held at `high`, −1 for `low`, and 0 for a free row."""
        forces, sides = old
        levels = free - dot(gram, forces)
        # A held row is let go when its force changes sign, and a broken free one is held.
        broken = xp.sign(levels - xp.clip(levels, low, high))
        sides = xp.where(sides == 0, broken, xp.where(sides * forces < 0, 0, sides))
        sides = xp.where(low == high, 1, sides).astype(forces.dtype)
        # Soft rows come first, since with stiff ones the choice of rows can go round in circles.
        is_held, ridge = sides != 0, xp.maximum(_SOFTNESS**index, least_ridge)
        system = gram * (is_held[:, None] & is_held) + xp.diag(xp.where(is_held, ridge, 1))
        gaps = xp.where(is_held, free - xp.where(sides > 0, high, low) + ridge * forces, 0)
        return xp.linalg.solve(system, gaps).astype(forces.dtype), sides

    zeros = xp.zeros_like(free)
    forces, _ = control.repeat(xp.asarray(_ACTIVE_SET_TURNS), turn, (zeros, zeros))
    return point - dot(forces, rows), forces / norms


def _shortened(move: Any) -> Any:
    xp = library(move)
    return move / xp.maximum(xp.linalg.norm(move), 1)
