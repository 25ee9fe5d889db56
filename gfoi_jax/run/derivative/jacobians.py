"""The implicit function theorem: how the minimum and its value move with the data.

The derivatives are whole matrices. So both of JAX's modes can apply them, whichever modes the
user's function has, and each entry of the data can be judged by itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.run.derivative.ball import Ball, Program, nonzero, norm
from gfoi_jax.run.derivative.newton import Model, find_minimum

# The most by which the minimum may drift off a kink or a constraint, as a share of its own move.
_MAX_DRIFT = 0.03


class Jacobian(NamedTuple):
    """The derivatives in one array of the data, which has p entries.

    Attributes:
        x: (d, p)
        value: (p,)
        exists: (p,) Where this is False, the other two mean nothing.
    """

    x: jax.Array
    value: jax.Array
    exists: jax.Array


def jacobians(program: Program, is_success: jax.Array) -> list[Jacobian]:
    """One for each array of the data."""
    if not len(program.answer):
        slopes = program.calculus.jacobian(lambda a: program.outputs(program.answer, a)[0])
        values = map(jnp.ravel, slopes(program.data))
        return [Jacobian(jnp.zeros((0, len(a))), a, is_success & jnp.isfinite(a)) for a in values]
    ball, model, is_found = find_minimum(program, is_success)
    each = zip(program.data, *_partials(ball, model), strict=True)
    return [_jacobian(ball, model, is_found, *arrays) for arrays in each]


def _partials(ball: Ball, model: Model) -> tuple[list[jax.Array], list[jax.Array]]:
    """The derivatives in the data, at a fixed point: of each term, and of the Newton step that the
    Lagrangian's gradient causes."""
    calculus, active, data = ball.program.calculus, model.active, ball.program.data

    def of_term(offset: jax.Array, weights: jax.Array) -> list[jax.Array]:
        slopes = calculus.jacobian(lambda data, offset: ball.term(offset, data, weights))
        at_probe, change = calculus.along(lambda offset: slopes(data, offset), offset, offset)
        return jax.tree.map(jnp.subtract, at_probe, change)

    def lagrangian(data: list[jax.Array], shift: jax.Array) -> jax.Array:
        terms = jax.vmap(ball.term, (0, None, 0))(active.offsets + shift, data, active.weights)
        return model.lagrangian @ terms

    def of_step(row: jax.Array) -> list[jax.Array]:
        slopes = calculus.jacobian(lagrangian)
        return calculus.along(lambda shift: slopes(data, shift), jnp.zeros_like(row), row)[1]

    terms = jax.vmap(of_term)(active.offsets, active.weights)
    return terms, jax.lax.map(of_step, model.by_gradient)


def _jacobian(
    ball: Ball, model: Model, is_found: jax.Array, array: jax.Array, terms: jax.Array, step: jax.Array
) -> Jacobian:
    active = model.active
    terms = terms.reshape(len(terms), array.size)
    rows = active.rows @ terms
    move = model.by_rows @ rows + step.reshape(len(step), array.size)
    value = model.lagrangian @ terms
    is_finite = jnp.isfinite(move).all(axis=0) & jnp.isfinite(value)

    # Where more kinks and constraints meet than there is room for, the data may pull them apart.
    gradients = active.basis.gradients
    drift = abs(rows + gradients @ move) / nonzero(norm(gradients))[:, None]
    largest = abs(array).max(initial=0)
    # A drift of one radius, while the data change by their own size, is the probes' own error.
    floor = jnp.where(largest > 0, 1 / largest, 0)
    allowed = _MAX_DRIFT * abs(move).max(where=is_finite, initial=0) + floor
    stays = (drift <= allowed).all(axis=0, where=active.is_active[:, None])
    return Jacobian(ball.radii[:, None] * move, value, is_found & is_finite & stays)
