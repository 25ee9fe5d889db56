"""A few evolutions that step together, each towards its own aim.

The first aim at the middle of the front and at its ends. One that has finished starts again with a
new aim, from the best guide for it, and keeps the shape of its covariance. Most such starts are
narrow, and refine the front. The others are wide, and may find a better basin.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core import control
from gfoi_jax.multiobjective.aims import Aim
from gfoi_jax.multiobjective.evaluations import VectorEvaluations
from gfoi_jax.multiobjective.guides import Guides
from gfoi_jax.sampling import keys
from gfoi_jax.step.state import Batch, State
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.trials.evaluation import Evaluations

if TYPE_CHECKING:
    from gfoi_jax.multiobjective.ledger import Ledger

# The most steps between two looks at whether a search has finished.
MAX_STEPS = 64
# A compiled objective gets more searches, as long as each can take this many steps.
_STEPS_EACH, _MAX_SEARCHES = 8_192, 1_024
# One start in this many is wide.
_WIDE_PERIOD = 4
# A search has converged once its merits differ by less than this share of how far it lags behind
# the front, or by less than the spacing of the guides, which counts as no more than this.
_SHARE_OF_LAG, _MAX_TOLERANCE = 0.02, 0.01
# A search's merits are compared over at least this many steps.
_MIN_STEPS = 5


class AimedSearch(NamedTuple):
    """One evolution. Its methods run in NumPy, and under `vmap`."""

    state: State
    aim: Aim
    key: Any

    def ask(self, stepper: Stepper) -> Batch:
        return stepper.ask(self.state, keys.fold_in(self.key, self.state.count))

    def told(self, stepper: Stepper, batch: Batch, values: Any, constraints: Any) -> Self:
        has_constraints = constraints is not None and constraints.shape[-1] > 0
        outputs = Evaluations(self.aim.merits(values), constraints if has_constraints else None)
        return self._replace(state=stepper.tell(self.state, batch, outputs)[0])


class Searches:
    """A source of the portfolio. `stds` are the first standard deviations of a wide search."""

    def __init__(
        self, ledger: "Ledger", guides: Guides, stds: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._ledger, self._stds, self._rng = ledger, stds, rng
        options, count = ledger.options, len(guides.scale)
        assert ledger.output_sizes is not None
        blank = options.stepper.init(options.first_start, ledger.output_sizes.columns)
        self._blank, self._num_samples = blank._replace(best_packed=[]), options.batch_size(0)
        aims = [Aim.at_middle(guides), *(Aim.at_end(guides, n) for n in range(count))]
        if not options.is_python:
            room = min(ledger.max_evals // (_STEPS_EACH * self._num_samples), _MAX_SEARCHES)
            # Each number of searches is compiled, so only powers of two are used.
            extra = (1 << room.bit_length()) // 2 - len(aims)
            aims += [Aim.at_random(guides, rng) for _ in range(extra)]
        self._searches = [
            self._started(aim, guides.vectors[aim.best(guides)], stds) for aim in aims
        ]
        # For each search, the median merit of each of its steps.
        self._levels = [np.empty(0) for _ in aims]
        self._num_starts, self.least_cost = 0, 1

    def spend(self, count: float, guides: Guides) -> VectorEvaluations:
        """Take the steps that about `count` evaluations allow."""
        shape, parts = (-1, len(self._searches), self._num_samples), []
        wanted = int(np.ceil(count / np.prod(shape[1:])))
        for done in range(0, wanted, MAX_STEPS):
            num_steps = min(wanted - done, MAX_STEPS)
            self._searches, new = self._ledger.step(self._searches, num_steps)
            parts.append(new)
            if new.size < num_steps * np.prod(shape[1:]):
                break
            values = new.values.reshape(*shape, len(guides.scale))
            is_feasible = (new.violations.reshape(shape)[-1] == 0).any(axis=1)
            for n, search in enumerate(self._searches):
                merits = np.sort(search.aim.merits(values[:, n]), axis=1)
                levels = np.nan_to_num(merits[:, self._num_samples // 2], nan=np.inf)
                self._levels[n] = np.append(self._levels[n], levels)
                if self._has_finished(n, merits[-1, 0], is_feasible[n], guides):
                    self._searches[n], self._levels[n] = self._again(search, guides), np.empty(0)
        return VectorEvaluations.joined(parts)

    def _has_finished(self, n: int, least: float, is_feasible: bool, guides: Guides) -> bool:
        levels, aim = self._levels[n], self._searches[n].aim
        patience = 10 + 15 * len(self._stds) // self._num_samples
        # The merit may have to rise for a long time on the way to a feasible point.
        if len(levels) <= (_MIN_STEPS if is_feasible else 8 * patience):
            return False
        extent = (np.ptp(guides.values, axis=0) / aim.scale * aim.weights).sum()
        lag = least - aim.merits(guides.values).min()
        tolerance = max(extent * min(0.5 / guides.size, _MAX_TOLERANCE), _SHARE_OF_LAG * lag)
        if np.ptp([least, *levels[-_MIN_STEPS:]]) <= tolerance:
            return True
        return len(levels) > 2 * patience and not (
            np.median(levels[-patience // 2 :]) < np.median(levels[-2 * patience : -patience])
        )

    def _again(self, old: AimedSearch, guides: Guides) -> AimedSearch:
        aim, stds = Aim.at_random(guides, self._rng), self._stds
        centre = guides.vectors[aim.best(guides)]
        self._num_starts += 1
        if self._num_starts % _WIDE_PERIOD == 0:
            centre, kept = centre + stds * self._rng.normal(size=len(stds)) / 2, 0.5
        else:
            stds, kept = stds * guides.extent(centre, stds), 0.9
        new = self._started(aim, centre, stds)
        params = new.state.params
        factor = old.state.params.factor.reset(params.first_stds, kept)
        params = control.cast_like(params._replace(factor=factor), params)
        return new._replace(state=new.state._replace(params=params))

    def _started(self, aim: Aim, centre: np.ndarray, stds: np.ndarray) -> AimedSearch:
        variables, dtype = self._ledger.variables, self._blank.scale.dtype
        params = variables.axes.restarted_at(np.clip(centre, *variables.limits), stds)
        key = self._rng.integers(2**32, size=2, dtype=np.uint32)
        aim = Aim(*(np.asarray(field, dtype) for field in aim))
        return AimedSearch(self._blank._replace(params=params), aim, key)
