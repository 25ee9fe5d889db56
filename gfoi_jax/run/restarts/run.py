"""`Run`: the strategy on the host, for a run's restarts and rounds.

The restarts take their steps together, and are all in the same phase, as the problems of a
`vmap(solve)` are. One that is done with the phase waits for the others, and evaluates nothing.

A `Run` is immutable. Each transition gives a new one, so an interruption never leaves half of
a step behind. It never calls the objective.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.arrays import row_of
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Context, PendingTrials
from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.regression.phase import Regression
from gfoi_jax.phases.state import SearchState, Verified
from gfoi_jax.phases.status import Status, first_case, is_decisive, is_settled
from gfoi_jax.run.options import rounds
from gfoi_jax.run.options.options import Options
from gfoi_jax.run.restarts import minima
from gfoi_jax.run.restarts.history import Log, Record
from gfoi_jax.run.restarts.minima import Endings, News
from gfoi_jax.run.restarts.per_restart import PerRestart, changed_where
from gfoi_jax.step.state import Info
from gfoi_jax.strategy import local_search, streams, transitions
from gfoi_jax.strategy.batches import Batch
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.archive import Best
from gfoi_jax.trials.evaluation import Evaluations, OutputSizes, ranking

# The rounds of a noisy run should end within this share of `max_evals`.
_EXPLORING_SHARE = 0.5
# A round that takes longer than was expected is cut off at this share.
_MAX_EXPLORING_SHARE = 0.6


class RestartBest(NamedTuple):
    """A restart's best point, and the mean and the status of the round that found it.

    Those of all restarts are one `RestartBest`, whose arrays are stacked.
    """

    best: Best
    mean: PyTree
    status: np.ndarray


def best_of(bests: Best) -> int:
    """The number of the best restart."""
    return int(ranking(np.asarray(bests.value), np.asarray(bests.violation))[0])


@dataclasses.dataclass(frozen=True)
class Run:
    """Where a run stands between two batches.

    Attributes:
        strategy: This round's strategy.
        output_sizes: None until a valid evaluation has shown them.
        searches: Each restart's state. One that takes no part may hold a stale `progress`.
        key_data: The words of each restart's key for this round.
        earlier: Each restart's best of the earlier rounds. It is None in the first round.
        doublings: The number of earlier rounds that had an evolution. Each has doubled the samples.
        cycle: The number of times that this round has gone round the strategy's phases.
        phase: The name of the present phase. Between phases it names the last one, or is empty.
        active: The restarts that take part in the present phase. It is empty between phases.
        is_stacked: Whether all of the present phase is compiled, for all restarts at once.
        cohort: Those that took part when the last compiled stretch of the phase began, or None
            before the first.
        phase_steps: The steps that the present phase has taken.
        parts: If a phase splits its steps into batches, the restarts' infos for each batch of the
            present step so far. `num_in_parts` counts one restart's evaluations in them.
        nfev_before_round: What `nfev` was when this round began.
        endings: The minima that have been reached.
    """

    options: Options
    strategy: Strategy
    output_sizes: OutputSizes | None
    searches: PerRestart[SearchState]
    key_data: np.ndarray
    log: Log
    earlier: RestartBest | None = None
    round: int = 0
    doublings: int = 0
    cycle: int = 0
    phase: str = ""
    active: tuple[int, ...] = ()
    is_stacked: bool = False
    cohort: tuple[int, ...] | None = None
    phase_steps: int = 0
    parts: tuple[dict[int, Info], ...] = ()
    num_in_parts: int = 0
    nit: int = 0
    nfev: int = 0
    nfev_before_round: int = 0
    endings: Endings | None = None

    @classmethod
    def start(
        cls, options: Options, sizes: OutputSizes | None = None, round: int = 0, doublings: int = 0
    ) -> Self:
        """A round before its first phase, with nothing on its counters and nothing learnt."""
        strategy = rounds.strategy_of(options, doublings, sizes)
        starts = rounds.starts_of(options, round)
        first, size = strategy.init(starts[0], sizes), len(starts)
        if options.draws_starts:  # `x0` is a function of a key.
            others = (strategy.init(start, sizes) for start in starts[1:])
            searches = PerRestart.of_rows([first, *others])
        elif options.stacks_restarts:
            stack = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *leaf.shape)), first)
            searches = PerRestart.of_stack(stack)
        else:
            searches = PerRestart.of_rows([first] * size)
        log = Log.empty(_record(options, first), size)
        keys = rounds.keys_of(options, round)
        return cls(options, strategy, sizes, searches, keys, log, round=round, doublings=doublings)

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def with_output_sizes(self, sizes: OutputSizes) -> Self:
        """Make room for the outputs, once the first valid evaluation has shown their number."""
        if not any(sizes):
            return self.replace(output_sizes=sizes)
        strategy = rounds.strategy_of(self.options, self.doublings, sizes)
        each = (strategy.with_output_sizes(state, sizes) for state in self.searches)
        return self.replace(
            strategy=strategy, output_sizes=sizes, searches=PerRestart.of_rows(each)
        )

    def with_found_noise(self) -> Self:
        """Carry on as a noisy run. The best of earlier rounds is kept, as a place to search."""
        options = self.options.with_found_noise()
        strategy = rounds.strategy_of(options, self.doublings, self.output_sizes)
        searches = PerRestart.of_rows(
            strategy.with_noise(state._replace(archive=state.archive._replace(best=best)))
            for state, best in zip(self.searches, arrays.rows(self.bests().best), strict=True)
        )
        earlier = self.earlier and self._bests_of_round()
        run = self.replace(options=options, strategy=strategy, searches=searches, earlier=earlier)
        if run.has_phase(self.phase):
            return run
        return run.replace(searches=searches.part(_between_phases), active=())

    # What the run is doing.

    @functools.cached_property
    def statuses(self) -> np.ndarray:
        return self.searches.mapped(_status, self._shared())

    @functools.cached_property
    def is_decided(self) -> bool:
        """Whether one restart has ended the whole run, at the target or as unbounded."""
        return bool(np.any(is_decisive(self.statuses)))

    @property
    def step_cost(self) -> int:
        """The evaluations in a step of the present phase, over all its restarts."""
        return len(self.active) * self.options.step_cost(self.doublings)

    @functools.cached_property
    def is_sequential(self) -> bool:
        return bool(self.active) and self.strategy.batches(self.phase).phase.is_sequential

    @property
    def is_within_step(self) -> bool:
        """Whether some, but not all, of a step's several batches have been told."""
        has_batches = self.searches.like.step.num_told is not None
        return bool(self.parts or (has_batches and self.searches[0].step.num_told))

    def steps_left(self, num_unrecorded: int = 0) -> int:
        """The steps that may follow, if this many evaluations have been spent beyond `nfev`."""
        if self.is_within_step:
            return 1
        if not self.active or self.is_decided:
            return 0
        cost = len(self.active) * self.options.least_cost(self.doublings)
        return self.options.budget.steps_left(self.nit, self.nfev + num_unrecorded, cost)

    def bests(self) -> RestartBest:
        """Each restart's best of all rounds so far."""
        now, old = self._bests_of_round(), self.earlier
        return now if old is None else arrays.where(now.best.is_better_than(old.best), now, old)

    def _bests_of_round(self) -> RestartBest:
        bests = self.searches.part(lambda state: state.archive.best).stacked()
        return RestartBest(bests, self.searches.mapped(_mean, self._shared()), self.statuses)

    @functools.cached_property
    def _scores(self) -> Best:
        """The values and violations of this round's best points, without the points."""
        return self.searches.part(_score).stacked()

    @functools.cached_property
    def best_value(self) -> float:
        """The least feasible value of any restart and round."""
        bests = [self._scores] if self.earlier is None else [self._scores, self.earlier.best]
        return float(min(b.value.min(where=b.violation == 0, initial=np.inf) for b in bests))

    @functools.cached_property
    def verified(self) -> Verified | None:
        """The verification of whichever restart has verified the lowest value."""
        if self.searches.like.verified is None:
            return None
        each = self.searches.part(lambda state: state.verified).stacked()
        return row_of(each, each.value.argmin())

    def has_phase(self, name: str) -> bool:
        return any(phase.name == name for phase in self.strategy.phases(self.searches.like))

    def stack(self) -> SearchState:
        """The stacked states. One that takes no part borrows a `progress`, for its shape."""
        searches = self.searches
        if not searches.has_stack:
            like = searches[self.active[0]].progress
            idle = set(range(len(searches))).difference(self.active)
            searches = searches.with_rows({n: searches[n]._replace(progress=like) for n in idle})
        return searches.for_program()

    def flags(self, restarts: Sequence[int]) -> np.ndarray:
        """For each restart, whether it is one of these."""
        flags = np.zeros(len(self.searches), bool)
        flags[np.array(restarts, int)] = True
        return flags

    def _shared(self, phase: str = Evolution.name) -> Strategy:
        """The strategy for work between steps. Only a phase that places its own points reads the
        number of samples there, so all other work is compiled once for all rounds."""
        if not (self.doublings and self.options.stacks_restarts and phase == Evolution.name):
            return self.strategy
        return Strategy(self.strategy.setup._replace(stepper=self.options.stepper))

    # One batch.

    def context(self, restart: int) -> Context:
        impl, cycle = self.options.key_impl, np.uint32(self.cycle)
        key = streams.phase_key(self.key_data[restart], impl, cycle)
        return streams.context(key, self.phase_steps)

    def ask(self, pending: PendingTrials | None = None) -> dict[int, Batch]:
        """The next batch of each restart that takes part. All have the same size."""
        batches, each = self.strategy.batches(self.phase), {}
        for n in self.active:
            each[n] = batches.ask(self.searches[n], self.context(n)._replace(pending=pending))
        room = self.options.batch_size(self.doublings) - self.num_in_parts
        size = min(room, *(batch.size for batch in each.values()))
        return {n: batch.head(size) for n, batch in each.items()}

    def told(
        self,
        answers: Mapping[int, tuple[Batch, Evaluations]],
        num_calls: int,
        shows_noise: bool = False,
        bests: Mapping[int, Best] | None = None,
    ) -> Self:
        """The run after those batches, which took this many calls of the objective.

        Args:
            shows_noise: Whether the caller has just found the objective to be noisy.
            bests: Each batch's best point, if its evaluations do not hold the points.
        """
        strategy, searches, infos = self.strategy, {}, {}
        if shows_noise:  # The phase must already read this batch as a noisy one.
            stepper = self.options.with_found_noise().stepper
            strategy = Strategy(strategy.setup._replace(stepper=stepper))
        batches = strategy.batches(self.phase)
        for n, (batch, evaluations) in answers.items():
            state = strategy.record(self.searches[n], evaluations, bests[n] if bests else None)
            searches[n], infos[n] = batches.tell(state, batch, evaluations)
        run = self.replace(searches=self.searches.with_rows(searches), nfev=self.nfev + num_calls)
        run = run.with_found_noise() if shows_noise else run
        run, infos = run._with_part(infos, batch.size, num_calls)
        if run.is_within_step:
            return run
        records = {n: _record(self.options, searches[n], info) for n, info in infos.items()}
        log = self.log.with_step(self.nit, run.nfev, self._with_idle(records))
        return run.replace(log=log, phase_steps=self.phase_steps + 1, nit=self.nit + 1)

    def _with_idle(self, records: dict[int, Record]) -> PerRestart[Record]:
        """Add the records of the restarts that have taken no part in a step."""
        searches = self.searches
        if not searches.has_stack:
            each = (records.get(n) or _record(self.options, own) for n, own in enumerate(searches))
            return PerRestart.of_rows(each)
        like = self.log.records.info.scale
        info = Info.idle(np.empty(len(searches), like.dtype))
        means = searches.mapped(_mean, self._shared()) if self.options.record_mean else None
        return PerRestart.of_stack(Record(info, means)).with_rows(records)

    def _with_part(
        self, infos: dict[int, Info], size: int, num_calls: int
    ) -> tuple[Self, dict[int, Info]]:
        """Count a batch towards its step. If it is the last, give the infos of the whole step."""
        num_samples = self.options.batch_size(self.doublings)
        if size >= num_samples:
            return self, infos
        # Spares count too, so that `num_steps` still limits the calls.
        parts, count = (*self.parts, infos), self.num_in_parts + max(size, num_calls // len(infos))
        # A Python call may be dear, so there a phase that is done does not fill its last step.
        is_over = self.options.is_python and all(
            self.searches[n].progress.own.is_done for n in self.active
        )
        is_over |= self.is_sequential or self.nfev >= self.options.budget.max_evals
        if count < num_samples and not is_over:
            return self.replace(parts=parts, num_in_parts=count), infos
        merged = {n: arrays.stacked([part[n] for part in parts]).merged() for n in infos}
        return self.replace(parts=(), num_in_parts=0), merged

    def recorded(
        self, restart: int, round: int, evaluations: Evaluations, is_batch_out: bool
    ) -> Self:
        """The run with evaluations that no phase is waiting for, which were asked for in `round`.

        Evaluations of an earlier round stay with that round, so that they do not pull the present
        search towards a known minimum. A new answer goes to the present search all the same,
        because only that search can verify it.
        """
        best = Best.among(evaluations, self.options.like.packing)
        if round < self.round and self.earlier is not None and not self._is_new_answer(best):
            old = row_of(self.earlier, restart)
            new = {restart: old._replace(best=old.best.or_better(best))}
            return self.replace(earlier=PerRestart.of_stack(self.earlier).with_rows(new).stacked())
        state = self.strategy.record(self.searches[restart], evaluations, best)
        if restart in self.active:
            state = self.strategy.batches(self.phase).tell_unplanned(
                state, evaluations, is_batch_out
            )
        return self.replace(searches=self.searches.with_rows({restart: state}))

    def _is_new_answer(self, best: Best) -> bool:
        """Whether this point is feasible, beats every other, and would have to be verified."""
        if (verified := self.verified) is None:
            return False
        return bool(best.violation == 0 and best.value < min(verified.value, self.best_value))

    # From phase to phase, and from round to round.

    def advanced(self, num_unrecorded: int = 0) -> "Run":
        """Move on until a phase needs a batch, or the run has ended.

        Calling this again changes nothing. The argument is that of `steps_left`.
        """
        run: Run = self
        while not (run.is_decided or run.is_within_step):
            if run.active:
                if (run := run._within_exploring_share()._without_done()).active:
                    break
            elif following := run._following(num_unrecorded):
                run = following
            else:
                break
        if run.is_decided and run.active and not run.is_within_step:
            # Other restarts may have ended in the same chunk of steps as the one that decided it.
            return run._without_done()
        return run

    def begun(self, phase: str, active: tuple[int, ...], is_stacked: bool | None = None) -> Self:
        """Begin the phase of this name for these restarts.

        Whether it is stacked is decided once, or the result would depend on where chunks end.
        """
        if is_stacked is None:
            compiled = local_search.LONG + local_search.BRIEF * (len(active) > 1)
            is_stacked = any(own.name == phase for own in compiled)
        run = self.replace(
            searches=self.searches.part(_between_phases),
            phase=phase,
            active=active,
            is_stacked=is_stacked and self.options.stacks_restarts,
            cohort=None,
            phase_steps=0,
        )
        return run.replace(searches=run._changed(_begun, active))

    def with_endings(self, restarts: Sequence[int]) -> Self:
        """Note where these restarts have got to, now that they are between phases."""
        like = self.searches.like
        if not restarts or like.verified is None or like.scales is None:
            return self
        searches = self.searches.part(_between_phases)
        news = searches.mapped(_news, self._shared(), restarts=restarts)
        return self.replace(endings=minima.updated(self.endings, self.round, restarts, news))

    def _without_done(self) -> Self:
        """Finish the phase for the restarts that are done with it, and let them leave.

        One that has ended the whole run stays as it is.
        """
        if self.is_stacked and self.searches.has_stack:
            flags = self.searches.part(lambda state: state.progress.own.is_done).stacked()
            is_done = flags[np.array(self.active)]
        else:
            is_done = np.array([self.searches[n].progress.own.is_done for n in self.active], bool)
        if not is_done.any():
            return self
        active = np.array(self.active)
        is_done &= ~is_decisive(self.statuses[active])
        if not is_done.any():
            return self
        done, rest = tuple(active[is_done].tolist()), tuple(active[~is_done].tolist())
        searches = self._changed(_finished, done)
        searches = searches if rest else searches.part(_between_phases)
        return self.replace(searches=searches, active=rest).with_endings(done)

    def _within_exploring_share(self) -> Self:
        """End a noisy run's later round if it is eating into the regression's evaluations."""
        if not (self.round and self.options.stepper.noisy and self.options.has_rounds):
            return self
        is_over = self.nfev > _MAX_EXPLORING_SHARE * self.options.budget.max_evals
        if not (is_over and self.phase == Evolution.name):
            return self
        return self.replace(searches=self._changed(_stalled, self.active))

    def _following(self, num_unrecorded: int) -> "Run | None":
        """Begin the next phase in the order of the cycle that a restart wants.

        The regression uses up the budget, so any further rounds come before it.
        """
        wanted, regression = self._wanted(), transitions.PHASES.index(Regression)
        numbers = set(wanted.tolist()) - {transitions.END}
        if not (numbers := numbers - {regression}):
            if following := self._in_next_round(num_unrecorded):
                return following
            numbers = {regression} & set(wanted.tolist())
        if not numbers:
            return None
        names = [phase.name for phase in transitions.PHASES]
        last = names.index(self.phase) if self.phase else -1
        number = min(numbers, key=lambda number: (number <= last, number))
        active = tuple(np.flatnonzero(wanted == number).tolist())
        return self.replace(cycle=self.cycle + (number <= last)).begun(names[number], active)

    def _wanted(self) -> np.ndarray:
        """For each restart, the number of the phase that it would run next."""
        wanted = self.searches.mapped(_next_number, self._shared()).copy()
        best = self.searches[n := best_of(self._scores)]
        if best.archive.best.value <= self.best_value:
            # Another restart may already have verified a value that is as good.
            wanted[n] = self.strategy.next_number(best._replace(verified=self.verified))
        return wanted

    def _in_next_round(self, num_unrecorded: int) -> "Run | None":
        options, round = self.options, self.round + 1
        if not options.has_rounds:
            return None
        doublings = self.doublings + any(state.step.count > 0 for state in self.searches)
        # A round that found no new point to evaluate has used up a small discrete domain.
        is_worth_it = np.any(is_settled(self.statuses)) and self.nfev > self.nfev_before_round
        if options.stepper.noisy:
            # The next round will cost more than this one, and the regression needs the rest.
            expected = self.nfev + 1.5 * (self.nfev - self.nfev_before_round)
            is_worth_it &= expected < _EXPLORING_SHARE * options.budget.max_evals
            is_worth_it &= any(map(self.strategy.may_explore, self.searches))
        cost, spent = (
            options.num_restarts * options.least_cost(doublings),
            self.nfev + num_unrecorded,
        )
        if not (is_worth_it and options.budget.steps_left(self.nit, spent, cost)):
            return None
        run = self.start(options, self.output_sizes, round, doublings)
        earlier, searches = self.bests(), []
        for n, best in enumerate(arrays.rows(earlier.best)):
            # From the very same start, later rounds would tend to fall into the same valley.
            rng = None if options.draws_starts else np.random.default_rng(run.key_data[n])
            incumbent = np.where(best.violation == 0, best.value, np.inf)
            both = run.searches[n], self.searches[n]
            searches.append(run.strategy.next_round(*both, round, incumbent, rng))
        counters = {"nit": self.nit, "nfev": self.nfev, "nfev_before_round": self.nfev}
        past = {"earlier": earlier, "log": self.log, "endings": self.endings}
        return run.replace(searches=PerRestart.of_rows(searches), **past, **counters)

    def _changed(
        self, function: Callable[[Strategy, SearchState, str], SearchState], restarts: Sequence[int]
    ) -> PerRestart[SearchState]:
        """The states, with a function applied to those of some restarts in the present phase."""
        shared, name = self._shared(self.phase), self.phase
        if restarts and self.is_stacked:
            flags = self.flags(restarts)
            return PerRestart.of_stack(changed_where(flags, function, shared, self.stack(), name))
        return self.searches.with_rows(
            {n: function(shared, self.searches[n], name) for n in restarts}
        )


# The work between steps, for one search in NumPy or in JAX. A phase goes by its name.


def _status(strategy: Strategy, state: SearchState) -> Any:
    return strategy.setup.status(state)


def _mean(strategy: Strategy, state: SearchState) -> PyTree:
    return state.step.mean


def _news(strategy: Strategy, state: SearchState) -> News:
    return News.after_phase(strategy.setup, state)


def _next_number(strategy: Strategy, state: SearchState) -> Any:
    return strategy.next_number(state, is_best=False)


def _begun(strategy: Strategy, state: SearchState, phase: str) -> SearchState:
    return strategy.batches(phase).begin(state)


def _finished(strategy: Strategy, state: SearchState, phase: str) -> SearchState:
    return strategy.batches(phase).finish(state)


def _stalled(strategy: Strategy, state: SearchState, phase: str) -> SearchState:
    status = first_case([(state.is_running, Status.STALLED)], state.termination.status)
    state = state._replace(termination=state.termination._replace(status=status))
    return _begun(strategy, state, phase)


def _between_phases(state: SearchState) -> SearchState:
    return state if state.progress is None else state._replace(progress=None)


def _score(state: SearchState) -> Best:
    return state.archive.best._replace(packed=[], residuals=None)


def _record(options: Options, state: SearchState, info: Info | None = None) -> Record:
    """What the history keeps of a restart's step. It has no info if the restart took no part."""
    info = Info.idle(state.step.scale) if info is None else info
    return Record(info, state.step.mean if options.record_mean else None)
