"""Constraints g(x) ≤ 0, by an augmented Lagrangian that takes its scales from each step's sample.

The tilt sees the merit f + Σ_j (max(0, μ_j + ρ_j·g_j)² − μ_j²) / (2ρ_j). When the multipliers μ are
right, the constrained optimum is a smooth minimum of it, even on the boundary, so the search
converges there from both sides. Atamna, Auger and Hansen (2016) brought this to evolution
strategies. Here the stiffness ρ_j is set so that one standard deviation of g_j costs as much as the
spread of f + Σ μ_j·g_j, which makes the units of f and of each g_j irrelevant.

An equality is a thin band, whose two sides share one multiplier: μ for one of them is −μ for the
other. Its penalty bites on every candidate, so it is softer. Otherwise the ranks would see little
else, and the search would narrow to nothing before it had moved along the band.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import clip, library
from gfoi_jax.core.outliers import robust_std
from gfoi_jax.core.pytree import Node, static

# Less stiff, a concave Lagrangian has no minimum. Stiffer, the search crawls along the boundary.
_STIFFNESS = 2.0
_RATE = 0.12
# It takes this many candidates with no discrete move to read a scale off them.
_MIN_STAYING = 3
_MAX_LEVEL = 1e6
# k equalities have a stiffness of 1/√k. A sample that lies off one may be running down a concave
# Lagrangian, so that grows by as much again for each standard deviation of lag, up to a limit.
_MAX_LAG = 3
_EQUALITY_RATE = 0.06


class Columns(NamedTuple):
    """The numbers that must be ≤ 0. The last ones come in pairs, a pair for each equality."""

    total: int
    num_equalities: int


class BestRow(NamedTuple):
    """The best of some candidates: the least violation, and among those the least value."""

    row: jax.Array
    value: jax.Array
    violation: jax.Array


class Penalty(Node):
    """No constraints: the merit is the value."""

    def apply(
        self, values: jax.Array, constraints: jax.Array | None, stays: jax.Array | None = None
    ) -> tuple[jax.Array, Self]:
        """Each candidate's merit, and the penalty for the next step.

        If the search has discrete moves, `stays` says which candidates made none.
        """
        return values, self

    def best(self, values: jax.Array, constraints: jax.Array | None) -> BestRow:
        xp = library(values)
        values = xp.where(values < jnp.inf, values, jnp.inf)
        row = values.argmin()
        return BestRow(row, values[row], xp.zeros((), values.dtype))


class Lagrangian(Penalty):
    """`constraints` is shaped candidates × constraints. A NaN or +inf in it means "not here"."""

    multipliers: jax.Array
    num_equalities: int = static(default=0)

    def apply(
        self, values: jax.Array, constraints: Any, stays: jax.Array | None = None
    ) -> tuple[jax.Array, Self]:
        xp = library(values, constraints, stays, self.multipliers)
        valid = _is_valid(values, constraints)
        valid = usual = valid & ~_breaks_pass_or_fail(constraints, valid)
        counted = (valid & xp.isfinite(values))[:, None] & xp.isfinite(constraints)
        widths = _column_stds(constraints, counted)
        if stays is not None:
            # A discrete move dwarfs the reals' last ones, so it must not set the penalty's scale.
            narrow, wide = (
                _std_where(values, a & xp.isfinite(values)) for a in (valid & stays, valid)
            )
            is_enough = ((valid & stays).sum() >= _MIN_STAYING) & (narrow > 0)
            usual = valid & (stays | ~is_enough)
            counted &= usual[:, None]
            own = _column_stds(constraints, counted)
            # A constraint on the discrete parts alone is as stiff against those moves as ever.
            widths = xp.where(own > 0, own, widths * xp.where(is_enough, narrow / wide, 1))
        varies = widths > 0
        units = xp.where(varies, widths, 1)
        # In units of their own spread. The cap keeps the squares finite.
        levels = xp.where(varies, clip(constraints / units, -_MAX_LEVEL, _MAX_LEVEL), 0)
        slopes = self.multipliers * widths

        centred = levels - xp.where(counted, levels, 0).sum(0) / xp.maximum(counted.sum(0), 1)
        pull = (slopes * centred).sum(axis=1)
        plain, scale = (_std_where(v, usual & xp.isfinite(values)) for v in (values, values + pull))
        lags = (levels - centred).sum(axis=0, where=valid[:, None]) / valid.sum()
        slopes, stiffness, rates = self._terms(slopes, lags)
        stiffness *= xp.where(scale > 0, scale, 1)
        active = xp.maximum(levels, -slopes / stiffness)
        merit = values + (active * (slopes + stiffness * active / 2)).sum(axis=1)

        drift = clip(lags, -2, 2)
        # `scale` grows with the multipliers, so on its own it could let them feed on themselves.
        pace = xp.where(drift > 0, xp.minimum(scale, plain), scale)
        moved = self.multipliers + rates * pace * drift / units
        # Where nothing is feasible they grow without end, and the merit must stay finite.
        most = (
            xp.maximum(jnp.finfo(self.multipliers.dtype).max / _MAX_LEVEL**2 / 32, 1e3 * plain)
            / units
        )
        multipliers = xp.where(xp.isfinite(moved), clip(moved, 0, most), self.multipliers)
        if self.num_equalities:
            multipliers = xp.where(self._opposite(self.multipliers) > 0, 0, multipliers)
        merit = xp.where(valid, merit, jnp.inf).astype(xp.result_type(values, self.multipliers))
        return merit, self._replace(multipliers=multipliers.astype(self.multipliers.dtype))

    def best(self, values: jax.Array, constraints: jax.Array) -> BestRow:  # type: ignore[override]
        values, violations = screened(values, constraints)
        xp, least = library(violations), violations.min()
        best = super().best(xp.where(violations == least, values, jnp.inf), None)
        return best._replace(violation=least)

    def _terms(self, slopes: jax.Array, lags: jax.Array) -> tuple[jax.Array, Any, Any]:
        """Each column's slope, with an equality's sign, its stiffness, and its rate of learning."""
        if not self.num_equalities:
            return slopes, _STIFFNESS, _RATE
        xp = library(slopes, lags)
        is_paired = np.arange(len(slopes), 0, -1) <= 2 * self.num_equalities
        lags = clip(xp.fmax(lags, self._opposite(lags)), 0, _MAX_LAG)
        stiffness = xp.where(is_paired, (1 + lags) / self.num_equalities**0.5, _STIFFNESS)
        return (
            slopes - self._opposite(slopes),
            stiffness,
            xp.where(is_paired, _EQUALITY_RATE, _RATE),
        )

    def _opposite(self, row: jax.Array) -> jax.Array:
        """For each column, the entry of its band's other side, or 0."""
        first = len(row) - 2 * self.num_equalities
        swapped = row[first:].reshape(-1, 2)[:, ::-1].ravel()
        if library(row) is np:
            # NumPy's `pad` is slow.
            return np.concatenate([np.zeros(first, row.dtype), swapped])  # type: ignore[return-value]
        return jnp.pad(swapped, (first, 0))


def screened(values: Any, constraints: Any) -> tuple[Any, Any]:
    """Values and violations, both +inf where a point is not valid, in NumPy or in JAX."""
    xp = library(values, constraints)
    if constraints is None:
        valid, broken = values < jnp.inf, xp.zeros_like(values)
    else:
        valid, broken = _is_valid(values, constraints), violation(constraints)
    return xp.where(valid, values, jnp.inf), xp.where(valid, broken, jnp.inf)


def outranks(value: Any, violation: Any, other_value: Any, other_violation: Any) -> Any:
    """Whether one point is better than another, in NumPy or in JAX."""
    return (violation < other_violation) | ((violation == other_violation) & (value < other_value))


def violation(constraints: jax.Array) -> jax.Array:
    """The most by which a constraint on the last axis is broken."""
    return library(constraints).max(constraints, axis=-1, initial=0)


def _is_valid(values: jax.Array, constraints: jax.Array) -> jax.Array:
    broken = violation(constraints)
    # −inf where a constraint is broken is no sign that the problem is unbounded.
    return (
        (values < jnp.inf)
        & (constraints < jnp.inf).all(axis=-1)
        & ((values > -jnp.inf) | (broken == 0))
    )


def _breaks_pass_or_fail(constraints: jax.Array, valid: jax.Array) -> jax.Array:
    """For each candidate, whether it breaks a constraint that only says pass or fail.

    Such a constraint has no slope that leads back, and a penalty would let the search run off
    beyond it. So the constraint acts as a wall of NaN does. The sign of one is that all candidates
    who break the constraint get the same number.
    """
    xp, is_broken = library(constraints, valid), valid[:, None] & (constraints > 0)
    is_held = valid[:, None] & ~is_broken

    def is_level(where: jax.Array) -> jax.Array:
        most = constraints.max(axis=0, where=where, initial=-jnp.inf)
        return (most == constraints.min(axis=0, where=where, initial=jnp.inf)) & (where.sum(0) > 1)

    is_pass_or_fail = xp.where(is_broken.sum(axis=0) > 1, is_level(is_broken), is_level(is_held))
    return (is_broken & is_pass_or_fail).any(axis=1)


def _std_where(values: jax.Array, where: jax.Array) -> jax.Array:
    least = values.min(axis=0, where=where, initial=jnp.inf)
    return robust_std(library(values, where).where(where, values - least, jnp.inf))


def _column_stds(values: jax.Array, where: jax.Array) -> jax.Array:
    of_columns = _std_where if library(values, where) is np else jax.vmap(_std_where, 1)
    return of_columns(values, where)
