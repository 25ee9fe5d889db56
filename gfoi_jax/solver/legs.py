"""A search's whole course as compiled loops: for each leg, a survey and then the steps."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from gfoi_jax.core import arrays, batching
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.solver import course, probing, streams
from gfoi_jax.solver.axes import Axes, has_axes
from gfoi_jax.solver.budget import MAX_STEPS
from gfoi_jax.solver.course import Course
from gfoi_jax.solver.probing import Probing
from gfoi_jax.solver.solver import Solver, begin
from gfoi_jax.solver.status import Status
from gfoi_jax.solver.stopping import Watched
from gfoi_jax.solver.survey import Survey
from gfoi_jax.solver.traced import TracedObjective
from gfoi_jax.step import loop
from gfoi_jax.step.objective import Outputs
from gfoi_jax.step.state import State
from gfoi_jax.surrogate.guide import Memory

Carry = TypeVar("Carry")


class Run(NamedTuple):
    """Where a search stands. A family with no scale to find has no course, and one leg."""

    watched: Watched
    course: Course | None
    nit: jax.Array


@dataclasses.dataclass(frozen=True)
class Legs:
    """All that stays fixed. `limit` is the most steps, and the surveys' batches count."""

    solver: Solver
    objective: TracedObjective
    start: PyTree
    key: jax.Array
    limit: jax.Array
    has_model: bool

    def run(self) -> Run:
        first = begin(self.solver.stepper, self.start, self.objective.columns)
        (key,) = streams.keys(self.key, streams.of_steps(0), 1)
        if not has_axes(self.solver.stepper.family):
            return self._steps(Run(first, None, first.state.count), key)
        axes, like = self._axes(first), first.state.best_value
        if self.has_model:
            memory = Memory.start(first.state.params.centre, like, self.objective.columns)
            first = first._replace(memory=memory)
        opening = course.opening(axes, self.start, like)

        def leg(run: Run, index: jax.Array) -> Run:
            def key_data(legs: jax.Array) -> jax.Array:
                return streams.of_leg(jax.random.key_data(key), legs)

            def check() -> tuple[Watched, Course, Survey]:
                assert run.course is not None
                survey = course.check(self._axes(run.watched), run.watched, run.course)
                return *course.reopened(run.watched, run.course), survey

            # All problems of a `vmap` are on the same leg.
            watched, onward, survey = jax.lax.cond(index > 0, check, lambda: (*run[:2], opening))
            run = self._surveyed(Run(watched, onward, run.nit), survey, key_data(index)[-1])
            own = jax.random.wrap_key_data(key_data(index + 1), impl=jax.random.key_impl(key))
            run = self._steps(run, own)
            assert run.course is not None
            return Run(*course.judged(self._axes(run.watched), run.watched, run.course), run.nit)

        def goes_on(run: Run) -> jax.Array:
            assert run.course is not None
            is_due = course.needs_check(run.watched, run.course) & (not self.solver.rules.noisy)
            return ((run.nit == 0) | is_due) & (run.nit < self.limit)

        return _while(
            goes_on, leg, Run(first, Course.start(opening.prior, like), first.state.count)
        )

    def _steps(self, run: Run, key: jax.Array) -> Run:
        def step(old: tuple[Watched, jax.Array], index: jax.Array) -> tuple[Watched, jax.Array]:
            new, _ = self.solver.step(old[0], jax.random.fold_in(key, index), key, self.objective)
            return new, old[1] + 1

        watched, nit = _while(lambda c: self._is_running(*c), step, (run.watched, run.nit))
        return Run(watched, run.course, nit)

    def _surveyed(self, run: Run, survey: Survey, seed: jax.Array) -> Run:
        """The run after a survey, ready for its steps unless it has ended."""
        axes, (noise_key,) = self._axes(run.watched), streams.keys(self.key, streams.SURVEY, 1)

        def batch(old: tuple[Watched, jax.Array, Survey], _: jax.Array) -> PyTree:
            watched, nit, survey = old
            size = self.solver.stepper.batch_size(watched.state)
            probes = Probing.of(axes, survey, watched, seed, size)
            state, outputs = self._evaluated(watched.state, probes, noise_key)
            watched, survey, _info = probes.finished(
                watched._replace(state=state), outputs, self.solver.rules
            )
            return watched, nit + 1, survey

        watched, nit, survey = _while(
            lambda c: self._is_running(*c[:2]) & ~c[2].is_done,
            batch,
            (run.watched, run.nit, survey),
        )
        assert run.course is not None
        ready = course.next_leg(axes, watched, run.course, survey)
        is_ready = survey.is_done & (watched.watch.status == Status.RUNNING)
        watched, onward = arrays.where(is_ready, ready, (watched, run.course))
        return Run(watched, onward, nit)

    def _evaluated(self, state: State, probes: Probing, key: jax.Array) -> tuple[State, Outputs]:
        """A batch, in blocks no larger than the steps' own chunks."""
        stepper = self.solver.stepper
        size, block = stepper.batch_size(state), max(stepper.chunk_sizes(state))

        def some(state: State, rows: jax.Array) -> tuple[State, Outputs]:
            outputs = self.objective(x := probes.points(rows), key)
            return probing.seen(state, x, outputs), outputs

        rows, whole = jnp.arange(size, dtype=jnp.int32), size - size % block
        if block == size:
            return some(state, rows)
        state, outputs = jax.lax.scan(some, state, rows[:whole].reshape(-1, block))
        blocks = [jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), outputs)]
        if whole < size:
            state, rest = some(state, rows[whole:])
            blocks.append(rest)
        return state, probing.joined(blocks)

    def _is_running(self, watched: Watched, nit: jax.Array) -> jax.Array:
        return (watched.watch.status == Status.RUNNING) & (nit < self.limit)

    def _axes(self, watched: Watched) -> Axes:
        return Axes(self.solver.stepper.family, watched.state.params)


def _while(
    goes_on: Callable[[Carry], jax.Array], body: Callable[[Carry, jax.Array], Carry], first: Carry
) -> Carry:
    """A loop that each problem of a `vmap` leaves by itself."""

    def step(old: Carry, index: jax.Array) -> tuple[Carry, None]:
        return batching.unless_over(goes_on(old), body(old, index), old), None

    return loop.iterate(step, first, MAX_STEPS, lambda carry: batching.for_any(goes_on(carry)))[0]
