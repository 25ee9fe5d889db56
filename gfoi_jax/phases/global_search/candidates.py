"""Draw vectors of the cube, and search it for the one with the best score. It is NumPy alone."""

from collections.abc import Callable

import numpy as np

from gfoi_jax.phases.global_search.cube import Cube
from gfoi_jax.trials.survey import SPACING, distances

# The search's first generation has this many mutants, and this many vectors from anywhere.
_NUM_FIRST, _NUM_UNIFORM = 256, 128
# The later generations, the mutants in each, and the best vectors that those are made from. A
# proposal takes time in proportion to the first two.
_NUM_GENERATIONS, _NUM_MUTANTS, _NUM_PARENTS = 4, 96, 6
# A mutant's standard deviation is log-uniform in this range, which shrinks in each generation.
_STEPS, _SHRINKING = (0.01, 0.4), 0.6
# A remote vector is the best of this many. Reals keep to this middle share of their range, since
# the most remote would otherwise all lie in the corners.
_NUM_TRIES, _MIDDLE = 8, 0.7


def best_scoring(
    cube: Cube,
    score: Callable[[np.ndarray], np.ndarray],
    taken: np.ndarray,
    scale: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """A vector that is not yet taken, and its score. That is −inf if none was found.

    Gradients are of no use for integers and choices, so this is a small evolution of its own.

    Args:
        score: Takes a stack of the cube's features.
        taken: The evaluated vectors, best first, and then the pending ones.
        scale: A factor on the mutants' steps.
    """

    def scored(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors = cube.snapped(vectors)
        is_new = distances(vectors, taken).min(axis=1) >= SPACING
        return vectors, np.where(is_new, score(cube.features(vectors)), -np.inf)

    first = uniform(cube, _NUM_UNIFORM, rng), mutants(cube, taken, _NUM_FIRST, scale, rng)
    vectors, scores = scored(np.vstack(first))
    for _ in range(_NUM_GENERATIONS):
        best, scale = np.argsort(-scores, stable=True)[:_NUM_PARENTS], _SHRINKING * scale
        new, new_scores = scored(mutants(cube, vectors[best], _NUM_MUTANTS, scale, rng))
        vectors, scores = np.vstack([vectors[best], new]), np.append(scores[best], new_scores)
    return vectors[scores.argmax()], scores.max()


def remote(cube: Cube, taken: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random vector that lies far from those that are taken.

    Once they are many, the middle of the box has been tried in vain, and all of it is used.
    """
    share = _MIDDLE if len(taken) < _NUM_TRIES else 1
    vectors = uniform(cube, _NUM_TRIES * max(len(taken) // _NUM_TRIES, 1), rng)
    vectors = cube.snapped(np.where(cube.is_real, 1 / 2 + share * (vectors - 1 / 2), vectors))
    gaps = distances(cube.features(vectors), cube.features(taken)).min(axis=1, initial=np.inf)
    return vectors[gaps.argmax()]


def uniform(cube: Cube, count: int, rng: np.random.Generator) -> np.ndarray:
    numbers = rng.random((count, cube.size))
    return np.where(cube.num_choices, np.floor(numbers * cube.num_choices), numbers)


def mutants(
    cube: Cube, parents: np.ndarray, count: int, scale: float, rng: np.random.Generator
) -> np.ndarray:
    """Vectors near the first few `parents`. Some change one variable, some a few, and some all."""
    vectors = parents[(min(len(parents), _NUM_PARENTS) * rng.random(count) ** 2).astype(int)]
    draws, shares = rng.random(vectors.shape), rng.random((count, 1)) ** 2
    is_changed = draws <= np.maximum(shares, draws.min(axis=1, keepdims=True))
    stds = scale * _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** rng.random((count, 1))
    moved = vectors + stds * rng.normal(size=vectors.shape)
    # An integer with few values would seldom change by such steps, so some are drawn afresh.
    is_redrawn = (cube.num_choices > 0) | (~cube.is_real & (rng.random(vectors.shape) < 1 / 4))
    return np.where(is_changed, np.where(is_redrawn, uniform(cube, count, rng), moved), vectors)
