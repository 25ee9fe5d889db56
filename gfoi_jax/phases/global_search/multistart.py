"""Choose where a later round starts, from all that earlier rounds have seen. It is NumPy alone.

The phase first evaluates a few points, half of them anywhere in the box and half near the best.
It then takes the best point of the survey that lies far from every better point, and from where
earlier rounds began and ended. Such a point is likely to lie in a basin of its own. This is the
idea of multi-level single linkage (Rinnooy Kan and Timmer, 1987).
"""

from typing import NamedTuple

import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import Array, Flag
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Context, Phase, Plan, Update
from gfoi_jax.phases.global_search import candidates, surveying
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Outcome
from gfoi_jax.sampling import keys
from gfoi_jax.trials.evaluation import Evaluations

# It evaluates this many points for each variable, which is about half of what a descent takes.
_POINTS_PER_VARIABLE = 10


class Scattering(NamedTuple):
    is_done: Flag


class Multistart(Phase[Scattering]):
    """It has a single plan."""

    name = "multistart"

    def start(self, state: SearchState) -> Update[Scattering]:
        return Update(state, Scattering(np.False_))

    def plan(self, state: SearchState, own: Scattering, context: Context) -> Plan:
        assert state.survey is not None
        cube = surveying.cube_of(self.setup, state)
        # The survey is empty if the earlier rounds were compiled, and a checkpoint holds them.
        parents = state.survey.leaders() if state.survey.size else np.full((1, cube.size), 1 / 2)

        def points(rows: Array, context: Context = context) -> PyTree:
            rng = np.random.default_rng([*keys.to_data(context.key), rows[0]])
            near = candidates.mutants(cube, parents, len(rows), 1.0, rng)
            is_near = rng.random((len(rows), 1)) < 1 / 2
            return cube.points(np.where(is_near, near, candidates.uniform(cube, len(rows), rng)))

        count = _POINTS_PER_VARIABLE * cube.size
        return Plan(points, count, self.setup.axes(state).stds, spares=points, is_filled=False)

    def learn(
        self, state: SearchState, own: Scattering, plan: Plan, evaluations: Evaluations
    ) -> Update[Scattering]:
        """The survey already holds the points."""
        return Update(state, Scattering(np.True_))

    def finish(self, state: SearchState, own: Scattering) -> tuple[SearchState, Outcome]:
        """Move the mean to the survey's suggestion, or to a new feasible best point."""
        assert state.survey is not None
        axes = self.setup.axes(state)
        cube = surveying.cube_of(self.setup, state)
        archive = state.archive
        vector = state.survey.most_promising()
        if archive.best.value < state.termination.incumbent and archive.best.violation == 0:
            (vector,) = cube.vectors(arrays.stacked([archive.best.x]))
        elif state.termination.incumbent < np.inf:
            # None of these points can be the answer, and the best would draw the round to itself.
            inf = np.full_like(archive.best.value, np.inf)
            archive = archive._replace(best=archive.best._replace(value=inf, violation=inf))
        (x,) = arrays.rows(cube.points(vector[None]))
        state = state._replace(
            step=state.step._replace(params=axes.moved_to(axes.ravel(x))),
            archive=archive,
            termination=state.termination.restarted(),
            survey=state.survey.with_visit(vector),
        )
        return state, Outcome.PROMISING
