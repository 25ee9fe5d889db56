"""Bayesian optimisation as a phase: what it asks for, and when it hands over. It is NumPy alone.

It asks for `x0`, and then for the `Proposer`'s points. It hands over when it has found a new best
point, and the next point promises little:

- to the trust region, at once. That gives the turn back if it fails.
- to the evolution, or with noise the regression, if the budget has room for one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from gfoi_jax.core import arrays, control
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.gaussian_process import Hyperparameters
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.global_search import turns
from gfoi_jax.phases.global_search.proposer import Proposer
from gfoi_jax.phases.requests import Outlook, Rows
from gfoi_jax.phases.state import Beliefs, SearchState, Turn
from gfoi_jax.phases.status import Status
from gfoi_jax.sampling import keys
from gfoi_jax.step.state import Info
from gfoi_jax.trials import survey
from gfoi_jax.trials.archive import Evaluated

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


class Progress(NamedTuple):
    """The phase's state.

    Attributes:
        tried: The best value when this turn began, from which a local phase has already searched.
        promise: That of the last point from the global model.
        evals_left: What was left of the budget when the last point was chosen.
    """

    tried: Any
    promise: Any
    evals_left: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Proposals(Rows):
    """A batch whose points are chosen by `given`. Its `notes` are the `Progress` after it."""

    phase: "BayesianSearch"
    proposer: Proposer

    def given(self, outlook: Outlook) -> "Proposals":
        return self.phase.chosen(self, outlook)

    @property
    def takes_substitutes(self) -> bool:
        """The survey learns from any point. Only copies of `x0` must be told together."""
        return self.num_copies == 1

    def substituted(self, x: PyTree, is_injected: Any) -> "Proposals":
        return self


class BayesianSearch(Phase):
    """Its `phase_state` is a `Progress`."""

    name = "bayesian search"
    is_traceable = False
    heeds_pending = True

    def applies_to(self, search: SearchState) -> bool:
        return search.beliefs is not None

    def is_due(self, search: SearchState) -> Any:
        return (search.termination.status == Status.RUNNING) & (search.turn == Turn.SURVEY)

    def init(self, search: SearchState) -> SearchState:
        tried, best = search.termination.incumbent, search.archive.best
        if search.num_finished[self.name] and best.violation == 0:
            tried = min(tried, best.value)
        if search.verified is not None:
            tried = min(tried, search.verified.value)
        return search._replace(phase_state=Progress(*np.array([tried, np.inf, np.inf])))

    def num_planned(self, search: SearchState) -> Any:
        return self._num_copies(search)

    def ask(self, search: SearchState, randomness: Randomness) -> Rows:
        proposer = self._proposer(search, tunes=self._is_tuning_due(search))
        own = {"key": randomness.key, "num_copies": self._num_copies(search)}
        request = Proposals(self.setup, search, _not_chosen, phase=self, proposer=proposer, **own)
        return request.head(self.batch_size(search))

    def chosen(self, request: Proposals, outlook: Outlook) -> Proposals:
        """Fill a request with points. The search's first are the copies of `x0`."""
        search, proposer, cube = request.search, request.proposer, request.proposer.cube
        beliefs, pending, points = _beliefs(search), cube.vectors(outlook.pending), []
        progress = search.phase_state._replace(evals_left=np.float64(outlook.evals_left))
        if not beliefs.num_proposals:
            start = cube.vectors(arrays.stacked([beliefs.start]))
            is_told, is_pending = (
                (start == x).all(axis=1).any() for x in (proposer.survey.rows[0], pending)
            )
            if not is_pending and (not is_told or request.num_copies > 1):
                points = [beliefs.start] * min(request.num_copies, request.size)
                pending = np.vstack([pending, start])
        rng = np.random.default_rng([*keys.to_data(request.key), len(pending)])
        while len(points) < request.size:
            is_local = (proposer.survey.size + len(pending)) % 2 == 1
            if not is_local or (vector := proposer.nearby(pending, rng)) is None:
                vector, promise = proposer.anywhere(pending, rng)
                progress = progress._replace(promise=np.float64(promise))
            points += arrays.rows(cube.points(vector[None]))
            pending = np.vstack([pending, vector])

        def make(rows: Any) -> PyTree:
            return jax.tree.map(lambda leaf: leaf[rows], arrays.stacked(points))

        return dataclasses.replace(request, make=make, notes=progress)

    def tell(
        self, search: SearchState, request: Proposals, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        beliefs = _beliefs(search)
        if search.scales is not None and not beliefs.num_proposals:
            values, violations = evaluated.outputs.screened()
            baseline = search.scales.baseline._replace(
                value=np.where(violations[0] == 0, values[0], np.inf)
            )
            search = search._replace(scales=search.scales._replace(baseline=baseline))
        if (model := request.proposer.model) is not None and self._is_tuning_due(request.search):
            beliefs = beliefs._replace(logs=model.logs, num_new=0 * beliefs.num_new)
        beliefs = beliefs._replace(num_proposals=beliefs.num_proposals + evaluated.size)
        search = search._replace(beliefs=beliefs, phase_state=request.notes or search.phase_state)
        return self._heard(search, evaluated)

    def overheard(self, search: SearchState, evaluated: Evaluated) -> SearchState:
        return self._heard(search, evaluated)[0]

    def _heard(self, search: SearchState, evaluated: Evaluated) -> tuple[SearchState, Info]:
        beliefs = _beliefs(search)
        search = search._replace(beliefs=beliefs._replace(num_new=beliefs.num_new + evaluated.size))
        stds = self.setup.axes(search).stds if search.scales else np.zeros(1)
        return self.observed(self._centred(search), evaluated, stds)

    def _centred(self, search: SearchState) -> SearchState:
        """Keep the search distribution on the best point, which with noise is the model's."""
        if (best := search.archive.best).value == np.inf:
            return search
        x = best.x
        if self.setup.stepper.noisy and (proposer := self._proposer(search, tunes=False)).model:
            (x,) = arrays.rows(proposer.cube.points(proposer.survey.x[[proposer.best_row]]))
            if search.evidence is not None:  # From now on the mean is the answer.
                evidence = search.evidence._replace(status=np.int32(Status.UNCONFIRMED))
                search = search._replace(evidence=evidence)
        axes = self.setup.axes(search).with_discrete_at(x, np.float64(_UNIFORM_SHARE))
        params = axes.restarted_at(axes.ravel(x), axes.stds) if search.scales else axes.params
        return search._replace(
            step=control.cast_like(search.step._replace(params=params), search.step)
        )

    def done(self, search: SearchState) -> Any:
        is_outdone = self._wants_descent(search) or self._wants_evolution(search)
        return is_outdone or not self._is_of_use(search)

    def finish(self, search: SearchState) -> SearchState:
        is_plain = turns.is_plain(search)
        if turns.can_descend(self.setup, search) and (self._has_new_best(search) or not is_plain):
            return search._replace(turn=np.int32(Turn.DESCENT))
        search = search._replace(turn=np.int32(Turn.EVOLUTION))
        if search.scales is None or not is_plain:
            return search
        # The survey has shown the scales, so the probes of scale estimation are saved.
        axes, termination = self.setup.axes(search), search.termination.restarted()
        stds = np.maximum(_SHARE_OF_WIDEST * axes.widest, axes.each(lambda p: p.floors))
        if search.evidence is not None:
            # The regression is due once a local run has ended, so this skips the evolution.
            termination = termination._replace(status=np.int32(Status.STALLED))
        return search._replace(
            step=search.step._replace(params=axes.restarted_at(axes.mean, stds)),
            scales=search.scales._replace(is_known=np.True_),
            termination=termination,
        )

    def _is_of_use(self, search: SearchState) -> bool:
        """Residuals tell a local model far more, and no random point meets an equality."""
        return turns.is_plain(search) and _beliefs(search).num_proposals < survey.CAPACITY

    def _has_new_best(self, search: SearchState) -> bool:
        """Whether the best point is a new one. While none is feasible, any valid one counts."""
        best, tried = search.archive.best, search.phase_state.tried
        return best.value < tried and (best.violation == 0 or tried == np.inf)

    def _wants_descent(self, search: SearchState) -> bool:
        is_small = search.phase_state.promise < _SMALL
        return is_small and turns.can_descend(self.setup, search) and self._has_new_best(search)

    def _wants_evolution(self, search: SearchState) -> bool:
        (_, promise, evals_left), best = search.phase_state, search.archive.best
        needed = _MIN_STEPS * self.setup.stepper.batch_size(search.step)
        # An Optuna study has an endless budget, but seldom lasts longer than a small one.
        has_room = needed <= min(evals_left, SMALL_BUDGET)
        is_new = best.violation == 0 and best.value < search.termination.incumbent
        is_small = promise < _NEGLIGIBLE
        if search.evidence is not None:
            noise = Hyperparameters.from_logs(_beliefs(search).logs[0]).noise ** 0.5
            is_small |= promise < _DROWNED * noise
        is_exhausted = promise == 0
        return is_exhausted or (is_small and has_room and is_new and search.scales is not None)

    def _num_copies(self, search: SearchState) -> int:
        return 1 if _beliefs(search).num_proposals else self.setup.num_copies_of_start

    def _is_tuning_due(self, search: SearchState) -> bool:
        assert search.survey is not None
        return _beliefs(search).num_new >= _NEW_SHARE * search.survey.size

    def _proposer(self, search: SearchState, tunes: bool) -> Proposer:
        assert search.survey is not None
        cube = turns.cube_of(self.setup, search)
        return Proposer.fit(cube, search.survey, _beliefs(search).logs, tunes)


def _beliefs(search: SearchState) -> Beliefs:
    assert search.beliefs is not None
    return search.beliefs


def _not_chosen(rows: Any) -> PyTree:
    raise AssertionError("These proposals have no points until they are given an outlook.")
