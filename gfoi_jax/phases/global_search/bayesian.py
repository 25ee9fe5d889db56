"""Bayesian optimisation as a phase: what it asks for, and when it hands over. It is NumPy alone.

It asks for `x0`, and then for the `Proposer`'s points. It hands over when it has found a new best
point, and the next point promises little:

- to the trust region, at once. If that fails, this phase goes on.
- to the evolution, or with noise the regression, if the budget has room for one.
"""

from typing import NamedTuple

import jax
import numpy as np

from gfoi_jax.core import arrays, control
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.gaussian_process import Hyperparameters
from gfoi_jax.phases.base import Context, PendingTrials, Phase, Plan, Update
from gfoi_jax.phases.global_search import surveying
from gfoi_jax.phases.global_search.proposer import Proposer
from gfoi_jax.phases.state import BayesianState, SearchState
from gfoi_jax.phases.status import Outcome, Status
from gfoi_jax.sampling import keys
from gfoi_jax.trials import survey
from gfoi_jax.trials.evaluation import Evaluations

# A budget is small up to this many evaluations. The models then take a few seconds in all.
SMALL_BUDGET = 500
# The hyperparameters are tuned again when this share of the evaluations is new.
_NEW_SHARE = 0.08
# The promises under which the trust region and the evolution take over. The evolution needs far
# more evaluations to gain anything, and must have room for this many steps.
_SMALL, _NEGLIGIBLE, _MIN_STEPS = 1e-2, 1e-4, 8
# With noise, the regression takes over at a promise of this share of the noise's deviation.
_DROWNED = 0.1
# The evolution starts with this share of the widest standard deviations.
_SHARE_OF_WIDEST = 0.25
# The distribution draws this share of its bits and choices uniformly, and the rest as the best's.
_UNIFORM_SHARE = 0.25


class Prospects(NamedTuple):
    """The phase's state.

    Attributes:
        tried: The best value when the phase began, from which a local phase has already searched.
        promise: That of the last point from the global model.
        evals_left: What was left of the budget when the last point was chosen.
    """

    tried: float
    promise: float
    evals_left: float
    is_done: bool = False


class BayesianSearch(Phase[Prospects]):
    """A plan's notes are the fitted `Proposer`, and the `Prospects` after its points."""

    name = "bayesian search"
    is_sequential = True

    def start(self, state: SearchState) -> Update[Prospects]:
        tried, best = state.termination.incumbent, state.archive.best
        if state.num_finished[self.name] and best.violation == 0:
            tried = min(tried, best.value)
        if state.verified is not None:
            tried = min(tried, state.verified.value)
        return self._judged(state, Prospects(float(tried), np.inf, np.inf))

    def plan(self, state: SearchState, own: Prospects, context: Context) -> Plan:
        proposer = self._proposer(state, tunes=self._is_tuning_due(state))
        num_copies = self._num_copies(state)
        count = self.setup.batch_size(state) if self.setup.has_fixed_batches else num_copies
        x, prospects = self._chosen(state, own, proposer, count, context.key, context.pending)

        def spares(rows: np.ndarray, fresh: Context) -> PyTree:
            return self._chosen(state, own, proposer, len(rows), context.key, fresh.pending)[0]

        return Plan(
            lambda rows: jax.tree.map(lambda leaf: leaf[rows], x),
            count,
            self.setup.axes(state).stds if state.scales else np.zeros(1),
            spares=spares,
            is_filled=False,
            num_copies=num_copies,
            key=context.key,
            # The survey learns from any point. Only copies of `x0` must be told together.
            takes_substitutes=num_copies == 1,
            notes=(proposer if self._is_tuning_due(state) else None, prospects),
        )

    def learn(
        self, state: SearchState, own: Prospects, plan: Plan, evaluations: Evaluations
    ) -> Update[Prospects]:
        (tuned, prospects), beliefs = plan.notes, _beliefs(state)
        if state.scales is not None and not beliefs.num_proposals:
            values, violations = evaluations.screened()
            baseline = state.scales.baseline._replace(
                value=np.where(violations[0] == 0, values[0], np.inf)
            )
            state = state._replace(scales=state.scales._replace(baseline=baseline))
        if tuned is not None and tuned.model is not None:
            beliefs = beliefs._replace(logs=tuned.model.logs, num_new=0 * beliefs.num_new)
        beliefs = beliefs._replace(num_proposals=beliefs.num_proposals + len(evaluations.values))
        return self.learn_unplanned(state._replace(beliefs=beliefs), prospects, evaluations)

    def learn_unplanned(
        self, state: SearchState, own: Prospects, evaluations: Evaluations, may_replan: bool = True
    ) -> Update[Prospects]:
        beliefs = _beliefs(state)
        beliefs = beliefs._replace(num_new=beliefs.num_new + len(evaluations.values))
        return self._judged(self._centred(state._replace(beliefs=beliefs)), own)

    def finish(self, state: SearchState, own: Prospects) -> tuple[SearchState, Outcome]:
        can_descend = surveying.can_descend(self.setup, state)
        if not state.has_only_inequalities:
            return state, Outcome.PROMISING if can_descend else Outcome.MODEL_FAILED
        if can_descend and self._has_new_best(state, own):
            return state, Outcome.PROMISING
        if state.scales is None:
            return state, Outcome.READY
        # The survey has shown the scales, so the probes of scale estimation are saved.
        axes = self.setup.axes(state)
        stds = np.maximum(_SHARE_OF_WIDEST * axes.widest, axes.each(lambda p: p.floors))
        state = state._replace(
            step=state.step._replace(params=axes.restarted_at(axes.mean, stds)),
            scales=state.scales._replace(is_known=np.True_),
            termination=state.termination.restarted(),
        )
        if state.evidence is None:
            return state, Outcome.READY
        # The noise already drowns the gains, as it does where a noisy evolution stalls.
        stalled = state.termination._replace(status=np.int32(Status.STALLED))
        return state._replace(termination=stalled), Outcome.AT_REST

    def _chosen(
        self,
        state: SearchState,
        own: Prospects,
        proposer: Proposer,
        count: int,
        key: keys.Key,
        trials: PendingTrials | None,
    ) -> tuple[PyTree, Prospects]:
        """A stack of `count` points. The search's first are the copies of `x0`."""
        assert trials is not None
        beliefs, cube = _beliefs(state), proposer.cube
        pending = cube.vectors(trials.x)
        points = []
        if not beliefs.num_proposals:
            start = cube.vectors(arrays.stacked([beliefs.start]))
            is_told = (start == proposer.survey.rows[0]).all(axis=1).any()
            is_pending = (start == pending).all(axis=1).any()
            if not is_pending and (not is_told or self._num_copies(state) > 1):
                points = [beliefs.start] * min(self._num_copies(state), count)
                pending = np.vstack([pending, start])
        rng = np.random.default_rng([*keys.to_data(key), len(pending)])
        while len(points) < count:
            is_local = (proposer.survey.size + len(pending)) % 2 == 1
            if not is_local or (vector := proposer.nearby(pending, rng)) is None:
                vector, promise = proposer.anywhere(pending, rng)
                own = own._replace(promise=float(promise))
            points += arrays.rows(cube.points(vector[None]))
            pending = np.vstack([pending, vector])
        return arrays.stacked(points), own._replace(evals_left=float(trials.evals_left))

    def _centred(self, state: SearchState) -> SearchState:
        """Keep the search distribution on the best point, which with noise is the model's."""
        if (best := state.archive.best).value == np.inf:
            return state
        x = best.x
        if self.setup.stepper.noisy and (proposer := self._proposer(state, tunes=False)).model:
            (x,) = arrays.rows(proposer.cube.points(proposer.survey.x[[proposer.best_row]]))
            if state.evidence is not None:  # From now on the mean is the answer.
                evidence = state.evidence._replace(status=np.int32(Status.UNCONFIRMED))
                state = state._replace(evidence=evidence)
        axes = self.setup.axes(state).with_discrete_at(x, np.float64(_UNIFORM_SHARE))
        params = axes.restarted_at(axes.ravel(x), axes.stds) if state.scales else axes.params
        return state._replace(
            step=control.cast_like(state.step._replace(params=params), state.step)
        )

    def _judged(self, state: SearchState, own: Prospects) -> Update[Prospects]:
        """End the phase if it is of no more use, or if a local phase promises more."""
        # Residuals tell a local model far more, and no random point meets an equality.
        is_of_use = state.has_only_inequalities and _beliefs(state).num_proposals < survey.CAPACITY
        is_outdone = self._wants_descent(state, own) or self._wants_evolution(state, own)
        return Update(state, own._replace(is_done=bool(is_outdone or not is_of_use)))

    def _has_new_best(self, state: SearchState, own: Prospects) -> bool:
        """Whether the best point is a new one. While none is feasible, any valid one counts."""
        best = state.archive.best
        return bool(best.value < own.tried and (best.violation == 0 or own.tried == np.inf))

    def _wants_descent(self, state: SearchState, own: Prospects) -> bool:
        can_descend = surveying.can_descend(self.setup, state)
        return own.promise < _SMALL and can_descend and self._has_new_best(state, own)

    def _wants_evolution(self, state: SearchState, own: Prospects) -> bool:
        promise, best = own.promise, state.archive.best
        needed = _MIN_STEPS * self.setup.stepper.batch_size(state.step)
        # An Optuna study has an endless budget, but seldom lasts longer than a small one.
        has_room = needed <= min(own.evals_left, SMALL_BUDGET)
        is_new = best.violation == 0 and best.value < state.termination.incumbent
        is_small = promise < _NEGLIGIBLE
        if state.evidence is not None:
            noise = Hyperparameters.from_logs(_beliefs(state).logs[0]).noise ** 0.5
            is_small |= promise < _DROWNED * noise
        is_exhausted = promise == 0
        return is_exhausted or bool(is_small and has_room and is_new and state.scales is not None)

    def _num_copies(self, state: SearchState) -> int:
        return 1 if _beliefs(state).num_proposals else self.setup.num_copies_of_start

    def _is_tuning_due(self, state: SearchState) -> bool:
        assert state.survey is not None
        return _beliefs(state).num_new >= _NEW_SHARE * state.survey.size

    def _proposer(self, state: SearchState, tunes: bool) -> Proposer:
        assert state.survey is not None
        cube = surveying.cube_of(self.setup, state)
        return Proposer.fit(cube, state.survey, _beliefs(state).logs, tunes)


def _beliefs(state: SearchState) -> BayesianState:
    assert state.beliefs is not None
    return state.beliefs
