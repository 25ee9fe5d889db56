"""Choose where a later round starts, from all that earlier rounds have seen. It is NumPy alone.

The phase first evaluates a few points, half of them anywhere in the box and half near the best.
It then takes the best point of the survey that lies far from every better point, and from where
earlier rounds began and ended. Such a point is likely to lie in a basin of its own. This is the
idea of multi-level single linkage (Rinnooy Kan and Timmer, 1987).
"""

from typing import Any

import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.global_search import candidates, turns
from gfoi_jax.phases.requests import Rows
from gfoi_jax.phases.state import SearchState, Turn
from gfoi_jax.phases.status import Status
from gfoi_jax.sampling import keys
from gfoi_jax.step.state import Info
from gfoi_jax.trials.archive import Evaluated

# It evaluates this many points for each variable, which is about half of what a descent takes.
_POINTS_PER_VARIABLE = 10


class Multistart(Phase):
    """Its `phase_state` is the number of points that it still wants."""

    name = "multistart"
    is_traceable = False

    def applies_to(self, search: SearchState) -> bool:
        return search.survey is not None and search.beliefs is None

    def is_due(self, search: SearchState) -> Any:
        return (search.termination.status == Status.RUNNING) & (search.turn == Turn.SURVEY)

    def init(self, search: SearchState) -> SearchState:
        return search._replace(
            phase_state=np.int64(_POINTS_PER_VARIABLE * turns.cube_of(self.setup, search).size)
        )

    def num_planned(self, search: SearchState) -> Any:
        return search.phase_state

    def ask(self, search: SearchState, randomness: Randomness) -> Rows:
        assert search.survey is not None
        cube = turns.cube_of(self.setup, search)
        # The survey is empty if the earlier rounds were compiled, and a checkpoint holds them.
        parents = search.survey.leaders() if search.survey.size else np.full((1, cube.size), 1 / 2)
        # A step may come in several batches, which all have the step's key.
        words = [*keys.to_data(randomness.key), max(search.phase_state, 0)]

        def points(rows: Any, seed: Any = 0) -> PyTree:
            rng = np.random.default_rng([*words, seed])
            near = candidates.mutants(cube, parents, len(rows), 1.0, rng)
            is_near = rng.random((len(rows), 1)) < 1 / 2
            return cube.points(np.where(is_near, near, candidates.uniform(cube, len(rows), rng)))

        return Rows(self.setup, search, points, points).head(self.batch_size(search))

    def tell(
        self, search: SearchState, request: Rows, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        search = search._replace(phase_state=search.phase_state - evaluated.size)
        return self.observed(search, evaluated, self.setup.axes(search).stds)

    def done(self, search: SearchState) -> Any:
        return search.phase_state <= 0

    def finish(self, search: SearchState) -> SearchState:
        """Move the mean to the survey's suggestion, or to a new feasible best point."""
        assert search.survey is not None
        axes, cube, archive = (
            self.setup.axes(search),
            turns.cube_of(self.setup, search),
            search.archive,
        )
        vector = search.survey.most_promising()
        if archive.best.value < search.termination.incumbent and archive.best.violation == 0:
            (vector,) = cube.vectors(arrays.stacked([archive.best.x]))
        elif search.termination.incumbent < np.inf:
            # None of these points can be the answer, and the best would draw the round to itself.
            inf = np.full_like(archive.best.value, np.inf)
            archive = archive._replace(best=archive.best._replace(value=inf, violation=inf))
        (x,) = arrays.rows(cube.points(vector[None]))
        can_descend = turns.can_descend(self.setup, search)
        return search._replace(
            step=search.step._replace(params=axes.moved_to(axes.ravel(x))),
            archive=archive,
            termination=search.termination.restarted(),
            survey=search.survey.with_visit(vector),
            turn=np.int32(Turn.DESCENT if can_descend else Turn.EVOLUTION),
        )
