"""The implicit function theorem: how the minimum and its value move with the data.

The derivatives are whole matrices. So both of JAX's modes can apply them, whichever modes the
user's function has, and each entry of the data can be judged by itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.run.derivative.active_set import ActiveSet
from gfoi_jax.run.derivative.ball import Ball, NonlinearProgram, norm
from gfoi_jax.run.derivative.newton import Model, find_minimum

# The most by which the minimum may drift off a kink or a constraint, as a share of how far the data
# move those.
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


def jacobians(program: NonlinearProgram, is_success: jax.Array) -> list[Jacobian]:
    """One for each array of the data."""
    if not len(program.answer):
        slopes = program.calculus.jacobian(lambda a: program.outputs(program.answer, a)[0])
        values = map(jnp.ravel, slopes(program.data))
        return [Jacobian(jnp.zeros((0, len(a))), a, is_success & jnp.isfinite(a)) for a in values]
    ball, model, is_found = find_minimum(program, is_success)
    each = zip(program.data, model.active.terms.partials, model.mixed, strict=True)
    return [_jacobian(ball, model, is_found, *arrays) for arrays in each]


def _jacobian(
    ball: Ball,
    model: Model,
    is_found: jax.Array,
    array: jax.Array,
    terms: jax.Array,
    mixed: jax.Array,
) -> Jacobian:
    active = model.active
    terms = terms.reshape(len(terms), array.size)
    mixed = mixed.reshape(len(mixed), array.size)
    move = model.by_rows @ active.rows @ terms + model.by_gradient @ mixed
    value = model.lagrangian @ terms
    is_finite = jnp.isfinite(move).all(axis=0) & jnp.isfinite(value)

    # Where more kinks and constraints meet than there is room for, the data may pull them apart.
    changes = terms + active.terms.gradient @ move
    errors = active.basis.errors / norm(active.basis.gradients)
    slope_error = errors.max(where=active.is_active, initial=0)
    largest = abs(array).max(initial=0)
    allowed = (
        _MAX_DRIFT * _drift(active, terms).max(where=is_finite, initial=0)
        + slope_error * abs(move).max(where=is_finite, initial=0)
        # One radius, while the data change by their own size, is the probes' own error.
        + jnp.where(largest > 0, 1 / largest, 0)
    )
    exists = is_found & is_finite & (_drift(active, changes) <= allowed)
    return Jacobian(ball.radii[:, None] * move, value, exists)


def _drift(active: ActiveSet, changes: jax.Array) -> jax.Array:
    """How many radii off the constraints and kinks a point gets, if the terms change like this."""
    count, slopes = len(active.is_inequality), active.pieces.gradient
    off_constraints = abs(changes[:count]).max(axis=0, initial=0)
    off_kinks = jnp.ptp(changes[count:], axis=0) / norm(slopes - slopes[0]).max()
    return off_constraints + jnp.where(active.is_active[count:].any(), off_kinks, 0)
