"""Newton's step for several objectives, on a quadratic model of each.

The models are fitted to the objectives themselves, so every evaluation nearby serves them,
whatever it was aimed at. A step minimises the weighted sum whose gradient is shortest, which makes
it a descent for all the objectives at once (Fliege, Graña Drummond and Svaiter, 2009).
"""

import contextlib

import numpy as np

from gfoi_jax.models.quadratic import Quadratic
from gfoi_jax.multiobjective.evaluations import VectorEvaluations
from gfoi_jax.multiobjective.guides import Guides
from gfoi_jax.multiobjective.variables import Variables

# The newest evaluations that are kept, and the most that one fit takes.
_MAX_KEPT, _MAX_FITTED = 4_096, 300
# A batch has a model for about this many steps, but no more than this many models.
_STEPS_PER_MODEL, _MAX_MODELS = 8, 3


class Newton:
    """An operator, as in `variation.py`, that must `learn` of every evaluation."""

    def __init__(self, stds: np.ndarray, variables: Variables, num_objectives: int) -> None:
        self._stds, self._variables = stds, variables
        self._vectors, self._values = np.empty((0, len(stds))), np.empty((0, num_objectives))

    def learn(self, new: VectorEvaluations) -> None:
        valid = new.take(np.flatnonzero(new.violations < np.inf)[-_MAX_KEPT:])
        if valid.size:
            vectors = self._variables.vectors(valid.rows)
            self._vectors = np.vstack([self._vectors, vectors])[-_MAX_KEPT:]
            self._values = np.vstack([self._values, valid.values])[-_MAX_KEPT:]

    def __call__(self, guides: Guides, parents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        x = guides.vectors[parents].astype(float)
        num_models = np.clip(len(parents) // _STEPS_PER_MODEL, 1, _MAX_MODELS)
        for rows in np.array_split(np.arange(len(parents)), num_models):
            with contextlib.suppress(np.linalg.LinAlgError):
                x[rows] = self._steps_near(parents[rows[0]], len(rows), guides, rng)
        return x

    def _steps_near(
        self, centre: int, count: int, guides: Guides, rng: np.random.Generator
    ) -> np.ndarray:
        """Fit models about one guide, and step from places on the front that they cover."""
        origin, units = guides.vectors[centre], np.where(self._stds > 0, self._stds, 1)
        offsets = (self._vectors - origin) / units
        squares, size = (offsets**2).sum(axis=1), len(units)
        # The best radius depends on the function's ripples and bends, so each fit draws its own.
        wanted = min((size + 1) * (size + 2), _MAX_FITTED, len(squares))
        pool = np.argsort(squares)[: int(wanted * (len(squares) / wanted) ** rng.random())]
        used = rng.choice(pool, wanted, replace=False)
        radius = np.sqrt(squares[used].mean())
        points = offsets[used] / radius
        targets = guides.places_of(self._values[used]) - guides.places[centre]
        model, _ = Quadratic.fit(points, targets, 1e-3 * (1 + (points**2).sum(axis=1) ** 3))

        front = (guides.vectors - origin) / units / radius
        parents = guides.parents(count, rng, among=~((front**2).sum(axis=1) > 1))
        shares = rng.random((count, 1))
        starts = (1 - shares) * front[parents] + shares * front[guides.mates(parents, rng)]
        steps = common_descent(model, starts, rng.uniform(0.2, 2, (count, 1)))
        return origin + (starts + steps) * radius * self._stds


def common_descent(model: Quadratic, starts: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """From each start, a step towards the model's Pareto set that is about within its radius.

    The weights depend on the Hessian, which depends on the weights, so they are found twice.
    """
    gradients = model.gradient_at(starts)
    count = gradients.shape[1]
    weights = np.full((len(starts), count), 1 / count)
    for _ in range(2):
        curvatures, bases = np.linalg.eigh(np.einsum("nm,mij->nij", weights, model.hessian))
        slopes = np.linalg.norm(np.einsum("nm,nmi->ni", weights, gradients), axis=1, keepdims=True)
        roots = np.sqrt(abs(curvatures) + slopes / radii + 1e-12)
        whitened = gradients @ bases / roots[:, None]
        products = whitened @ whitened.mT
        ridge = 1e-9 * np.trace(products, axis1=1, axis2=2) + 1e-30
        products += ridge[:, None, None] * np.eye(count)
        weights = np.linalg.solve(products, np.ones((len(starts), count, 1)))[..., 0]
        weights = np.maximum(weights / weights.sum(axis=1, keepdims=True), 0)
        weights /= weights.sum(axis=1, keepdims=True)
    return -np.einsum("nij,nj->ni", bases, np.einsum("nm,nmj->nj", weights, whitened) / roots)
