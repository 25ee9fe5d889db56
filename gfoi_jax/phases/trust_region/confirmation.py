"""The probes with which the trust region verifies its answer.

The model vouches only for a strict minimum of a smooth problem. Four kinds of probe test that:

- A *pair* lies along each principal axis, where the model expects the merit to have risen clearly.
  Each must rise about as expected. The pairs then give the model an exact gradient.
- A *cross* lies between each two axes, and measures their entry of the Hessian. Without those, a
  long valley that runs a little aslant of the axes would pass for a bowl. An axis needs none if a
  constraint holds it, or if the residuals' slopes give its curvature.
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
from gfoi_jax.phases.trust_region.region import Nearby, Region

# The ray's points, in first scales.
_RAY = 2 * 0.66 ** np.arange(5, -1, -1)
# A rise may be this many times more or less than was expected.
_LEEWAY = 64
# The trust region afterwards is this many times as wide as the pairs. The new model must rise
# clearly within it, in every direction.
_WIDENING = 4
# The near point's error may be this many times the rise that a parabola has there.
_NEAR_ERROR = 8


class Probes(NamedTuple):
    """The rows of `x` hold the pairs and the crosses, then the near point, and then the ray.

    Attributes:
        expected: The rise of the merit that the model expects at each pair's point and cross.
        num_fitted: The number of those points, to which the next model is fitted.
        is_complete: Whether the model has room for all the crosses that are needed.
        rise: The rise at which the pairs aim.
        reach: The probes vouch for the answer as long as it gains no more than this afterwards.
    """

    x: Any
    expected: Any
    num_fitted: Any
    is_complete: Any
    rise: Any
    reach: Any

    @classmethod
    def empty(cls, nearby: Nearby) -> Self:
        """Room for as many pairs and crosses as `nearby` can hold beside the centre."""
        xp, (capacity, size), dtype = library(nearby), nearby.x.shape, nearby.x.dtype
        count = min(2 * size + size * (size - 1) // 2, capacity - 2)
        x, zero = xp.zeros((count + 1 + len(_RAY), size), dtype), xp.zeros((), dtype)
        return cls(x, xp.zeros(count, dtype), zero.astype(np.int32), zero > 0, zero, zero)

    def about(self, model: LocalModel, proposal: Proposal, seed: Any) -> tuple["Probes", Region]:
        """New probes of the model's centre, and the region in which to fit them."""
        xp, x, region = library(proposal), model.centre.x, model.region
        rise = xp.maximum(model.negligible(CLEAR), 64 * abs(proposal.gain))
        axes, steps, is_soft = _principal_steps(model, proposal.multipliers, rise)
        changes = dot(axes, region.root)
        # Along an axis that seems flat, the pair goes no further than the coordinates' own sizes.
        room = xp.maximum(abs(x), region.prior) / 4 / abs(changes)
        steps = xp.minimum(steps, xp.where(changes == 0, np.inf, room).min(axis=1))
        steps = xp.where(steps < np.inf, steps, 1)
        changes *= steps[:, None]

        # A bound may leave no room for one of a pair, and a fixed coordinate none for either.
        paired = model.clipped(x + xp.concatenate([changes, -changes]))
        has_room = xp.linalg.norm(dot(model.moves_to(paired), axes.T) / steps, axis=1) > 1 / 4
        is_soft &= has_room.reshape(2, -1).any(axis=0)
        # With the soft axes first, the first k·(k − 1)/2 crosses are those of k soft axes.
        inward = xp.where(has_room[: len(x), None], changes, -changes)
        inward, num_soft = inward[xp.argsort(~is_soft, stable=True)], is_soft.sum()
        num_crosses, most = num_soft * (num_soft - 1) // 2, len(self.expected) - len(paired)
        one, other = (indices[:most] for indices in np.tril_indices(len(x), -1))
        fitted = xp.concatenate([paired, model.clipped(x + inward[one] + inward[other])])
        is_used = xp.concatenate([has_room, np.arange(most) < num_crosses])
        fitted, count = fitted[xp.argsort(~is_used, stable=True)], is_used.sum(dtype=np.int32)

        near, far = hashing.scatter(seed, np.arange(2)[:, None], len(x))
        near = _nearness(x) * dot(near / len(x) ** 0.5, changes)
        tests = [_inward(model, near)[None], _RAY[:, None] * _inward(model, far * region.prior)]
        tests = model.clipped(x + xp.concatenate(tests).astype(x.dtype))
        # The tests follow at once on the rows that are used.
        rows = np.arange(len(self.x), dtype=np.int32)
        rows = xp.where(rows < count, rows, xp.minimum(rows - count + len(fitted), rows[-1]))
        merits = proposal.merit(model.quadratic(model.moves_to(fitted)))
        probes = Probes(
            x=xp.concatenate([fitted, tests])[rows],
            expected=merits - proposal.merit(model.quadratic.constant),
            num_fitted=count,
            is_complete=num_crosses <= most,
            rise=rise,
            reach=4 * (model.negligible(SMALL) + abs(proposal.gain)),
        )
        return probes, region.stretched(axes, _WIDENING * steps)._replace(penalty=0 * rise)

    def count(self, with_ray: Any) -> Any:
        return self.num_fitted + 1 + with_ray * len(_RAY)

    def hold(self, model: LocalModel, proposal: Proposal, outputs: Any, rises: Any) -> Any:
        """Whether the probes show a strict and smooth minimum.

        Args:
            model: The model that has been fitted to the pairs and crosses, with its `proposal`.
            outputs: The value and the constraints at each probe.
            rises: How far each one's merit lies above the centre's.
        """
        xp, rises = library(rises), rises[: len(self.expected)]
        is_shown = (np.arange(len(rises)) < self.num_fitted) & (rises < np.inf)
        is_high = rises > _LEEWAY * xp.maximum(self.expected, self.rise)
        is_strict = ~(is_shown & (is_high | (rises < self.rise / _LEEWAY))).any()
        axes, steps, _ = _principal_steps(model, proposal.multipliers, self.rise)
        is_fixed = dot(axes**2, model.region.is_fixed.astype(axes.dtype)) > 1 / 2
        is_strict &= ((steps <= 1) | is_fixed).all()

        seen, count = outputs[self.num_fitted], outputs.shape[1]
        errors = seen - model.quadratic(model.moves_to(self.x[self.num_fitted])[None])[0]
        error = abs(errors[0] - model.centre.outputs[0])
        error += dot(proposal.multipliers[: count - 1], abs(errors[1:]))
        allowed = _NEAR_ERROR * (_nearness(self.x) ** 2 * self.rise + model.negligible(ROUNDING))
        return is_strict & (error <= allowed) & (is_shown.sum() == self.num_fitted)

    def has_dip(self, outputs: Any) -> Any:
        """Whether the value falls anywhere along the feasible part of the ray."""
        xp = library(outputs)
        ray = outputs[self.num_fitted + 1 + np.arange(len(_RAY))]
        is_shown = (ray[:, 0] < np.inf) & (ray[:, 1:] <= 0).all(axis=1)
        is_before = np.tri(len(_RAY), k=-1, dtype=bool) & is_shown
        highest = xp.where(is_before, ray[:, 0], -np.inf).max(axis=1)
        return (is_shown & (ray[:, 0] < highest - self.rise)).any()


def _principal_steps(model: LocalModel, multipliers: Any, rise: Any) -> tuple[Any, Any, Any]:
    """Orthogonal axes as rows, and the step along each at which the merit should have risen.

    Across an active constraint or bound, the slope holds the answer in place. It counts as the
    curvature that would rise as much within the same step. The last result says which axes are
    *soft*, which means held mostly by a curvature that the model has only learnt.
    """
    xp, is_fixed, subproblem = library(rise), model.region.is_fixed, model.subproblem
    rows = subproblem.linearised(0 * model.centre.x)[0]
    curvatures = subproblem.lagrangian_hessian(multipliers) / (2 * rise)
    # The walls can be steeper than the rest by more than the floats resolve. Any great stiffness
    # gives the same axes.
    normals = (multipliers > 0)[:, None] * rows / lengths(rows)[:, None]
    stiffness = abs(curvatures).max() / jnp.finfo(rows.dtype).eps ** (1 / 3) + 1
    walls = stiffness * (dot(normals.T, normals) - xp.diag(is_fixed))
    axes = xp.linalg.eigh(xp.nan_to_num(curvatures + walls))[1].T
    bends = abs((dot(axes, curvatures) * axes).sum(axis=1))
    forces = abs(dot(multipliers[:, None] * rows / rise, axes.T)).sum(axis=0)
    known = (dot(axes, model.known_hessian / (2 * rise)) * axes).sum(axis=1)
    return axes, 1 / (bends**0.5 + forces), (bends**0.5 >= forces) & (bends >= 2 * known)


def _inward(model: LocalModel, change: Any) -> Any:
    """The change, turned round in each coordinate in which it would cross a bound."""
    x = model.centre.x + change
    return library(x).where(model.clipped(x) == x, change, -change)


def _nearness(like: Any) -> float:
    """The near point's distance as a share of the pairs'. It is 1/90 in float64."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 8)
