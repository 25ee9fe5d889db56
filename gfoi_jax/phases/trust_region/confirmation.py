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
"""

from typing import NamedTuple

import numpy as np

from gfoi_jax.core import hashing
from gfoi_jax.models.projection import lengths
from gfoi_jax.phases.trust_region.local_model import CLEAR, ROUNDING, SMALL, LocalModel, Proposal
from gfoi_jax.phases.trust_region.region import Ellipsoid, Sample

_EPS = np.finfo(float).eps
# The ray's points, in first scales.
_RAY = 2 * 0.66 ** np.arange(5, -1, -1)
# A pair aims at a rise of at least this many times the gain that the model still promises.
_RISE_OVER_GAIN = 64
# A rise may be this many times more or less than was expected.
_LEEWAY = 64
# The trust region afterwards is this many times as wide as the pairs. The new model must rise
# clearly within it, in every direction.
_WIDENING = 4
# The near point's distance over the pairs' is this power of the precision: 1/90 in float64.
_NEARNESS = 1 / 8
# The near point's error may be this many times the rise that a parabola has there.
_NEAR_ERROR = 8


class Probes(NamedTuple):
    """What the probes should show. They are the pairs and crosses, the near point, and the ray.

    Attributes:
        expected: The rise of the merit that the model expects at each pair's point and cross.
        rise: The rise at which the pairs aim.
        reach: The probes vouch for the answer as long as it gains no more than this afterwards.
    """

    expected: np.ndarray
    rise: float
    reach: float

    @property
    def num_fitted(self) -> int:
        """The next model is fitted to the pairs and crosses. The other probes test it."""
        return len(self.expected)

    def hold(
        self, model: LocalModel, proposal: Proposal, probed: Sample, rises: np.ndarray
    ) -> bool:
        """Whether the probes show a strict and smooth minimum.

        Args:
            model: The model that has been fitted to the pairs and crosses, with its `proposal`.
            probed: All the probes, with their values and constraints.
            rises: How far each one's merit lies above the centre's.
        """
        rises = rises[: self.num_fitted]
        if not (rises >= self.rise / _LEEWAY).all():
            return False
        if not (rises <= _LEEWAY * np.maximum(self.expected, self.rise)).all():
            return False
        if not (_principal_axes(model, proposal, self.rise).steps <= 1).all():
            return False

        predicted = model.quadratic(model.moves_to(probed.x[self.num_fitted]))
        errors = probed.outputs[self.num_fitted] - predicted
        errors[0] -= model.centre.outputs[0]
        error = proposal.multipliers @ abs(errors)
        parabola = model.context.eps ** (2 * _NEARNESS) * self.rise
        return error <= _NEAR_ERROR * (parabola + model.negligible(ROUNDING))

    def has_dip(self, outputs: np.ndarray) -> bool:
        """Whether the value falls anywhere along the feasible part of the ray."""
        ray = outputs[self.num_fitted + 1 :]
        values = ray[(ray[:, 0] < np.inf) & (ray[:, 1:] <= 0).all(axis=1), 0]
        return bool((values < np.maximum.accumulate(values) - self.rise).any())


class ProbePlan(NamedTuple):
    """New probes, their points (n, d), and the region in which to fit them."""

    probes: Probes
    x: np.ndarray
    region: Ellipsoid


class _PrincipalAxes(NamedTuple):
    """Orthogonal directions in the variable u.

    Attributes:
        axes: A row for each (k, k).
        steps: How far to go along each for the merit to rise as wanted (k,).
        is_soft: Whether it is held mostly by a curvature that the model has only learnt (k,).
    """

    axes: np.ndarray
    steps: np.ndarray
    is_soft: np.ndarray


def planned(
    model: LocalModel, proposal: Proposal, capacity: int, seed: np.ndarray, with_ray: bool
) -> ProbePlan | None:
    """Probes of the model's centre, or None if a model of `capacity` points cannot take them."""
    x = model.centre.x
    region = model.region
    rise = max(model.negligible(CLEAR), _RISE_OVER_GAIN * abs(proposal.gain))
    axes, steps, is_soft = _principal_axes(model, proposal, rise)
    changes = axes @ region.root
    # Along an axis that seems flat, the pair goes no further than the coordinates' own sizes.
    room = np.maximum(abs(x), region.prior) / 4 / abs(changes)
    steps = np.fmin(steps, room.min(axis=1, where=changes != 0, initial=np.inf))
    changes *= steps[:, None]

    # A bound may leave no room for one of a pair, or for either.
    pairs = model.clipped(x + np.concatenate([changes, -changes]))
    has_room = np.linalg.norm(model.moves_to(pairs) @ axes.T / steps, axis=1) > 1 / 4
    has_room_ahead, has_room_behind = has_room.reshape(2, -1)
    inward = np.where(has_room_ahead[:, None], changes, -changes)
    soft = inward[is_soft & (has_room_ahead | has_room_behind)]
    one, other = np.tril_indices(len(soft), -1)
    if len(pairs) + len(one) + 2 > capacity:
        return None
    fitted = np.concatenate([pairs[has_room], model.clipped(x + soft[one] + soft[other])])

    near, far = hashing.scatter(seed, np.arange(2)[:, None], len(x))
    near = model.context.eps**_NEARNESS * (near[: len(axes)] @ changes) / len(axes) ** 0.5
    if near @ region.whitening @ model.quadratic.gradient[0] < 0:
        # Downhill, within an equality's tolerance, it would be lower than the exact answer.
        near = -near
    tests = _inward(model, near)[None]
    if with_ray:
        tests = np.concatenate([tests, _RAY[:, None] * _inward(model, far * region.prior)])

    merits = proposal.merit(model.quadratic(model.moves_to(fitted)))
    probes = Probes(
        expected=np.asarray(merits - proposal.merit(model.quadratic.constant)),
        rise=rise,
        reach=4 * (model.negligible(SMALL) + abs(proposal.gain)),
    )
    points = np.concatenate([fitted, model.clipped(x + tests)])
    return ProbePlan(
        probes, points, region.stretched(axes, _WIDENING * steps)._replace(penalty=0.0)
    )


def _principal_axes(model: LocalModel, proposal: Proposal, rise: float) -> _PrincipalAxes:
    """The eigenvectors of the Lagrangian's Hessian, along and across the active constraints.

    Across an active constraint or bound, the slope holds the answer in place. It counts as the
    curvature that would rise as much within the same step.
    """
    rows, _, _ = model.subproblem.linearised(np.zeros(len(model.region.root)))
    multipliers = np.concatenate([proposal.multipliers[1:], abs(proposal.bound_multipliers)])
    is_active = multipliers > 0
    rows = rows[is_active]
    normals = rows / lengths(rows)[:, None]
    hessian = model.quadratic.weighted_hessian(proposal.multipliers) / (2 * rise)
    # The active constraints can be steeper than the rest by more than the floats resolve. Any great
    # curvature across them gives the same axes.
    across = np.abs(hessian).max() / _EPS ** (1 / 3) + 1
    axes = np.linalg.eigh(np.nan_to_num(hessian + across * (normals.T @ normals)))[1].T
    curvatures = abs(np.vecdot(axes @ hessian, axes))
    slopes = multipliers[is_active] @ abs(rows @ axes.T) / rise
    from_residuals = np.vecdot(axes @ model.gauss_newton, axes) / (2 * rise)
    is_soft = (curvatures**0.5 >= slopes) & (curvatures >= 2 * from_residuals)
    return _PrincipalAxes(axes, 1 / (curvatures**0.5 + slopes), is_soft)


def _inward(model: LocalModel, change: np.ndarray) -> np.ndarray:
    """The change, turned round in each coordinate in which it would cross a bound."""
    x = model.centre.x + change
    return np.where(model.clipped(x) == x, change, -change)
