"""`Lockstep`: the strategy on the host, for a run's restarts and rounds.

The restarts take their steps together, and are all in the same phase, as the problems of a
`vmap(solve)` are. One that is done with the phase waits for the others, and evaluates nothing.

A `Lockstep` is immutable. Each transition gives a new one, so an interruption never leaves half of
a step behind. It never calls the objective.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.requests import Request
from gfoi_jax.phases.state import SearchState, Verified
from gfoi_jax.phases.status import Status, is_decisive, is_settled
from gfoi_jax.phases.termination import first_status
from gfoi_jax.run import minima
from gfoi_jax.run.history import Log, Record
from gfoi_jax.run.minima import Endings, News
from gfoi_jax.run.per_restart import PerRestart, changed_where, row_of
from gfoi_jax.run.plan import Plan
from gfoi_jax.step.state import Info
from gfoi_jax.strategy import streams
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.archive import Best, Evaluated
from gfoi_jax.trials.evaluation import Widths

# The rounds of a noisy run should end within this share of `max_evals`, and are cut off at this.
_EXPLORING_SHARE, _MAX_EXPLORING_SHARE = 0.5, 0.6


class Standing(NamedTuple):
    """A restart's best point, and the mean and the status of the round that found it.

    Those of all restarts are one `Standing`, whose arrays are stacked.
    """

    best: Best
    mean: PyTree
    status: Any


def best_of(bests: Best) -> int:
    """The number of the best restart. A valid value comes first, then the least violation."""
    return int(np.lexsort((bests.value, bests.violation, bests.value == np.inf))[0])


@dataclasses.dataclass(frozen=True)
class Lockstep:
    """Where a run stands between two batches.

    Attributes:
        strategy: This round's strategy.
        widths: The numbers of constraints, equalities and residuals, or None until they are known.
        searches: Each restart's state. One that takes no part may hold a stale `phase_state`.
        key_data: The words of each restart's key for this round.
        earlier: Each restart's best of the earlier rounds. It is None in the first round.
        doublings: The number of earlier rounds that had an evolution. Each has doubled the samples.
        cycle: The number of times that this round has gone round the strategy's phases.
        phase: The name of the present phase. Between phases it names the last one, or is empty.
        active: The restarts that take part in the present phase. It is empty between phases.
        cohort: Those that took part when the last compiled stretch of the phase began, or None
            before the first.
        phase_steps: The steps that the present phase has taken.
        parts: If a phase splits its steps into batches, the restarts' infos for each batch of the
            present step so far. `num_in_parts` counts one restart's evaluations in them.
        nfev_before_round: What `nfev` was when this round began.
        endings: The minima that have been reached.
    """

    plan: Plan
    strategy: Strategy
    widths: Widths | None
    searches: PerRestart[SearchState]
    key_data: np.ndarray
    log: Log
    earlier: Standing | None = None
    round: int = 0
    doublings: int = 0
    cycle: int = 0
    phase: str = ""
    active: tuple[int, ...] = ()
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
        cls, plan: Plan, widths: Widths | None = None, round: int = 0, doublings: int = 0
    ) -> Self:
        """A round before its first phase, with nothing on its counters and nothing learnt."""
        strategy, starts = plan.strategy(doublings, widths), plan.starts(round)
        first, size = strategy.init(starts[0], widths), len(starts)
        if plan.draws_starts:  # `x0` is a function of a key.
            others = (strategy.init(start, widths) for start in starts[1:])
            searches = PerRestart.of_rows([first, *others])
        elif plan.stacks_restarts:
            stack = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *leaf.shape)), first)
            searches = PerRestart.of_stack(stack)
        else:
            searches = PerRestart.of_rows([first] * size)
        log = Log.empty(_record(plan, first), size)
        keys = plan.step_keys(round)
        return cls(plan, strategy, widths, searches, keys, log, round=round, doublings=doublings)

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def with_widths(self, widths: Widths) -> Self:
        """Make room for the outputs, once the first valid evaluation has shown their number."""
        if not any(widths):
            return self.replace(widths=widths)
        strategy = self.plan.strategy(self.doublings, widths)
        searches = PerRestart.of_rows(strategy.with_widths(own, widths) for own in self.searches)
        return self.replace(strategy=strategy, widths=widths, searches=searches)

    def with_found_noise(self) -> Self:
        """Carry on as a noisy run. The best of earlier rounds is kept, as a place to search."""
        plan = self.plan.with_found_noise()
        strategy = plan.strategy(self.doublings, self.widths)
        searches = PerRestart.of_rows(
            strategy.with_noise(search._replace(archive=search.archive._replace(best=best)))
            for search, best in zip(self.searches, arrays.rows(self.standings().best), strict=True)
        )
        earlier = self.earlier and self._standings_of_round()
        run = self.replace(plan=plan, strategy=strategy, searches=searches, earlier=earlier)
        if strategy.phase(self.phase).applies_to(searches[0]):
            return run
        return run.replace(searches=searches.part(_between_phases), active=())

    # What the run is doing.

    @functools.cached_property
    def statuses(self) -> np.ndarray:
        return self.searches.mapped(_status, self._shared())

    @property
    def is_decided(self) -> bool:
        """Whether one restart has ended the whole run, at the target or as unbounded."""
        return bool(is_decisive(self.statuses).any())

    @property
    def step_cost(self) -> int:
        """The evaluations in a step of the present phase, over all its restarts."""
        return len(self.active) * self.plan.step_cost(self.doublings)

    @property
    def heeds_pending(self) -> bool:
        return bool(self.active) and self.strategy.phase(self.phase).heeds_pending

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
        cost = len(self.active) * self.plan.least_cost(self.doublings)
        return self.plan.budget.steps_left(self.nit, self.nfev + num_unrecorded, cost)

    def standings(self) -> Standing:
        """Each restart's best of all rounds so far."""
        now, old = self._standings_of_round(), self.earlier
        return now if old is None else arrays.where(now.best.is_better_than(old.best), now, old)

    def _standings_of_round(self) -> Standing:
        bests = self.searches.part(lambda search: search.archive.best).stacked()
        return Standing(bests, self.searches.mapped(_mean, self._shared()), self.statuses)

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
        each = self.searches.part(lambda search: search.verified).stacked()
        return row_of(each, each.value.argmin())

    def is_stacked(self, phase: Phase) -> bool:
        """Whether all of the phase is compiled, for all restarts at once. That must not depend on
        how many are left, or the result would depend on where chunks end."""
        return self.plan.stacks_restarts and phase.is_traceable and phase.restarts != "best"

    def stack(self) -> SearchState:
        """The stacked states. One that takes no part borrows a `phase_state`, for its shape."""
        searches = self.searches
        if not searches.has_stack:
            like = searches[self.active[0]].phase_state
            idle = set(range(len(searches))).difference(self.active)
            searches = searches.with_rows({n: searches[n]._replace(phase_state=like) for n in idle})
        return searches.for_program()

    def flags(self, restarts: Sequence[int]) -> np.ndarray:
        """For each restart, whether it is one of these."""
        flags = np.zeros(len(self.searches), bool)
        flags[np.array(restarts, int)] = True
        return flags

    def _shared(self, phase: str = Evolution.name) -> Strategy:
        """The strategy for work between steps. Only a phase that places its own points reads the
        number of samples there, so all other work is compiled once for all rounds."""
        if not (self.doublings and self.plan.stacks_restarts and phase == Evolution.name):
            return self.strategy
        return Strategy(self.strategy.setup._replace(stepper=self.plan.stepper))

    # One batch.

    def randomness(self, restart: int) -> Randomness:
        impl, cycle = self.plan.key_impl, np.uint32(self.cycle)
        key = streams.phase_key(self.key_data[restart], impl, cycle)
        return streams.randomness(key, self.phase_steps)

    def ask(self) -> dict[int, Request]:
        """The next batch of each restart that takes part."""
        phase = self.strategy.phase(self.phase)
        requests = {n: phase.ask(self.searches[n], self.randomness(n)) for n in self.active}
        room = self.plan.num_samples(self.doublings) - self.num_in_parts
        size = min(room, *(request.size for request in requests.values()))
        return {n: request.head(size) for n, request in requests.items()}

    def told(
        self,
        answers: Mapping[int, tuple[Request, Evaluated]],
        num_calls: int,
        is_noisy: bool = False,
    ) -> Self:
        """The run after those batches, which took this many calls of the objective.

        `is_noisy` says that the caller has just found noise, in evaluations of several batches.
        """
        strategy, searches, infos = self.strategy, {}, {}
        shows_noise = strategy.setup.looks_for_noise and (
            is_noisy or any(request.shows_noise(told) for request, told in answers.values())
        )
        if shows_noise:  # The phase must already read this batch as a noisy one.
            strategy = Strategy(
                strategy.setup._replace(stepper=self.plan.with_found_noise().stepper)
            )
        phase = strategy.phase(self.phase)
        for n, answer in answers.items():
            searches[n], infos[n] = strategy.tell(phase, self.searches[n], *answer)
        run = self.replace(searches=self.searches.with_rows(searches), nfev=self.nfev + num_calls)
        run = run.with_found_noise() if shows_noise else run
        run, infos = run._with_part(infos, next(iter(answers.values()))[0].size, num_calls)
        if run.is_within_step:
            return run
        records = {n: _record(self.plan, searches[n], info) for n, info in infos.items()}
        log = self.log.with_step(self.nit, run.nfev, self._with_idle(records))
        return run.replace(log=log, phase_steps=self.phase_steps + 1, nit=self.nit + 1)

    def _with_idle(self, records: dict[int, Record]) -> PerRestart[Record]:
        """Add the records of the restarts that have taken no part in a step."""
        searches = self.searches
        if not searches.has_stack:
            each = (records.get(n) or _record(self.plan, own) for n, own in enumerate(searches))
            return PerRestart.of_rows(each)
        like = self.log.records.info.scale
        info = Info.idle(np.empty(len(searches), like.dtype))
        means = searches.mapped(_mean, self._shared()) if self.plan.options["record_mean"] else None
        return PerRestart.of_stack(Record(info, means)).with_rows(records)

    def _with_part(
        self, infos: dict[int, Info], size: int, num_calls: int
    ) -> tuple[Self, dict[int, Info]]:
        """Count a batch towards its step. If it is the last, give the infos of the whole step."""
        num_samples = self.plan.num_samples(self.doublings)
        if size >= num_samples:
            return self, infos
        # Spares count too, so that `num_steps` still limits the calls.
        parts, count = (*self.parts, infos), self.num_in_parts + max(size, num_calls // len(infos))
        # A Python call may be dear, so there a phase that is done does not fill its last step.
        phase = self.strategy.phase(self.phase)
        is_over = self.plan.is_python and all(phase.done(self.searches[n]) for n in self.active)
        is_over |= phase.heeds_pending or self.nfev >= self.plan.budget.max_evals
        if count < num_samples and not is_over:
            return self.replace(parts=parts, num_in_parts=count), infos
        merged = {n: arrays.stacked([part[n] for part in parts]).merged() for n in infos}
        return self.replace(parts=(), num_in_parts=0), merged

    def recorded(self, restart: int, round: int, evaluated: Evaluated) -> Self:
        """The run with evaluations that no phase is waiting for, which were asked for in `round`.

        Evaluations of an earlier round stay with that round, so that they do not pull the present
        search towards a known minimum. A new answer goes to the present search all the same,
        because only that search can verify it.
        """
        best = evaluated.best
        if round < self.round and self.earlier is not None and not self._is_new_answer(best):
            old = row_of(self.earlier, restart)
            new = {restart: old._replace(best=old.best.or_better(best))}
            return self.replace(earlier=PerRestart.of_stack(self.earlier).with_rows(new).stacked())
        search = self.strategy.record(self.searches[restart], evaluated)
        if restart in self.active:
            search = self.strategy.phase(self.phase).overheard(search, evaluated)
        return self.replace(searches=self.searches.with_rows({restart: search}))

    def _is_new_answer(self, best: Best) -> bool:
        """Whether this point is feasible, beats every other, and would have to be verified."""
        if (verified := self.verified) is None:
            return False
        return bool(best.violation == 0 and best.value < min(verified.value, self.best_value))

    # From phase to phase, and from round to round.

    def advanced(self, num_unrecorded: int = 0) -> "Lockstep":
        """Move on until a phase needs a batch, or the run has ended.

        Calling this again changes nothing. The argument is that of `steps_left`.
        """
        run: Lockstep = self
        while not (run.is_decided or run.is_within_step):
            if run.active:
                phase, run = run.strategy.phase(run.phase), run._within_exploring_share()
                if (run := run._without_done(phase)).active:
                    break
            elif following := (
                run._in_next_phase(is_last=False)
                or run._in_next_round(num_unrecorded)
                or run._in_next_phase(is_last=True)
            ):
                run = following
            else:
                break
        if run.is_decided and run.active and not run.is_within_step:
            # Other restarts may have ended in the same chunk of steps as the one that decided it.
            return run._without_done(run.strategy.phase(run.phase))
        return run

    def begun(self, phase: str, active: tuple[int, ...]) -> Self:
        """Begin the phase of this name for these restarts."""
        searches = self.searches.part(_between_phases)
        run = self.replace(
            searches=searches, phase=phase, active=active, cohort=None, phase_steps=0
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

    def _without_done(self, phase: Phase) -> Self:
        """Finish the phase for the restarts that are done with it, and let them leave.

        One that has ended the whole run stays as it is.
        """
        if self.is_stacked(phase):
            shared = self._shared(phase.name)
            is_done = self.searches.mapped(_is_done, shared, phase.name, restarts=self.active)
        else:
            is_done = np.array([phase.done(self.searches[n]) for n in self.active], bool)
        if not is_done.any():
            return self
        active = np.array(self.active)
        is_done &= ~is_decisive(self.statuses[active])
        if not (is_done.all() if phase.restarts == "all" else is_done.any()):
            return self
        done, rest = tuple(active[is_done].tolist()), tuple(active[~is_done].tolist())
        searches = self._changed(_finished, done)
        searches = searches if rest else searches.part(_between_phases)
        return self.replace(searches=searches, active=rest).with_endings(done)

    def _within_exploring_share(self) -> Self:
        """End a noisy run's later round if it is eating into the regression's evaluations."""
        if not (self.round and self.plan.stepper.noisy and self.plan.goal.has_rounds):
            return self
        is_over = self.nfev > _MAX_EXPLORING_SHARE * self.plan.budget.max_evals
        if not (is_over and self.phase == Evolution.name):
            return self
        return self.replace(searches=self._changed(_stalled, self.active))

    def _in_next_phase(self, is_last: bool) -> "Lockstep | None":
        """Begin the first phase after the last one, in the order of the cycle, that is due."""
        phases = self.strategy.phases(self.searches.like)
        first = next((n + 1 for n, phase in enumerate(phases) if phase.name == self.phase), 0)
        for place in range(first, first + len(phases)):
            phase, cycle = phases[place % len(phases)], self.cycle + place // len(phases)
            if phase.is_last == is_last and (active := self._taking_part(phase)):
                return self.replace(cycle=cycle).begun(phase.name, active)
        return None

    def _taking_part(self, phase: Phase) -> tuple[int, ...]:
        """The restarts that would run this phase now: the "best" one, those for which it is "due",
        or "all". With "all", those that have ended keep stepping until the last one has."""
        if phase.restarts == "best":
            n = best_of(self._scores)
            # Another restart may already have verified a value that is as good.
            search = self.searches[n]._replace(verified=self.verified)
            is_best_of_all = search.archive.best.value <= self.best_value
            return (n,) if is_best_of_all and phase.is_due(search) else ()
        due = tuple(np.flatnonzero(self._is_due[phase.name]).tolist())
        return tuple(range(len(self.searches))) if due and phase.restarts == "all" else due

    @functools.cached_property
    def _is_due(self) -> dict[str, np.ndarray]:
        return self.searches.mapped(_is_due, self._shared())

    def _in_next_round(self, num_unrecorded: int) -> "Lockstep | None":
        plan, round = self.plan, self.round + 1
        if not plan.goal.has_rounds:
            return None
        doublings = self.doublings + any(map(self.strategy.has_evolved, self.searches))
        # A round that found no new point to evaluate has used up a small discrete domain.
        is_worth_it = is_settled(self.statuses).any() and self.nfev > self.nfev_before_round
        if plan.stepper.noisy:
            # The next round will cost more than this one, and the regression needs the rest.
            expected = self.nfev + 1.5 * (self.nfev - self.nfev_before_round)
            is_worth_it &= expected < _EXPLORING_SHARE * plan.budget.max_evals
            is_worth_it &= any(map(self.strategy.may_explore, self.searches))
        cost, spent = plan.num_restarts * plan.least_cost(doublings), self.nfev + num_unrecorded
        if not (is_worth_it and plan.budget.steps_left(self.nit, spent, cost)):
            return None
        run = self.start(plan, self.widths, round, doublings)
        earlier, searches = self.standings(), []
        for n, best in enumerate(arrays.rows(earlier.best)):
            # From the very same start, later rounds would tend to fall into the same valley.
            rng = None if plan.draws_starts else np.random.default_rng(run.key_data[n])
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
        if restarts and self.is_stacked(self.strategy.phase(name)):
            flags = self.flags(restarts)
            return PerRestart.of_stack(changed_where(flags, function, shared, self.stack(), name))
        return self.searches.with_rows(
            {n: function(shared, self.searches[n], name) for n in restarts}
        )


# The work between steps, for one search in NumPy or in JAX. A phase goes by its name.


def _status(strategy: Strategy, search: SearchState) -> Any:
    return strategy.setup.status(search)


def _mean(strategy: Strategy, search: SearchState) -> PyTree:
    return search.step.mean


def _news(strategy: Strategy, search: SearchState) -> News:
    return News.after_phase(strategy.setup, search)


def _is_due(strategy: Strategy, search: SearchState) -> dict[str, Any]:
    phases = [phase for phase in strategy.phases(search) if phase.restarts != "best"]
    return {phase.name: phase.is_due(search) for phase in phases}


def _is_done(strategy: Strategy, search: SearchState, phase: str) -> Any:
    return strategy.phase(phase).done(search)


def _begun(strategy: Strategy, search: SearchState, phase: str) -> SearchState:
    return strategy.phase(phase).init(search)


def _finished(strategy: Strategy, search: SearchState, phase: str) -> SearchState:
    return strategy.finish(strategy.phase(phase), search)


def _stalled(strategy: Strategy, search: SearchState, phase: str) -> SearchState:
    status = search.termination.status
    status = first_status([(status == Status.RUNNING, Status.STALLED)], status)
    return search._replace(termination=search.termination._replace(status=status))


def _between_phases(search: SearchState) -> SearchState:
    return search if search.phase_state is None else search._replace(phase_state=None)


def _score(search: SearchState) -> Best:
    return search.archive.best._replace(packed=[], residuals=None)


def _record(plan: Plan, search: SearchState, info: Info | None = None) -> Record:
    """What the history keeps of a restart's step. It has no info if the restart took no part."""
    info = Info.idle(search.step.scale) if info is None else info
    return Record(info, search.step.mean if plan.options["record_mean"] else None)
