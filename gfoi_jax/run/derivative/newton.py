"""Newton's method on the active set, which shows whether the answer is near a strict minimum.

The search's answer is only as precise as the loss's values, so a ball must be large enough to reach
the kinks that it missed by a little. It must also be small enough to hold no others. So the balls
grow, and the first one counts in which all the probes lead to one minimum.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from gfoi_jax.run.derivative.active_set import ActiveSet, active_set
from gfoi_jax.run.derivative.ball import Ball, NonlinearProgram, norm

# The largest ball, and the farthest that the minimum may lie from the answer, in extents.
_MAX_SIZE = 0.01
_MAX_DISTANCE = 0.05
# Each ball is this many times as large as the last.
_GROWTH = 4
# Newton's method has converged when its error is under this many radii.
_MAX_ERROR = 0.25
# How far the minima that a pair of probes show may lie from their middle, in radii.
_MAX_DISAGREEMENT = 0.05
# The greatest share of the inverse Hessian, or of a multiplier, that may be rounding.
_MAX_ROUNDING = 0.01
# An adaptive solver leaves small jumps in a loss. They may be as large as the lesser of these
# shares of the loss and of its rise over an extent. A larger jump is the problem's own.
_ROUGHNESS_OF_VALUE = 1e-2
_ROUGHNESS_OF_RISE = 1e-5


class Model(NamedTuple):
    """The optimality conditions in a ball, linearised. Lengths are in radii.

    If the rows change by r and the Lagrangian's gradient by g, the minimum moves by
    `by_rows @ r + by_gradient @ g`.

    Attributes:
        lagrangian: The coefficient of each term in the Lagrangian.
        mixed: For each array of the data, the derivative in it of the Lagrangian's gradient.
        step: From the centre to the minimum.
        error: How far the centre is from meeting the conditions.
        downhill: The unit vector down the active set, or if that is a point, the last such vector.
        curvature: The Hessian's largest entry.
        is_strict: Whether the probes agree on one minimum, from which the loss rises on all sides.
    """

    active: ActiveSet
    lagrangian: jax.Array
    mixed: list[jax.Array]
    by_rows: jax.Array
    by_gradient: jax.Array
    step: jax.Array
    error: jax.Array
    downhill: jax.Array
    curvature: jax.Array
    is_strict: jax.Array


class _Attempt(NamedTuple):
    """A ball to try next, or once `is_found`, the ball of `model`."""

    centre: jax.Array
    size: jax.Array
    last_error: jax.Array
    is_found: jax.Array
    model: Model


def find_minimum(program: NonlinearProgram, is_wanted: jax.Array) -> tuple[Ball, Model, jax.Array]:
    """A ball about the minimum, its model, and whether they can be trusted."""
    answer = program.answer
    far = jnp.full((), jnp.inf, answer.dtype)
    # Differences of an adaptive solver's gradients are rough, and may need one ball more.
    largest = _MAX_SIZE * (1 if program.calculus.is_exact else _GROWTH)

    def is_open(attempt: _Attempt) -> jax.Array:
        return is_wanted & ~attempt.is_found & (attempt.size <= largest)

    def attempted(attempt: _Attempt) -> _Attempt:
        ball = Ball(program, attempt.centre, attempt.size)
        model = modelled(ball.centre, ball.size, attempt.model.downhill)
        moved = jnp.clip(ball.point(model.step), program.lower, program.upper)
        is_near = (abs(moved - answer) <= _MAX_DISTANCE * program.extents).all()
        is_found = is_near & (model.error <= _MAX_ERROR) & model.is_strict
        is_falling = (model.error > _MAX_ERROR) & (model.error < attempt.last_error / 2)
        is_converging = is_near & is_falling
        return _Attempt(
            centre=jnp.where(is_found, ball.centre, jnp.where(is_converging, moved, answer)),
            size=ball.size * jnp.where(is_found | is_converging, 1, _GROWTH),
            last_error=jnp.where(is_converging, model.error, far),
            is_found=is_found,
            model=model,
        )

    size = jnp.asarray(program.eps**0.75, answer.dtype)
    # With the `jit`, the model is traced once for its shapes and for the loop.
    modelled = jax.jit(lambda centre, size, downhill: _model(Ball(program, centre, size), downhill))
    blank = jax.tree.map(jnp.zeros_like, modelled.eval_shape(answer, size, answer))
    last = jax.lax.while_loop(
        is_open, attempted, _Attempt(answer, size, far, jnp.array(False), blank)
    )
    ball = Ball(program, last.centre, last.size)
    return ball, last.model, last.is_found & _is_no_higher(ball, last.model)


def _model(ball: Ball, downhill: jax.Array) -> Model:
    """Probe a ball, and take a step of sequential quadratic programming."""
    active = active_set(ball, downhill)
    basis, pieces, count = active.basis, active.pieces, len(active.is_inequality)
    gradient = pieces.gradient.mean(axis=0)
    multipliers = -gradient @ basis.inverse
    lagrangian = (multipliers @ active.rows).at[count:].add(1 / len(pieces.value))
    probed, hessian, mixed = _second_derivatives(ball, active, lagrangian)

    is_vertex = basis.is_independent.sum() == len(gradient)
    by_gradient = jnp.where(is_vertex, 0, -_reduced_inverse(hessian, basis.normals))
    by_rows = -basis.inverse - by_gradient @ hessian @ basis.inverse
    step = by_rows @ basis.values + by_gradient @ gradient

    # Where kinks meet at an acute angle, the step to them is much longer than the way to each.
    misses = abs(basis.values) / norm(basis.gradients)
    slide = by_gradient @ (gradient - hessian @ basis.inverse @ basis.values)
    error = misses.max(where=basis.is_independent, initial=0) + norm(slide)

    slope = basis.tangent(basis.tangent(gradient))
    downhill = jnp.where(is_vertex | ~(norm(slope) > 0), downhill, -slope / norm(slope))

    # A probe on a kink may be rounded to its other side when the Hessian is taken.
    flipped = probed - lagrangian @ (active.terms.gradient + active.terms.bend)
    is_consistent = abs(flipped @ basis.inverse[:, count:]).max() <= _MAX_ROUNDING
    is_strict = (
        active.is_sound
        & _is_held(active, lagrangian, step)
        & _are_kinks_sharp(ball, active)
        & (is_vertex | (is_consistent & _is_curved(ball, active, hessian, by_gradient)))
    )
    curvature = abs(hessian).max()
    return Model(
        active, lagrangian, mixed, by_rows, by_gradient, step, error, downhill, curvature, is_strict
    )


def _is_held(active: ActiveSet, lagrangian: jax.Array, step: jax.Array) -> jax.Array:
    """Whether the step meets all active constraints, and the loss pushes on the inequalities."""
    basis, count = active.basis, len(active.is_inequality)
    gaps = (basis.values + basis.gradients @ step)[:count]
    multipliers = active.weights[:count] @ (lagrangian @ active.weights)
    has_sign = active.is_inequality & basis.is_independent[:count]
    return (abs(gaps) <= _MAX_ERROR).all() & (multipliers > 0).all(where=has_sign)


def _are_kinks_sharp(ball: Ball, active: ActiveSet) -> jax.Array:
    """The values must show where each kink is. If not, it is only the gradients' rounding."""
    rounding = ball.program.eps * abs(active.pieces.value).max()
    return rounding * norm(active.basis.inverse[:, len(active.is_inequality) :]).max() <= 1


def _is_curved(
    ball: Ball, active: ActiveSet, hessian: jax.Array, by_gradient: jax.Array
) -> jax.Array:
    """Whether the Hessian is positive along the active set, and explains what the probes saw."""
    program, count = ball.program, len(active.is_inequality)
    # Third derivatives cancel within a pair. A kink that was missed does not.
    disagreement = norm(active.basis.gradients[count:] @ by_gradient).max() / 2
    rounding = program.eps * abs(jnp.diag(hessian) * jnp.diag(by_gradient)).max()
    is_curved = (disagreement <= _MAX_DISAGREEMENT) & (rounding <= _MAX_ROUNDING)
    if program.calculus.is_exact:
        return is_curved
    # Differences give a Hessian only where they cross no kink, and are well above rounding.
    return is_curved & ~active.is_active[count:].any() & (ball.size >= math.sqrt(program.eps))


def _second_derivatives(
    ball: Ball, active: ActiveSet, lagrangian: jax.Array
) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
    """The Lagrangian's gradient at the probes, and its derivatives in the point and in the data."""
    calculus, size = ball.program.calculus, len(ball.centre)

    def value(inputs: tuple[jax.Array, list[jax.Array]]) -> jax.Array:
        shift, data = inputs
        offsets = active.terms.offset + shift
        return lagrangian @ jax.vmap(ball.term, (0, None, 0))(offsets, data, active.weights)

    def slopes(shift: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        return calculus.jacobian(value)((shift, ball.program.data))

    def along(axis: jax.Array) -> tuple[jax.Array, ...]:
        (gradient, _), changes = calculus.along(slopes, jnp.zeros_like(axis), axis)
        return gradient, *changes

    gradients, hessian, mixed = jax.lax.map(along, jnp.eye(size, dtype=ball.centre.dtype))
    return gradients[0], (hessian + hessian.T) / 2, mixed


def _reduced_inverse(hessian: jax.Array, normals: jax.Array) -> jax.Array:
    """The inverse within the space that is normal to none. It is NaN unless positive there."""
    across = normals.T @ normals
    along = jnp.eye(len(hessian), dtype=hessian.dtype) - across
    reduced = along @ hessian @ along
    unit = abs(reduced).max()
    factor = jnp.linalg.cholesky(reduced / unit + across)
    return along @ cho_solve((factor, True), along) / unit


def _is_no_higher(ball: Ball, model: Model) -> jax.Array:
    """Slopes do not show a jump. If one holds the answer back, the model's minimum lies higher."""
    program, pieces = ball.program, model.active.pieces
    weights = model.lagrangian @ model.active.weights
    offsets = jnp.stack([(program.answer - ball.centre) / ball.radii, ball.inside(model.step)])
    before, after = jax.vmap(lambda a: ball.term(a, program.data, weights))(offsets)
    rise = model.curvature / ball.size**2
    roughness = jnp.minimum(_ROUGHNESS_OF_VALUE * abs(before), _ROUGHNESS_OF_RISE * rise)
    rounding = 16 * program.eps * abs(before) + (norm(pieces.gradient) + norm(pieces.bend)).max()
    return after <= before + roughness + rounding
