"""Fit a linear score to weighted examples, by the paper's search on the sphere.

The least training risk overfits. So the Gaussian keeps a fixed width and the answer is its average
centre: a direction around which all directions rank well, which is a kind of margin. The fewer
examples there are for each feature, the wider the Gaussian and the stronger the whitening's ridge.

Each step ranks a fresh sample of each class, so its cost does not grow with the rows.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from gfoi_jax.auc.statistic import split_risk
from gfoi_jax.auc.whitening import whiten
from gfoi_jax.core.matrices import matmul
from gfoi_jax.transform import optimizer

NUM_SAMPLES, ROWS_A_CLASS = 64, 200
# The ridge and the Gaussian's squared radius, per unit of `scarcity`.
_RIDGE, _RADIUS = 2.0, 3.0
# Any narrower, the search could not cross the sphere in its steps. Any wider, it would see nothing.
_MIN_RADIUS, _MAX_RADIUS = 0.03, 1.0
# Tables are padded to a power of two from here, so that folds share one compiled program.
_MIN_ROWS = 1_024


class Contenders(NamedTuple):
    """One class's rows, and the running total of their shares of its weight."""

    rows: jax.Array
    totals: jax.Array

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray) -> Self:
        padding = max(_MIN_ROWS, 1 << (len(rows) - 1).bit_length()) - len(rows)
        # Wild rows keep their direction, at a length that float32 can multiply.
        rows = rows / np.maximum(1, np.abs(rows).max(axis=1, keepdims=True) / 1e15)
        return cls(
            jnp.asarray(np.pad(rows, ((0, padding), (0, 0)), "edge"), jnp.float32),
            jnp.asarray(
                np.pad(weights.cumsum() / weights.sum(), (0, padding), "edge"), jnp.float32
            ),
        )

    def draw(self, offsets: jax.Array) -> jax.Array:
        """A row from each of as many equal slices of the weight as there are offsets in [0, 1)."""
        places = (jnp.arange(len(offsets)) + offsets) / len(offsets)
        return self.rows.at[jnp.searchsorted(self.totals, places)].get(mode="clip")


def fit_direction(
    features: np.ndarray,
    is_positive: np.ndarray,
    weights: np.ndarray,
    alpha: float,
    num_steps: int,
    key: jax.Array,
) -> np.ndarray:
    """The score's weights, in the features' own units. Both classes must have some weight."""
    sizes = [weights[members].sum() for members in (is_positive, ~is_positive)]
    # The noise in the gap between the classes' means, if the features are white.
    scarcity = alpha * features.shape[1] * sum(1 / size for size in sizes)
    centre, matrix, tamed = whiten(features, weights, _RIDGE * scarcity)
    gap = np.where(is_positive, weights / sizes[0], -weights / sizes[1]) @ tamed
    white = (features - centre) @ matrix
    pools = [
        Contenders.of(white[members], weights[members]) for members in (is_positive, ~is_positive)
    ]
    radius = min(max(math.sqrt(_RADIUS * scarcity), _MIN_RADIUS), _MAX_RADIUS)
    start = (gap / np.abs(gap).max() if gap.any() else np.ones_like(gap)).astype(np.float32)
    found = _average_direction(start, radius**2 / len(gap), pools, key, num_steps)
    direction = matrix @ np.asarray(found, float)
    # With one feature the sphere is two points, and no search can get from one to the other.
    return direction if _ranks_rightly(features @ direction, is_positive, weights) else -direction


def fit_threshold(scores: np.ndarray, is_positive: np.ndarray, weights: np.ndarray) -> float:
    """The cut with the greatest weighted accuracy, halfway between two scores or beyond all."""
    levels, places = np.unique(scores, return_inverse=True)
    gains = np.cumsum([0, *np.bincount(places, np.where(is_positive, -weights, weights))])
    best = np.flatnonzero(gains == gains.max())
    outside = 1 + np.abs(levels).max()
    cuts = np.concatenate([[-outside], levels[:-1] / 2 + levels[1:] / 2, [outside]])
    return float(cuts[best[len(best) // 2]])


def _ranks_rightly(scores: np.ndarray, is_positive: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the AUC is at least a half, that is, the positives' mean rank at least average."""
    _, places = np.unique(scores, return_inverse=True)
    masses = np.bincount(places, weights)
    ranks = (masses.cumsum() - masses / 2)[places]
    return bool(np.average(ranks, weights=weights * is_positive) >= weights.sum() / 2)


def _risk(direction: jax.Array, positives: jax.Array, negatives: jax.Array) -> jax.Array:
    return split_risk(matmul(direction, positives.T), matmul(direction, negatives.T))


@jax.jit(static_argnames="num_steps")
def _average_direction(
    start: jax.Array, gamma: jax.Array, pools: list[Contenders], key: jax.Array, num_steps: int
) -> jax.Array:
    search_key, rows_key = jax.random.split(key)
    opt = optimizer(_risk, gamma=gamma, key=search_key, num_samples=NUM_SAMPLES)

    def step(carry: tuple[jax.Array, Any], key: jax.Array) -> tuple[Any, jax.Array]:
        # Only on the sphere is the Gaussian equally wide in every direction of the weights.
        direction, state = carry[0] / jnp.linalg.norm(carry[0]), carry[1]
        offsets = jax.random.uniform(key, (2, ROWS_A_CLASS), jnp.float32)
        positives, negatives = map(Contenders.draw, pools, offsets)
        move, state = opt.update(None, state, direction, positives=positives, negatives=negatives)
        return (optax.apply_updates(direction, move), state), direction

    _, path = jax.lax.scan(step, (start, opt.init(start)), jax.random.split(rows_key, num_steps))
    return path[num_steps // 2 :].mean(axis=0)
