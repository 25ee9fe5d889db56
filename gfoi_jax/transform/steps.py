"""The steps of `smoothed_adam`, for the perturbed leaves and for those with exact gradients.

Adam works in units of each leaf's width. It is given the estimate times the width, which has no
unit, and its step is a share of the width. So the rate falls as the width does. Leaves that follow
their exact gradients have no width, and their steps are a share of their sizes.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import count
from gfoi_jax.smoothing import rounding
from gfoi_jax.smoothing.estimate import Estimate
from gfoi_jax.smoothing.leaves import Leaves
from gfoi_jax.smoothing.pieces import Pieces
from gfoi_jax.smoothing.widths import Widths, sizes_of
from gfoi_jax.transform.moments import Moments, pieces_of
from gfoi_jax.transform.states import SmoothedAdamState

if TYPE_CHECKING:
    import optax


# See `_rate`. These were chosen on the tasks that `benchmarks.training.untuned` marks as seen. The
# extra rate lifts the pendulum to its better optimum, and the decay lowers the regression's error.
_BASE_RATE, _EXTRA_RATE, _DECAY_STEPS = 0.2, 1.0, 100
_FULL_RATE_SAMPLES = 128
# The first step of a leaf with an exact gradient, in its units. On the digits 0.03 takes twice the
# updates, and 0.3 ends on a higher error.
_EXACT_RATE = 0.1
# Adam's usual ε suits the estimate, which has no unit. An exact gradient has the loss's.
_EPS, _EXACT_EPS = 1e-8, 1e-18


class LeafSteps(NamedTuple):
    """For each of some leaves, its update and its next moments."""

    moves: list[jax.Array]
    mu: list[jax.Array]
    nu: list[jax.Array]


def smoothed_step(
    state: SmoothedAdamState, leaves: Leaves, found: Estimate, given: optax.Updates | None
) -> tuple[LeafSteps, Widths]:
    """The step of the perturbed leaves, and the widths for the next update."""
    pieces, old = pieces_of(leaves.free), state.widths
    units = pieces.spread(old.units[: len(leaves.free)])
    grad = pieces.joined(found.grad)
    if given is not None:  # The estimate is that of λ times the loss.
        exact = pieces.joined(exact_gradients(leaves, given))
        grad = [a + found.info.scale.astype(a.dtype) * b for a, b in zip(grad, exact, strict=True)]
    unitless = [
        (old.factor * unit).astype(a.dtype) * a for unit, a in zip(units, grad, strict=True)
    ]
    moments = _moments(state, leaves, pieces)
    cosine, widths = moments.cosine(unitless), old.after_successes(found)
    unitless = [jnp.where(widths.is_found, block, 0) for block in unitless]
    directions, moments = moments.stepped(unitless, state.adam.count, _EPS)
    length = _rate(state.adam.count, len(found.values), count(leaves.free)) * widths.stride
    step = _step(leaves, pieces, directions, [length * unit for unit in units], moments)
    return step, widths.after_progress(found, cosine)


def exact_step(state: SmoothedAdamState, leaves: Leaves, given: optax.Updates | None) -> LeafSteps:
    """The step of the leaves that follow their exact gradients.

    They do not wait for a width. A last layer of zeros hides the perturbed leaves from the loss, so
    no width would be found until that layer had moved.
    """
    pieces = pieces_of(leaves.free)
    grad = pieces.joined(exact_gradients(leaves, given))
    directions, moments = _moments(state, leaves, pieces).stepped(grad, state.count, _EXACT_EPS)
    rate = _EXACT_RATE / jnp.sqrt(1 + state.count.astype(float) / _DECAY_STEPS)
    # A leaf that has grown takes longer steps, so it reaches a goal of any size.
    units = jnp.maximum(state.widths.units[-len(leaves.free) :], sizes_of(leaves))
    return _step(leaves, pieces, directions, pieces.spread(rate * units), moments)


def _step(
    leaves: Leaves,
    pieces: Pieces,
    directions: list[jax.Array],
    lengths: list[jax.Array],
    moments: Moments,
) -> LeafSteps:
    steps = [-length.astype(a.dtype) * a for length, a in zip(lengths, directions, strict=True)]
    moves = list(map(_move, leaves.free, pieces.cut(steps)))
    return LeafSteps(moves, pieces.cut(moments.mu), pieces.cut(moments.nu))


def _moments(state: SmoothedAdamState, leaves: Leaves, pieces: Pieces) -> Moments:
    mu, nu = leaves.select(state.adam.mu), leaves.select(state.adam.nu)
    if any(own is None for own in mu):
        raise ValueError("The state was made with another mask. Call opt.init with this one.")
    return Moments(pieces.joined(mu), pieces.joined(nu))


def exact_gradients(leaves: Leaves, given: optax.Updates | None) -> list[jax.Array]:
    """The exact gradients. One that is missing or not finite counts as 0, like an invalid value."""
    try:
        each = [None] * len(leaves.free) if given is None else leaves.select(given)
    except ValueError as error:
        raise ValueError(f"updates must be a gradient, shaped like params, but: {error}") from None

    def checked(name: str, leaf: jax.Array, own: Any) -> jax.Array:
        own = jnp.asarray(0 if own is None else own, rounding.widened_dtype(leaf.dtype))
        if own.shape not in ((), leaf.shape):
            raise ValueError(
                f"updates{name} has the shape {own.shape}, but params{name} has {leaf.shape}."
            )
        return jnp.where(jnp.isfinite(own), own, jnp.zeros_like(leaf, own.dtype))

    return list(map(checked, leaves.names, leaves.free, each))


def _rate(num_steps: jax.Array, num_samples: int, size: int) -> jax.Array:
    """Adam's step in widths, for `size` parameters.

    The less of the estimate is noise, the further it can be followed. So the rate is higher when
    there are about as many samples as parameters, and lower when there are few samples.
    """
    share = min(1.0, num_samples / _FULL_RATE_SAMPLES)
    first = _BASE_RATE + _EXTRA_RATE * num_samples / (num_samples + size)
    return first * jnp.sqrt(share / (1 + num_steps.astype(float) / _DECAY_STEPS))


def _move(leaf: jax.Array, step: jax.Array) -> jax.Array:
    """The update of a leaf. A narrow float would lose a small step, so it is rounded at random."""
    if not rounding.is_narrow(leaf.dtype):
        return step
    moved = rounding.at_random(rounding.widened(leaf) + step, leaf.dtype, step[(0,) * step.ndim])
    return (rounding.widened(moved) - rounding.widened(leaf)).astype(leaf.dtype)
