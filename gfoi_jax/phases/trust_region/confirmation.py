"""The probes with which the trust region verifies its answer, in about 2·d evaluations.

The model vouches only for a strict minimum of a smooth problem. Three kinds of probe test that:

- A pair lies along each principal axis, where the model expects the merit to have risen clearly.
  Each must rise about as expected. The pairs then give the model an exact gradient.
- One point lies much nearer, where a kink would stand out. The new model must predict its value.
- Some lie on a ray, as far out as the evolution would have sampled. If the value dips along it,
  there are other basins nearby, and the evolution may find a better one.

It works in NumPy and in JAX.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import hashing
from gfoi_jax.core.arrays import dot, library
from gfoi_jax.models.projection import lengths
from gfoi_jax.phases.trust_region.local_model import CLEAR, ROUNDING, SMALL, LocalModel, Proposal
from gfoi_jax.phases.trust_region.region import Region

# The ray's points, in first scales.
_RAY = 2 * 0.66 ** np.arange(5, -1, -1)
# A rise may be this many times more or less than was expected.
_LEEWAY = 64
# The trust region afterwards is this many times as wide as the pairs.
_WIDENING = 4
# The near point's error may be this many times the rise that a parabola has there.
_NEAR_ERROR = 8


def capacity(size: int) -> int:
    """The most probes that an answer in `size` coordinates needs."""
    return 2 * size + 1 + len(_RAY)


class Probes(NamedTuple):
    """The rows of `x` hold the pairs, then the near point, and then the ray.

    Attributes:
        expected: The rise of the merit that the model expects at each of the pairs' points.
        num_paired: The number of those points. A bound can leave no room for some.
        rise: The rise at which they aim.
        reach: They vouch for the answer as long as it gains no more than this afterwards.
    """

    x: Any
    expected: Any
    num_paired: Any
    rise: Any
    reach: Any

    @classmethod
    def about(cls, model: LocalModel, proposal: Proposal, seed: Any) -> tuple[Self, Region]:
        """The probes of the model's centre, and the region in which to fit them."""
        rise = library(proposal).maximum(model.negligible(CLEAR), 64 * abs(proposal.gain))
        reach = 4 * (model.negligible(SMALL) + abs(proposal.gain))
        xp, x, region = library(rise), model.centre.x, model.region
        axes, steps = _principal_steps(model, proposal.multipliers, rise)
        changes = dot(axes, region.root)
        # Along an axis that seems flat, the pair goes no further than the coordinates' own sizes.
        room = xp.maximum(abs(x), region.prior) / 4 / abs(changes)
        steps = xp.minimum(steps, xp.where(changes == 0, np.inf, room).min(axis=1))
        steps = xp.where(steps < np.inf, steps, 1)
        changes *= steps[:, None]

        paired = model.clipped(x + xp.concatenate([changes, -changes]))
        moves = model.moves_to(paired)
        is_cut = ~(xp.linalg.norm(dot(moves, axes.T) / steps, axis=1) > 1 / 4)
        order, count = xp.argsort(is_cut, stable=True), (~is_cut).sum(dtype=np.int32)
        expected = proposal.merit(model.quadratic(moves)) - proposal.merit(model.quadratic.constant)

        near, far = hashing.scatter(seed, np.arange(2)[:, None], len(x))
        near = _nearness(x) * dot(near / len(x) ** 0.5, changes)
        others = [_inward(model, near)[None], _RAY[:, None] * _inward(model, far * region.prior)]
        others = model.clipped(x + xp.concatenate(others).astype(x.dtype))
        rows = np.arange(capacity(len(x)), dtype=np.int32)
        rows = xp.where(rows < count, rows, xp.minimum(rows - count + len(paired), rows[-1]))
        probes = cls(
            xp.concatenate([paired[order], others])[rows], expected[order], count, rise, reach
        )
        return probes, region.stretched(axes, _WIDENING * steps)._replace(penalty=0 * rise)

    def count(self, with_ray: Any) -> Any:
        return self.num_paired + 1 + with_ray * len(_RAY)

    def hold(self, model: LocalModel, proposal: Proposal, outputs: Any, rises: Any) -> Any:
        """Whether the probes show a strict and smooth minimum. A call that failed shows nothing.

        Args:
            model: The model that has been fitted to the pairs, with its `proposal`.
            outputs: The value and the constraints at each probe.
            rises: How far each one's merit lies above the centre's.
        """
        xp, rises = library(rises), rises[: len(self.expected)]
        is_shown = (np.arange(len(rises)) < self.num_paired) & (rises < np.inf)
        is_high = rises > _LEEWAY * xp.maximum(self.expected, self.rise)
        is_strict = ~(is_shown & (is_high | (rises < self.rise / _LEEWAY))).any()

        seen, count = outputs[self.num_paired], outputs.shape[1]
        errors = seen - model.quadratic(model.moves_to(self.x[self.num_paired])[None])[0]
        error = abs(errors[0] - model.centre.outputs[0])
        error += dot(proposal.multipliers[: count - 1], abs(errors[1:]))
        allowed = _NEAR_ERROR * (_nearness(self.x) ** 2 * self.rise + model.negligible(ROUNDING))
        return is_strict & ((error <= allowed) | (seen[0] == np.inf))

    def has_dip(self, outputs: Any) -> Any:
        """Whether the value falls anywhere along the feasible part of the ray."""
        xp = library(outputs)
        ray = outputs[self.num_paired + 1 + np.arange(len(_RAY))]
        is_shown = (ray[:, 0] < np.inf) & (ray[:, 1:] <= 0).all(axis=1)
        is_before = np.tri(len(_RAY), k=-1, dtype=bool) & is_shown
        highest = xp.where(is_before, ray[:, 0], -np.inf).max(axis=1)
        return (is_shown & (ray[:, 0] < highest - self.rise)).any()


def _principal_steps(model: LocalModel, multipliers: Any, rise: Any) -> tuple[Any, Any]:
    """Orthogonal axes as rows, and the step along each at which the merit should have risen.

    Across an active constraint or bound, the slope holds the answer in place. It counts as the
    curvature that would rise as much within the same step.
    """
    xp, is_fixed, subproblem = library(rise), model.region.is_fixed, model.subproblem
    rows = subproblem.linearised(0 * model.centre.x)[0]
    forces = multipliers[:, None] * rows / rise
    curvatures = subproblem.lagrangian_hessian(multipliers) / (2 * rise)
    # The walls can be steeper than the rest by more than the floats resolve. Any great stiffness
    # gives the same axes.
    normals = (multipliers > 0)[:, None] * rows / lengths(rows)[:, None]
    stiffness = abs(curvatures).max() / jnp.finfo(rows.dtype).eps ** (1 / 3) + 1
    walls = stiffness * (dot(normals.T, normals) - xp.diag(is_fixed))
    axes = xp.linalg.eigh(xp.nan_to_num(curvatures + walls))[1].T
    bends = abs((dot(axes, curvatures) * axes).sum(axis=1))
    return axes, 1 / (bends**0.5 + abs(dot(forces, axes.T)).sum(axis=0))


def _inward(model: LocalModel, change: Any) -> Any:
    """The change, turned round in each coordinate in which it would cross a bound."""
    x = model.centre.x + change
    return library(x).where(model.clipped(x) == x, change, -change)


def _nearness(like: Any) -> float:
    """The near point's distance as a share of the pairs'. It is 1/90 in float64."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 8)
