"""Newton's step on a response surface, within a trust region, the bounds and the constraints.

This is sequential quadratic programming on the model, so it costs no evaluations. Each turn
linearises the modelled constraints at the last step, and solves the quadratic programme by the
primal-dual active set method (Hintermüller, Ito and Kunisch, 2002). Unlike the trust region's step
in `subproblem.py`, it allows for the Hessian's error, and takes a fixed number of turns.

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
from gfoi_jax.models.quadratic import Quadratic

# The number of quadratic programmes, and also of second-order corrections after them.
_SQP_TURNS = 4
# The number of linear systems that are solved for each programme.
_ACTIVE_SET_TURNS = 12
# The active set method's ridge falls by this factor in each turn.
_RIDGE_DECAY = 0.25
# Up to this many rows, a linear system has an unknown for each row. Beyond it, the system has one
# for each coordinate, which keeps fewer digits but needs memory only in proportion to the rows.
_MAX_DUAL_ROWS = 256
# Before the constraints cut it back, a step goes at most this far along any eigenvector.
_MAX_UNCONSTRAINED = 10
# A multiplier times its constraint's gradient is at most this many times the objective's gradient.
# The multipliers of constraints that cannot all hold would grow without limit.
_MAX_MULTIPLIER = 10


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


class FeasibleSet(NamedTuple):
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


class NewtonStep(NamedTuple):
    """A step, and what was found on the way.

    Attributes:
        move: The vector u.
        multipliers: Lagrange's multiplier for each output. The first, the objective's, is 1.
        curvature: That of the Lagrangian. The slope against an active constraint or bound counts
            as curvature across it, since it holds the answer in place just as well.
        convex_values: The positive eigenvalues with which the step was computed.
    """

    move: Any
    multipliers: Any
    curvature: Curvature
    convex_values: Any

    @property
    def slopes(self) -> Any:
        """Along each eigenvector, the slope that the step goes down."""
        return self.convex_values * times(self.move, self.curvature.vectors.T)


def step(model: Quadratic, root: Any, feasible: FeasibleSet, error: Any) -> NewtonStep:
    """The step towards the model's minimum. `error` is that of the Hessian's eigenvalues."""
    xp = library(model, root)
    dtype = root.dtype
    is_full = root.ndim == 2
    num_constraints = len(feasible.margins)
    # With a diagonal Hessian it is enough to clip the step to the bounds afterwards.
    has_bound_rows = is_full and feasible.lower is not None
    is_free = not (num_constraints or has_bound_rows)

    def linearised(move: Any) -> tuple[Any, Any, Any]:
        """The constraints about a move, and the bounds, as low ≤ rows·u ≤ high."""
        rows = model.gradient_at(move)[1:]
        high = dot(rows, move) - model(move)[1:] - feasible.margins
        low = xp.where(feasible.is_equality, high, -np.inf)
        if has_bound_rows:
            rows = xp.concatenate([rows, root.T]).astype(dtype)
            low = xp.concatenate([low, feasible.lower]).astype(dtype)
            high = xp.concatenate([high, feasible.upper]).astype(dtype)
        return rows, low, high

    def corrected(move: Any, _: Any) -> Any:
        """A second-order correction, which takes the move back onto curved constraints."""
        return _shortened(_nearest(move, *linearised(move))[0]).astype(dtype)

    def turn(old: tuple[NewtonStep, Any], index: Any) -> tuple[NewtonStep, Any]:
        """`active_hessian` is the curvature that stands for the active constraints and bounds."""
        last, active_hessian = old
        lagrangian_hessian = dot(xp.moveaxis(model.hessian, 0, -1), last.multipliers)
        curvature = Curvature.of(lagrangian_hessian + active_hessian)
        # The programme is expanded about the last turn's move, and this is its gradient at u = 0.
        gradient = times(model.gradient_at(last.move)[0], curvature.vectors.T)
        gradient -= curvature.values * times(last.move, curvature.vectors.T)
        # A curvature that may be 0 must not send the step far, and nor may a negative one.
        least = abs(gradient) / (1 if is_free else _MAX_UNCONSTRAINED) + jnp.finfo(dtype).tiny
        convex_values = xp.maximum(xp.hypot(curvature.values, error), least)
        # In this basis the Hessian is the identity, so the programme is a projection.
        basis = curvature.scaled_vectors(convex_values**-0.5)
        point = -gradient * convex_values**-0.5
        if is_free:
            move = times(point, basis)
            return NewtonStep(move, last.multipliers, curvature, convex_values), active_hessian

        rows, low, high = linearised(last.move)
        point, multipliers = _nearest(point, times(rows, basis.T), low, high)
        norms = lengths(rows)
        normals = rows / norms[:, None]
        most = _MAX_MULTIPLIER * lengths(model.gradient[:1])[0]
        slopes = xp.clip(multipliers * norms, -most, most)
        if is_full:
            active_hessian = dot(abs(slopes) * normals.T, normals)
        else:
            active_hessian = dot(abs(slopes), normals**2)
        multipliers = xp.concatenate([last.multipliers[:1], (slopes / norms)[:num_constraints]])
        # The first turn knew nothing of the constraints' curvature, so only its multipliers count.
        move = _shortened(times(point, basis)) * (index > 0)
        new = NewtonStep(move, multipliers, curvature, convex_values)
        return control.cast_like((new, active_hessian), old)

    zeros = xp.zeros_like(model.gradient[0])
    no_hessian = xp.zeros_like(root)
    objective_alone = xp.asarray(np.arange(1 + num_constraints) == 0, dtype)
    first = NewtonStep(zeros, objective_alone, Curvature(zeros, no_hessian), zeros), no_hessian
    found, _ = turn(first, 0) if is_free else control.repeat(xp.asarray(_SQP_TURNS), turn, first)
    if num_constraints:
        found = found._replace(move=control.repeat(xp.asarray(_SQP_TURNS), corrected, found.move))
    if feasible.lower is not None and not is_full:
        held = xp.clip(found.move, feasible.lower / root, feasible.upper / root)
        values = found.curvature.values + found.convex_values * abs(found.move - held)
        found = found._replace(move=held, curvature=found.curvature._replace(values=values))
    return found._replace(move=_shortened(found.move))


def _nearest(point: Any, rows: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """The nearest point with low ≤ rows·point ≤ high, and the multiplier of each row."""
    xp = library(point, rows)
    norms = lengths(rows)
    rows = rows / norms[:, None]
    low, high = low / norms, high / norms
    at_point = dot(rows, point)
    # Without a ridge, more active rows than coordinates would make the system singular.
    least_ridge = 64 * float(jnp.finfo(rows.dtype).eps) ** 0.85

    def turn(old: tuple[Any, Any], index: Any) -> tuple[Any, Any]:
        """`sides` is 1 for a row that is active at `high`, −1 for `low`, and 0 for a free row."""
        multipliers, sides = old
        levels = at_point - dot(rows, dot(multipliers, rows))
        # An active row is let go when its multiplier changes sign, and a broken one becomes active.
        broken = xp.sign(levels - xp.clip(levels, low, high))
        sides = xp.where(sides == 0, broken, xp.where(sides * multipliers < 0, 0, sides))
        sides = xp.where(low == high, 1, sides).astype(multipliers.dtype)
        is_active = sides != 0
        # A large ridge comes first, since with a small one the choice of rows can go in circles.
        ridge = xp.maximum(_RIDGE_DECAY**index, least_ridge)
        gaps = at_point - xp.where(sides > 0, high, low) + ridge * multipliers
        solved = _ridge_solved(rows * is_active[:, None], xp.where(is_active, gaps, 0), ridge)
        return solved.astype(multipliers.dtype), sides

    zeros = xp.zeros_like(at_point)
    multipliers, _ = control.repeat(xp.asarray(_ACTIVE_SET_TURNS), turn, (zeros, zeros))
    return point - dot(multipliers, rows), multipliers / norms


def _ridge_solved(rows: Any, gaps: Any, ridge: Any) -> Any:
    """(rows·rowsᵀ + ridge·I)⁻¹·gaps. With many rows, it comes from Woodbury's identity."""
    xp = library(rows, gaps)
    count, size = rows.shape
    if count <= max(size, _MAX_DUAL_ROWS):
        return xp.linalg.solve(dot(rows, rows.T) + ridge * xp.eye(count, dtype=rows.dtype), gaps)
    # The normal equations would square the condition, and the division magnifies their error.
    augmented = xp.concatenate([rows, ridge**0.5 * xp.eye(size, dtype=rows.dtype)])
    basis = xp.linalg.qr(augmented)[0][:count]
    return (gaps - dot(basis, dot(gaps, basis))) / ridge


def _shortened(move: Any) -> Any:
    xp = library(move)
    return move / xp.maximum(xp.linalg.norm(move), 1)
