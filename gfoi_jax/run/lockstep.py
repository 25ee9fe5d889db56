"""`Lockstep`: the strategy on the host, for a run's restarts and rounds.

The restarts take their steps together, and are all in the same phase, as the problems of a
`vmap(solve)` are. One that is done with the phase waits for the others, and evaluates nothing.

A `Lockstep` is immutable. Each transition gives a new one, so an interruption never leaves half of
a step behind. It never calls the objective.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core import arrays
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.requests import Request
from gfoi_jax.phases.state import SearchState, Verified
from gfoi_jax.phases.status import Status, is_decisive, is_settled
from gfoi_jax.run.history import Log, Record
from gfoi_jax.run.minima import Ending
from gfoi_jax.run.plan import Plan
from gfoi_jax.step.state import Info
from gfoi_jax.strategy import streams
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.archive import Best, Evaluated
from gfoi_jax.trials.evaluation import Widths

# The rounds of a noisy run should end within this share of `max_evals`, and are cut off at this.
_EXPLORING_SHARE, _MAX_EXPLORING_SHARE = 0.5, 0.6


class Standing(NamedTuple):
    """A restart's best point, and the mean and the status of the round that found it."""

    best: Best
    mean: PyTree
    status: Any


def best_of(standings: list[Standing]) -> int:
    """The number of the best restart. A valid value comes first, then the least violation."""
    values, violations = np.array([(s.best.value, s.best.violation) for s in standings]).T
    return int(np.lexsort((values, violations, values == np.inf))[0])


@dataclasses.dataclass(frozen=True)
class Lockstep:
    """Where a run stands between two batches.

    Attributes:
        strategy: This round's strategy.
        widths: The numbers of constraints, equalities and residuals, or None until they are known.
        searches: Each restart's state, in NumPy.
        key_data: The words of each restart's key for this round.
        earlier: Each restart's best of the earlier rounds. It is None in the first round.
        doublings: The number of earlier rounds that had an evolution. Each has doubled the samples.
        cycle: The number of times that this round has gone round the strategy's phases.
        phase: The name of the present phase. Between phases it names the last one, or is empty.
        active: The restarts that take part in the present phase. It is empty between phases.
        phase_steps: The steps that the present phase has taken.
        parts: If a phase splits its steps into batches, the restarts' infos for each batch of the
            present step so far. `num_in_parts` counts one restart's evaluations in them.
        nfev_before_round: What `nfev` was when this round began.
        endings: The minima that have been reached, by the numbers of the round and the restart.
    """

    plan: Plan
    strategy: Strategy
    widths: Widths | None
    searches: tuple[SearchState, ...]
    key_data: np.ndarray
    log: Log
    earlier: list[Standing] | None = None
    round: int = 0
    doublings: int = 0
    cycle: int = 0
    phase: str = ""
    active: tuple[int, ...] = ()
    phase_steps: int = 0
    parts: tuple[dict[int, Info], ...] = ()
    num_in_parts: int = 0
    nit: int = 0
    nfev: int = 0
    nfev_before_round: int = 0
    endings: Mapping[tuple[int, int], Ending] = dataclasses.field(default_factory=dict)

    @classmethod
    def start(
        cls, plan: Plan, widths: Widths | None = None, round: int = 0, doublings: int = 0
    ) -> Self:
        """A round before its first phase, with nothing on its counters and nothing learnt."""
        strategy, starts = plan.strategy(doublings, widths), plan.starts(round)
        if plan.draws_starts:  # `x0` is a function of a key.
            searches = tuple(strategy.init(start, widths) for start in starts)
        else:
            searches = (strategy.init(starts[0], widths),) * len(starts)
        log = Log.empty(_record(plan, searches[0]), len(searches))
        keys = plan.step_keys(round)
        return cls(plan, strategy, widths, searches, keys, log, round=round, doublings=doublings)

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def with_widths(self, widths: Widths) -> Self:
        """Make room for the outputs, once the first valid evaluation has shown their number."""
        if not any(widths):
            return self.replace(widths=widths)
        strategy = self.plan.strategy(self.doublings, widths)
        searches = tuple(strategy.with_widths(search, widths) for search in self.searches)
        return self.replace(strategy=strategy, widths=widths, searches=searches)

    def with_found_noise(self) -> Self:
        """Carry on as a noisy run. The best of earlier rounds is kept, as a place to search."""
        plan = self.plan.with_found_noise()
        strategy = plan.strategy(self.doublings, self.widths)
        searches = tuple(
            strategy.with_noise(
                search._replace(archive=search.archive._replace(best=standing.best))
            )
            for search, standing in zip(self.searches, self.standings(), strict=True)
        )
        earlier = self.earlier and self._standings_of_round()
        run = self.replace(plan=plan, strategy=strategy, searches=searches, earlier=earlier)
        if strategy.phase(self.phase).applies_to(searches[0]):
            return run
        searches = tuple(search._replace(phase_state=None) for search in searches)
        return run.replace(searches=searches, active=())

    # What the run is doing.

    @functools.cached_property
    def statuses(self) -> np.ndarray:
        return np.array([self.strategy.setup.status(search) for search in self.searches])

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
        return bool(self.parts or self.searches[0].step.num_told)

    def steps_left(self, num_unrecorded: int = 0) -> int:
        """The steps that may follow, if this many evaluations have been spent beyond `nfev`."""
        if self.is_within_step:
            return 1
        if not self.active or self.is_decided:
            return 0
        cost = len(self.active) * self.plan.least_cost(self.doublings)
        return self.plan.budget.steps_left(self.nit, self.nfev + num_unrecorded, cost)

    def standings(self) -> list[Standing]:
        """Each restart's best of all rounds so far."""
        now = self._standings_of_round()
        both = zip(now, self.earlier or now, strict=True)
        return [new if new.best.is_better_than(old.best) else old for new, old in both]

    def _standings_of_round(self) -> list[Standing]:
        pairs = zip(self.searches, self.statuses, strict=True)
        return [Standing(s.archive.best, s.step.mean, status) for s, status in pairs]

    @property
    def best_value(self) -> float:
        """The least feasible value of any restart and round."""
        bests = [s.archive.best for s in self.searches] + [s.best for s in self.earlier or ()]
        return float(min((best.value for best in bests if best.violation == 0), default=np.inf))

    @property
    def verified(self) -> Verified | None:
        """The verification of whichever restart has verified the lowest value."""
        each = [search.verified for search in self.searches if search.verified is not None]
        return min(each, key=lambda verified: verified.value, default=None)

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
        strategy, searches, infos = self.strategy, list(self.searches), {}
        shows_noise = strategy.setup.looks_for_noise and (
            is_noisy or any(request.shows_noise(told) for request, told in answers.values())
        )
        if shows_noise:  # The phase must already read this batch as a noisy one.
            strategy = Strategy(
                strategy.setup._replace(stepper=self.plan.with_found_noise().stepper)
            )
        for n, answer in answers.items():
            searches[n], infos[n] = strategy.tell(strategy.phase(self.phase), searches[n], *answer)
        run = self.replace(searches=tuple(searches), nfev=self.nfev + num_calls)
        run = run.with_found_noise() if shows_noise else run
        run, infos = run._with_part(infos, next(iter(answers.values()))[0].size, num_calls)
        if run.is_within_step:
            return run
        records = [_record(self.plan, search, infos.get(n)) for n, search in enumerate(searches)]
        log = self.log.with_step(self.nit, run.nfev, records)
        return run.replace(log=log, phase_steps=self.phase_steps + 1, nit=self.nit + 1)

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
            earlier, old = list(self.earlier), self.earlier[restart]
            earlier[restart] = old._replace(best=old.best.or_better(best))
            return self.replace(earlier=earlier)
        searches = list(self.searches)
        searches[restart] = self.strategy.record(searches[restart], evaluated)
        if restart in self.active:
            phase = self.strategy.phase(self.phase)
            searches[restart] = phase.overheard(searches[restart], evaluated)
        return self.replace(searches=tuple(searches))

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
        run = self.replace(phase=phase, active=active, phase_steps=0)
        return run._changed(self.strategy.phase(phase).init)

    def with_endings(self, restarts: Iterable[int]) -> Self:
        """Note where these restarts have got to, now that they are between phases."""
        endings = dict(self.endings)
        for n in restarts:
            old = endings.pop((self.round, n), None)
            if ending := Ending.after_phase(self.strategy.setup, self.searches[n], old):
                endings[self.round, n] = ending
        return self.replace(endings=endings)

    def _without_done(self, phase: Phase) -> Self:
        """Finish the phase for the restarts that are done with it, and let them leave.

        One that has ended the whole run stays as it is.
        """
        rest = tuple(
            n
            for n in self.active
            if not phase.done(self.searches[n]) or is_decisive(self.statuses[n])
        )
        if rest == self.active or (rest and phase.restarts == "all"):
            return self
        done = tuple(sorted({*self.active} - {*rest}))
        finish = functools.partial(self.strategy.finish, phase)
        return self.replace(active=done)._changed(finish, active=rest).with_endings(done)

    def _within_exploring_share(self) -> Self:
        """End a noisy run's later round if it is eating into the regression's evaluations."""
        if not (self.round and self.plan.stepper.noisy and self.plan.goal.has_rounds):
            return self
        is_over = self.nfev > _MAX_EXPLORING_SHARE * self.plan.budget.max_evals
        return self._changed(_stalled) if is_over and self.phase == Evolution.name else self

    def _in_next_phase(self, is_last: bool) -> "Lockstep | None":
        """Begin the first phase after the last one, in the order of the cycle, that is due."""
        phases = self.strategy.phases(self.searches[0])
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
            n = best_of(self._standings_of_round())
            # Another restart may already have verified a value that is as good.
            search = self.searches[n]._replace(verified=self.verified)
            is_best_of_all = search.archive.best.value <= self.best_value
            return (n,) if is_best_of_all and phase.is_due(search) else ()
        due = tuple(n for n, search in enumerate(self.searches) if phase.is_due(search))
        return tuple(range(len(self.searches))) if due and phase.restarts == "all" else due

    def _in_next_round(self, num_unrecorded: int) -> "Lockstep | None":
        plan, round = self.plan, self.round + 1
        doublings = self.doublings + any(map(self.strategy.has_evolved, self.searches))
        # A round that found no new point to evaluate has used up a small discrete domain.
        is_worth_it = is_settled(self.statuses).any() and self.nfev > self.nfev_before_round
        if plan.stepper.noisy:
            # The next round will cost more than this one, and the regression needs the rest.
            expected = self.nfev + 1.5 * (self.nfev - self.nfev_before_round)
            is_worth_it &= expected < _EXPLORING_SHARE * plan.budget.max_evals
            is_worth_it &= any(map(self.strategy.may_explore, self.searches))
        cost, spent = plan.num_restarts * plan.least_cost(doublings), self.nfev + num_unrecorded
        if not (
            plan.goal.has_rounds and is_worth_it and plan.budget.steps_left(self.nit, spent, cost)
        ):
            return None
        run = self.start(plan, self.widths, round, doublings)
        earlier, searches = self.standings(), []
        for n, (best, _, _) in enumerate(earlier):
            # From the very same start, later rounds would tend to fall into the same valley.
            rng = None if plan.draws_starts else np.random.default_rng(run.key_data[n])
            incumbent = np.where(best.violation == 0, best.value, np.inf)
            both = run.searches[n], self.searches[n]
            searches.append(run.strategy.next_round(*both, round, incumbent, rng))
        counters = {"nit": self.nit, "nfev": self.nfev, "nfev_before_round": self.nfev}
        past = {"earlier": earlier, "log": self.log, "endings": self.endings}
        return run.replace(searches=tuple(searches), **past, **counters)

    def _changed(self, function: Any, **fields: Any) -> Self:
        """Apply a function to the state of each restart that takes part."""
        searches = list(self.searches)
        for n in self.active:
            searches[n] = function(searches[n])
        return self.replace(searches=tuple(searches), **fields)


def _stalled(search: SearchState) -> SearchState:
    status = search.termination.status
    status = np.int32(Status.STALLED if status == Status.RUNNING else status)
    return search._replace(termination=search.termination._replace(status=status))


def _record(plan: Plan, search: SearchState, info: Info | None = None) -> Record:
    """What the history keeps of a restart's step. It has no info if the restart took no part."""
    info = Info.idle(search.step.scale) if info is None else info
    return Record(info, search.step.mean if plan.options["record_mean"] else None)
