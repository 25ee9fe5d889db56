"""`Proposer`: choose the next point from the survey, by Gaussian processes. It is NumPy alone.

One process with one set of lengths cannot describe both the whole box and the bottom of a valley.
So every second point comes from a process of its own, which is fitted to the best point's
neighbours alone, and lies among those neighbours. They draw closer as points are added, so this
local model zooms in with no radius to keep. Diouane et al. (2023) alternate in a like way.
"""

from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.models import acquisition
from gfoi_jax.models.acquisition import Acquisition
from gfoi_jax.phases.global_search import candidates
from gfoi_jax.phases.global_search.cube import Cube
from gfoi_jax.trials.survey import Survey

# The model waits for this many valid evaluations. Until then the points are scattered.
_NUM_SCATTERED = 6
# The best point's neighbours are this many, and this many more for each variable.
_NEIGHBOURS, _NEIGHBOURS_PER_VARIABLE = 15, 3
# A local proposal lies within this share of the median neighbour's distance.
_REACH = 0.7
# Distances are in the global model's lengths, each kept within this factor of their mean.
_MAX_STRETCH = 3.0


class Proposer(NamedTuple):
    """`model` is the global one. It is None until there are evaluations that differ."""

    cube: Cube
    survey: Survey
    model: Acquisition | None

    @classmethod
    def fit(cls, cube: Cube, survey: Survey, logs: np.ndarray, tunes: bool) -> Self:
        """The last two arguments are those of `Acquisition.fit`."""
        x, outputs = survey.rows
        valid = outputs[outputs[:, 0] < np.inf]
        if len(valid) < _NUM_SCATTERED or (valid == valid[0]).all():
            return cls(cube, survey, None)
        model = Acquisition.fit(
            cube.features(x), outputs, cube.groups, _pessimism(cube), logs, tunes
        )
        return cls(cube, survey, model)

    def anywhere(self, pending: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A vector, and its *promise*: the expected improvement, in standard deviations of the
        warped values. The promise is +inf with no model, and 0 if no new point was found."""
        taken = np.vstack([self.survey.rows[0], pending])
        if self.model is None:
            vector = candidates.remote(self.cube, taken, rng)
            return vector, 0.0 if (vector == taken).all(axis=1).any() else np.inf
        scores = self.model.given_pending(self.cube.features(pending)).scores
        vector, score = candidates.best_scoring(self.cube, scores, taken, 1.0, rng)
        return vector, max(np.exp(score), 1e-300) if score > -np.inf else 0.0

    def nearby(self, pending: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """A vector near the best point, or None if the points are too few or leave no room."""
        (x, outputs), cube = self.survey.rows, self.cube
        count = _NEIGHBOURS + _NEIGHBOURS_PER_VARIABLE * cube.size
        if self.model is None or len(x) < 2 * count // 3:
            return None
        features, lengths = cube.features(x), self.model.value.lengths
        units = np.clip(lengths / np.exp(np.log(lengths).mean()), 1 / _MAX_STRETCH, _MAX_STRETCH)
        centre = features[self.best_row]
        gaps = np.linalg.norm((features - centre) / units, axis=1)
        near = np.argsort(gaps, stable=True)[:count]
        radius = np.median(gaps[near])
        if radius == 0:
            return None
        # The neighbours then spread about as far as random points of the unit cube do.
        scale = 2.4 * radius / cube.size**0.5

        def zoomed(features: np.ndarray) -> np.ndarray:
            return (features - centre) / units / scale

        data = zoomed(features[near]), outputs[near], cube.groups
        model = Acquisition.fit(*data, _pessimism(cube), acquisition.first_logs(cube.size), True)
        model = model.given_pending(zoomed(cube.features(pending)))

        def scores(features: np.ndarray) -> np.ndarray:
            is_near = np.linalg.norm(own := zoomed(features), axis=1) <= _REACH * radius / scale
            return np.where(is_near, model.scores(own), -np.inf)

        taken = np.vstack([x[self.best_row], x, pending])
        vector, score = candidates.best_scoring(cube, scores, taken, min(scale, 1), rng)
        return vector if score > -np.inf else None

    @property
    def best_row(self) -> int:
        """The survey's row with the least mean under the model. With noise, the first row is only
        the luckiest."""
        x, outputs = self.survey.rows
        if self.model is None:
            return 0
        # The valid rows come first, so they keep their numbers.
        return int(self.model.means(self.cube.features(x[outputs[:, 0] < np.inf])).argmin())


def _pessimism(cube: Cube) -> float:
    """The quantile of the values that is expected far from all data.

    At the median, reals spend too many evaluations in the corners of the box, and BBOB is worse.
    But an integer's end or an untried choice is as likely to be good as any, as the tables of
    training runs show.
    """
    return 0.5 + 0.4 * cube.is_real.mean()
