"""The fresh draws that value the answer of a noisy run, once its search has ended."""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.run.restarts.run import RestartBest, Run, best_of
from gfoi_jax.run.study.tickets import FINAL, Candidate, Origin, Ticket
from gfoi_jax.sampling import keys
from gfoi_jax.space.flattening import Flattening
from gfoi_jax.strategy import noise, streams
from gfoi_jax.trials.archive import Best
from gfoi_jax.trials.evaluation import Evaluations


class NoisyAnswer(NamedTuple):
    """Each restart's centre with its mean value, the best restart with its estimate, and the number
    of draws. If the budget left no room for any, the bests hold single draws."""

    bests: RestartBest
    winner: int
    estimate: noise.MeanEstimate | None
    num_draws: int


# It yields a stack of points and a list of keys, and is sent their outputs, shaped keys × points.
FinalDraws: TypeAlias = Generator[tuple[PyTree, list[Any]], Evaluations, NoisyAnswer]


def final_draws(run: Run) -> FinalDraws:
    """Value every restart's centre. The best of several estimates is biased low, so the winner is
    then valued once more, with draws of its own."""
    options, single_draws = run.options, run.bests()
    bests = arrays.rows(single_draws)
    # Noise that was found late may have left less of the budget than the draws should have.
    room = (options.budget.total_evals - run.nfev) / noise.num_valued_points(len(bests))
    size, packing = int(min(options.budget.num_final_draws, room)), bests[0].best.packing
    if size < 1:
        return NoisyAnswer(single_draws, best_of(single_draws.best), None, 0)
    each = [streams.key_of(options.search_key, streams.FINAL_DRAWS, n) for n in range(2 * size)]
    centres = [jax.device_get(noise.answer(run.strategy.setup, s)) for s in run.searches]

    def valued(restart: int, draws: Evaluations, column: int) -> noise.MeanEstimate:
        own = jax.tree.map(lambda array: np.asarray(array, float)[:, column], draws)
        value, violation, *_ = estimate = noise.MeanEstimate.of(own, run.searches[restart])
        best = Best(packing.pack(centres[restart]), packing, value, violation, estimate.residuals)
        bests[restart] = bests[restart]._replace(best=best, mean=run.searches[restart].step.mean)
        return estimate

    draws = yield arrays.stacked(centres), each[:size]
    estimate, *_ = [valued(n, draws, n) for n in range(len(centres))]
    winner, num_draws = best_of(arrays.stacked(bests).best), size * len(centres)
    if len(centres) > 1:
        draws = yield arrays.stacked([centres[winner]]), each[size:]
        estimate, num_draws = valued(winner, draws, 0), num_draws + size
    return NoisyAnswer(arrays.stacked(bests), winner, estimate, num_draws)


class FinalTickets:
    """The same draws as single trials, for a Python objective.

    Attributes:
        tickets: Those that have been handed out for the present stack of points.
    """

    def __init__(self, run: Run, flattening: Flattening) -> None:
        self._run, self._flattening, self._draws = run, flattening, final_draws(run)
        self._answer: NoisyAnswer | None = None
        self._num_earlier = 0
        self._candidates: list[Candidate] = []
        self.tickets: list[Ticket] = []
        self._send(None)

    @property
    def answer(self) -> NoisyAnswer | None:
        """The answer, once all the draws have been told."""
        self._collect()
        return self._answer

    @property
    def num_unused(self) -> int:
        """The draws that have been told, if they have not led to an answer yet."""
        told = sum(ticket.evaluation is not None for ticket in self.tickets)
        return 0 if self.answer else self._num_earlier + told

    def next_candidate(self) -> Candidate | None:
        self._collect()
        has_more = len(self.tickets) < len(self._candidates)
        return self._candidates[len(self.tickets)] if has_more else None

    def _begin(self, x: PyTree, each: list[Any]) -> None:
        rows, origin = self._flattening.rows(x), Origin(0, self._run.round, 0, FINAL)
        shares_keys = self._run.options.stepper.shares_keys
        words = [np.asarray(keys.to_data(key)) if shares_keys else None for key in each]
        self._candidates = [Candidate(row, origin, key, False) for key in words for row in rows]
        self._shape = len(words), len(rows)
        self.tickets = []

    def _collect(self) -> None:
        """Pass the present stack's draws on, if all have been told."""
        if self._answer or len(self.tickets) < len(self._candidates):
            return
        told = [ticket.evaluation for ticket in self.tickets if ticket.evaluation is not None]
        if len(told) < len(self.tickets):
            return
        options, self._num_earlier = self._run.options, self._num_earlier + len(told)
        tolerance = options.problem.objective.equality_tol
        outputs = Evaluations.stacked(told, self._run.output_sizes, tolerance)
        self._send(jax.tree.map(lambda a: a.reshape(self._shape + a.shape[1:]), outputs))

    def _send(self, draws: Any) -> None:
        try:
            with self._run.options.searching():
                self._begin(*self._draws.send(draws))
        except StopIteration as end:
            self._answer = end.value
