"""Find the constraints and the kinks that pass through a ball.

A loss with kinks is made of smooth pieces. A probe shows the piece that holds at its point, which
is extended to the centre. Two pieces are equal on the kink between them, so their difference is one
more constraint that the minimum keeps at 0. A smooth loss has one piece, and no such constraint.

Each pair of probes lies along a direction that crosses none of the kinks found so far. If a convex
loss has another kink, the pair straddles it. So d pairs find all, however acute their angles are.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.run.derivative.ball import Ball, norm

# Pairs beyond d, in case a direction happens to lie along a kink.
_NUM_SPARE = 2
# The last pairs cross the known kinks on purpose. They show if more meet than there is room for.
# These are their lengths in radii. A short one falls between two kinks that were taken for one.
_CHECKS = (1, 1, 1 / 4, 1 / 16)
# The rounding of a gradient, in spacings of the floats. It covers a sum of thousands of terms.
_ROUNDING = 256
# A kink changes the gradient this many times more than the curvature does. The edge of Huber's
# loss, where only the curvature jumps, changes it by up to twice as much.
_SHARPNESS = 4
# The error of a gradient that is extended to the centre, as a share of the change on the way.
_EXTENSION_ERROR = 0.05
# What is left of a unit vector is a direction only if it is longer than this.
_MIN_LENGTH = 1e-3
# Constraints are added to the loss with this many times its slope, so that their kinks show too.
_PENALTY = 4


class Basis(NamedTuple):
    """Gram-Schmidt on R rows, each the linear function `values[i] + gradients[i] @ offset`.

    Attributes:
        values: (R,)
        gradients: (R, d)
        errors: (R,) The norm of each gradient's error.
        normals: (R, d) Orthonormal vectors, or 0 for a row that adds no direction.
        recipes: (R, R) The matrix with `normals = recipes @ gradients`.
    """

    values: jax.Array
    gradients: jax.Array
    errors: jax.Array
    normals: jax.Array
    recipes: jax.Array

    @classmethod
    def empty(cls, num_rows: int, like: jax.Array) -> Self:
        shapes = [(), like.shape, (), like.shape, (num_rows,)]
        return cls(*(jnp.zeros((num_rows, *shape), like.dtype) for shape in shapes))

    @property
    def is_independent(self) -> jax.Array:
        return (self.normals != 0).any(axis=1)

    @property
    def inverse(self) -> jax.Array:
        """(d, R) The least step that changes the independent rows by given amounts."""
        return self.normals.T @ self.recipes

    def tangent(self, vector: jax.Array) -> jax.Array:
        """The part of a vector that changes no row."""
        return vector - (self.normals @ vector) @ self.normals

    def with_row(
        self,
        row: jax.Array,
        value: jax.Array,
        gradient: jax.Array,
        error: jax.Array,
        least: jax.Array,
    ) -> Self:
        """The row adds a direction if its new part exceeds its error by more than `least`."""
        errors = self.errors.at[row].set(error)
        recipe = (-(self.normals @ gradient) @ self.recipes).at[row].set(1)
        # The second projection removes the rounding of the first.
        rest = self.tangent(self.tangent(gradient))
        is_new = norm(rest) > least + norm(recipe * errors)
        return type(self)(
            self.values.at[row].set(value),
            self.gradients.at[row].set(gradient),
            errors,
            self.normals.at[row].set(jnp.where(is_new, rest / norm(rest), 0)),
            self.recipes.at[row].set(jnp.where(is_new, recipe / norm(rest), 0)),
        )


class Piece(NamedTuple):
    """What a probe at `offset` shows. The value and its derivatives are extended to the centre.

    Attributes:
        partials: The value's derivative in each array of the data.
        bend: What the curvature adds to the gradient between the centre and the probe.
    """

    offset: jax.Array
    value: jax.Array
    gradient: jax.Array
    partials: list[jax.Array]
    bend: jax.Array


class ActiveSet(NamedTuple):
    """The rows that the minimum keeps at 0: first C constraints, then the kinks of P pairs.

    Each row is made of *terms*, which are weighted sums of the outputs at an offset. A constraint
    is one term, and a pair's row is the difference of two.

    Attributes:
        basis: The C + P rows.
        is_active: (C + P,) Whether a row is an active constraint or a kink.
        is_inequality: (C,)
        weights: (C + 2P, outputs) The weights of each term.
        terms: (C + 2P,) What the probes showed of each.
        is_sound: Whether all active constraints have a row, and the loss rises off each kink.
    """

    basis: Basis
    is_active: jax.Array
    is_inequality: jax.Array
    weights: jax.Array
    terms: Piece
    is_sound: jax.Array

    @property
    def pieces(self) -> Piece:
        """The terms of the pairs."""
        return jax.tree.map(lambda a: a[len(self.is_inequality) :], self.terms)

    @property
    def rows(self) -> np.ndarray:
        """(C + P, C + 2P) The matrix that makes the rows from the terms."""
        count = len(self.is_inequality)
        pairs = np.kron(np.eye(len(self.is_active) - count), [1, -1])
        rows = np.pad(pairs, ((count, 0), (count, 0)))
        rows[:count, :count] = np.eye(count)
        return rows.astype(self.weights.dtype)


def active_set(ball: Ball, downhill: jax.Array) -> ActiveSet:
    """Probe a ball. If a smaller one sloped `downhill`, a kink in this one must end that slope."""
    program, size = ball.program, len(ball.centre)
    num_pairs = size + _NUM_SPARE + len(_CHECKS)
    middle = ball.inside(jnp.zeros_like(ball.centre))
    chosen = _nearest_constraints(ball, middle)
    count = len(chosen.is_active)
    rounding = jnp.asarray(_ROUNDING * program.eps, middle.dtype)
    # Each probe lies this many radii off the known kinks, so that rounding puts it on none.
    jitter = program.eps**0.5 + 2 * program.eps / ball.size

    def add_constraint(row: jax.Array, basis: Basis) -> Basis:
        return basis.with_row(row, sides.value[row], sides.gradient[row], rounding, rounding)

    constrained = Basis.empty(count + num_pairs, middle)
    if count:
        sides = jax.vmap(lambda weights: _piece(ball, middle, weights))(chosen.weights)
        constrained = jax.lax.fori_loop(0, count, add_constraint, constrained)

    def add_pair(basis: Basis, inputs: tuple) -> tuple[Basis, tuple]:
        pair, draw, reach = inputs
        along = basis.tangent(draw)
        is_check = (pair >= size + _NUM_SPARE) | (norm(along) < _MIN_LENGTH)
        direction = jnp.where(is_check, constrained.tangent(draw), along)
        direction = jnp.where(norm(direction) < _MIN_LENGTH, 0, direction / norm(direction))
        crossing = jnp.clip(-basis.inverse @ basis.values, -1, 1) + jitter * draw
        outward = reach * jnp.stack([direction, -direction])
        pieces = jax.vmap(lambda a: _piece(ball, crossing + a, chosen.penalised))(outward)

        jump, bend = pieces.gradient[0] - pieces.gradient[1], norm(pieces.bend).max()
        noise = rounding * norm(pieces.gradient).max()
        error, least = noise + _EXTENSION_ERROR * bend, _SHARPNESS * bend
        basis = basis.with_row(count + pair, pieces.value[0] - pieces.value[1], jump, error, least)
        is_kink = norm(jump) > least + error
        rises = (pieces.gradient * outward).sum(axis=1).min() > noise
        return basis, (pieces, is_kink, rises | ~is_kink)

    normal = np.random.default_rng(0).normal(size=(num_pairs, size))
    draws = jnp.asarray(normal / np.linalg.norm(normal, axis=1, keepdims=True), middle.dtype)
    draws = draws.at[-len(_CHECKS)].set(jnp.where(downhill.any(), downhill, draws[-len(_CHECKS)]))
    reaches = np.r_[np.ones(size + _NUM_SPARE), _CHECKS].astype(middle.dtype)
    basis, found = jax.lax.scan(add_pair, constrained, (jnp.arange(num_pairs), draws, reaches))
    pairs, is_kink, rises = found
    terms = jax.tree.map(lambda a: a.reshape(2 * num_pairs, *a.shape[2:]), pairs)
    if count:
        terms = jax.tree.map(lambda *parts: jnp.concatenate(parts), sides, terms)
    return ActiveSet(
        basis,
        is_active=jnp.concatenate([chosen.is_active, is_kink]),
        is_inequality=chosen.is_inequality,
        weights=jnp.concatenate([chosen.weights, jnp.tile(chosen.penalised, (2 * num_pairs, 1))]),
        terms=terms,
        is_sound=chosen.is_complete & rises.all(),
    )


class _Constraints(NamedTuple):
    """The C constraints that are nearest to being broken, scaled to gradients of length 1.

    Attributes:
        weights: (C, outputs) The weights that pick and scale each, or 0 if it is not active.
        penalised: The weights of the loss, with a multiple of the active constraints added.
        is_complete: Whether no others are active.
    """

    is_active: jax.Array
    is_inequality: jax.Array
    weights: jax.Array
    penalised: jax.Array
    is_complete: jax.Array


def _nearest_constraints(ball: Ball, offset: jax.Array) -> _Constraints:
    program = ball.program
    total = len(program.is_equality)

    def outputs(offset: jax.Array) -> jax.Array:
        # With no constraints, nothing here needs the user's function.
        return program.outputs(ball.point(offset), program.data) if total else 0 * offset[:1]

    gradients = program.calculus.jacobian(outputs)(offset)
    values, lengths = outputs(offset)[1:], norm(gradients[1:])
    # A constraint with no slope depends only on the integers, or says only pass or fail.
    is_equality = program.is_equality & (lengths != 0)
    is_active = is_equality | (~program.is_equality & ~(values + lengths <= 0))
    order = jnp.argsort(-2 * is_equality - is_active)[: len(offset) + _NUM_SPARE]
    scales = jnp.where(is_active, 1 / lengths, 0)[order]
    weights = scales[:, None] * jax.nn.one_hot(order + 1, total + 1, dtype=offset.dtype)
    penalty = _PENALTY * jnp.nan_to_num(norm(gradients[0]))
    return _Constraints(
        is_active=is_active[order],
        is_inequality=~is_equality[order],
        weights=weights,
        penalised=(penalty * weights.sum(axis=0)).at[0].set(1),
        is_complete=is_active.sum() <= len(order),
    )


def _piece(ball: Ball, offset: jax.Array, weights: jax.Array) -> Piece:
    calculus, data = ball.program.calculus, ball.program.data
    offset = ball.inside(offset)

    def slopes(offset: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        """In one pass, since two might round to different sides of a kink."""
        return calculus.jacobian(lambda both: ball.term(both[0], both[1], weights))((offset, data))

    at_probe, changes = calculus.along(slopes, offset, offset)
    gradient, partials = jax.tree.map(jnp.subtract, at_probe, changes)
    value = ball.term(offset, data, weights) - (gradient + changes[0] / 2) @ offset
    return Piece(offset, value, gradient, partials, changes[0])
