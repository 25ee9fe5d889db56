"""`minimize` with an objective that JAX can trace.

The evolution runs in compiled chunks of steps (`chunks.py`). The other phases are mostly short, so
they begin on the host in NumPy, and only the objective is compiled for them. Between chunks the
host draws the progress bar, saves the run and calls the callback.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gfoi_jax.core import arrays, devices, programs
from gfoi_jax.core.arrays import row_of
from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.regression.phase import Regression
from gfoi_jax.phases.status import Status
from gfoi_jax.run.evaluators.compiled import CompiledEvaluator
from gfoi_jax.run.evaluators.traced_objective import Traces
from gfoi_jax.run.loops import chunks
from gfoi_jax.run.loops.hosts import Hosts
from gfoi_jax.run.options.options import MAX_DOUBLINGS, Options
from gfoi_jax.run.restarts.history import Log, Record
from gfoi_jax.run.restarts.per_restart import PerRestart, ready_for_next_call
from gfoi_jax.run.restarts.run import Run
from gfoi_jax.run.storage import Checkpoint
from gfoi_jax.run.study.final_draws import NoisyAnswer, final_draws
from gfoi_jax.run.study.study import Study
from gfoi_jax.sampling import PaddedSizes
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.strategy.batches import Rows
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.archive import Best
from gfoi_jax.trials.evaluation import Evaluations

# A chunk is sized to take about this many seconds, which is short enough for the bar and Ctrl-C.
CHUNK_SECONDS = 0.25
# The callback is called after this many steps, since a compiled step can take microseconds.
CALLBACK_STEPS = 10
# This many steps on the host take about as long as compiling the regression does.
_MANY_STEPS = 8_192
# Padding costs time in proportion to its capacity, so no padded size is larger than this.
_MAX_CAPACITY = 8_192
# A padded step runs at half the pace. Past this d, the first round is worth a program of its own.
_MAX_PADDED_SIZE = 128
# A call is told of no wider stride than this, so that its counts of steps fit into 32 bits.
_MAX_STRIDE = 2**16


class _Unlogged(NamedTuple):
    """A call's records, on the device. Its steps begin at `nit`, and each has its `nfev`."""

    span: chunks.Span
    nit: int
    nfev: np.ndarray
    records: Record

    def added_to(self, log: Log) -> Log:
        last = len(self.nfev) - 1
        steps = np.append(np.arange(self.span.lead, last, self.span.stride), last)
        records = row_of(jax.device_get(self.records), slice(len(steps)))
        return log.with_steps(self.nit + steps, self.nfev[steps], records)


class CompiledLoop:
    """Takes the steps of one run."""

    def __init__(self, options: Options, traces: Traces) -> None:
        self._options = options
        stepper = chunks.on_one_device(options.problem.stepper, options.num_restarts)
        with options.searching():
            stack_sizes = stepper.chunk_sizes(options.like)
        self._first_chunk = max(stack_sizes)
        self.evaluator = CompiledEvaluator(options, traces, stack_sizes)
        # An accelerator would idle on a few candidates, and a vectorized function is owed them all.
        self._takes_blocks = devices.is_cpu() and not (
            options.problem.stepper.mesh or stepper.vectorized
        )
        # The steps that fit into a chunk, as far as the last chunk tells.
        self._pace = 1

    def run(self, study: Study, checkpoint: Checkpoint, watch: Callable[[], bool]) -> None:
        """Go on until the search has ended. `watch` is called after each chunk, and can stop it."""
        hosts = Hosts(self._options.problem.stepper.mesh)
        while study.is_searching:
            study.take_steps(self._steps)
            checkpoint.save()
            stops, self._pace = hosts.most([watch(), self._pace]).tolist()
            if stops:
                study.stop(Status.CALLBACK)

    def noisy_answer(self, run: Run) -> NoisyAnswer:
        with self._options.searching():
            draws: Any = final_draws(run)
            outputs = None
            while True:
                try:
                    x, each = draws.send(outputs)
                except StopIteration as end:
                    return end.value
                outputs = arrays.stacked([self.evaluator.evaluate([x], key) for key in each])

    def _steps(self, run: Run) -> Run:
        # Count all restarts, not the active ones, so that the result does not depend on where
        # chunks end.
        is_long = (
            run.phase == Regression.name and len(run.searches) * run.phase_steps >= _MANY_STEPS
        )
        if run.phase == Evolution.name or run.is_stacked or is_long:
            return self._chunk(run)
        while True:
            answers, bests = {}, {}
            for n, batch in run.ask().items():
                assert isinstance(batch, Rows)
                evaluations, bests[n] = self._on_host(run, batch)
                answers[n] = batch, evaluations
            run = run.told(answers, len(answers) * batch.size, bests=bests)
            if not run.is_within_step:
                return run

    def _on_host(self, run: Run, batch: Rows) -> tuple[Evaluations, Best]:
        """Evaluate a phase's own points, in blocks that all rounds share where they can."""
        like, options = self._options.like, self._options
        size = (
            self._first_chunk if self._takes_blocks else max(self._stepper(run).chunk_sizes(like))
        )
        # Each size of block is compiled, so the parts of a step go a point at a time.
        if batch.size < options.batch_size(run.doublings):
            size = 1
        bests, parts = [], []
        for rows in np.split(np.arange(batch.size, dtype=np.int32), range(size, batch.size, size)):
            x = batch.points(rows)
            part = self.evaluator.evaluate([x], batch.noise_key)._replace(x=x)
            bests.append(Best.among(part, like.packing))
            parts.append(part if options.has_surrogate else part._replace(x=None))
        joined = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        return joined, functools.reduce(Best.or_better, bests)

    def _chunk(self, run: Run) -> Run:
        options, started, limit = (
            self._options,
            time.perf_counter(),
            min(run.steps_left(), self._pace),
        )
        if options.callback is not None:
            limit = min(limit, CALLBACK_STEPS - run.nit % CALLBACK_STEPS)
        stepper = self._padded(run) if run.phase == Evolution.name else self._stepper(run)
        sizes = chunks.on_one_device(stepper, options.num_restarts).chunk_sizes(options.like)
        sizes |= {options.batch_size(run.doublings) % max(sizes)} - {0}
        objective = self.evaluator.objective(sizes)
        strategy = Strategy(run.strategy.setup._replace(stepper=stepper))
        program = chunks.ChunkProgram(strategy, objective, run.phase, options.record_mean)
        is_active = run.flags(run.active)
        is_in_cohort = run.flags(run.cohort) if run.cohort else is_active
        key_data = run.key_data + np.uint32(run.cycle)
        restarts = chunks.StackedRestarts(run.stack(), key_data, is_active, is_in_cohort)
        # A few restarts will be wanted on the host, and are as quick to send again.
        keep = ready_for_next_call if options.stacks_restarts else jax.device_get

        log, nfev, taken, is_over, computing = run.log, run.nfev, 0, False, -time.perf_counter()
        unlogged: _Unlogged | None = None
        while taken < limit and not is_over:
            stride = min(log.stride, _MAX_STRIDE)
            lead = -(run.nit + taken) % stride
            span = chunks.Span(run.phase_steps + taken, limit - taken, stride, lead)
            chunk = programs.run(chunks.advance, program, restarts, np.array(span, np.int32))
            # The host takes in the last call's records while the device works on this one.
            log = unlogged.added_to(log) if unlogged else log
            num_taken, is_over = jax.device_get((chunk.num_taken, chunk.is_over))
            num_stepping = len(num_taken) - np.bincount(num_taken).cumsum()[:-1]
            counts = nfev + options.step_cost(run.doublings) * num_stepping.cumsum()
            unlogged = _Unlogged(span, run.nit + taken, counts, chunk.records)
            searches, is_in_cohort = keep((chunk.searches, chunk.is_in_cohort))
            restarts = restarts._replace(searches=searches, is_in_cohort=is_in_cohort)
            nfev, taken = int(counts[-1]), taken + len(counts)
        computing += time.perf_counter()
        log = unlogged.added_to(log) if unlogged else log
        if options.stacks_restarts:
            each = PerRestart.of_stack(restarts.searches)
        else:
            rows = arrays.rows(restarts.searches)
            each = run.searches.with_rows({n: rows[n] for n in run.active})
        # With very many restarts, a chunk must also be long enough to pay for the host's work.
        seconds = max(CHUNK_SECONDS, 8 * (time.perf_counter() - started - computing))
        self._pace = int(np.clip(taken / computing * seconds, 1, 2**20))
        cohort = tuple(np.flatnonzero(np.asarray(is_in_cohort)).tolist())
        counters = {"nit": run.nit + taken, "nfev": nfev, "phase_steps": run.phase_steps + taken}
        return run.replace(searches=each, log=log, cohort=cohort, **counters)

    def _stepper(self, run: Run) -> Stepper:
        """The round's step, as the device takes it."""
        return self._options.problem.stepper._replace(
            num_samples=run.strategy.setup.stepper.num_samples
        )

    def _padded(self, run: Run) -> Stepper:
        """The same, but padded if that lets several rounds share one compiled program."""
        options, stepper = self._options, self._stepper(run)
        is_large = run.doublings == 0 and stepper.variates(options.like).size > _MAX_PADDED_SIZE
        suits = stepper.antithetic and self._takes_blocks and not (is_large or stepper.noisy)
        if not (options.has_rounds and suits):
            return stepper
        size = options.batch_size(run.doublings)
        sizes = sorted({options.batch_size(count) for count in range(MAX_DOUBLINGS + 1)})
        while sizes:
            least = sizes[0]
            fits = (
                least % 2 == 0
                and stepper._replace(num_samples=least).held_size(options.like) == least
            )
            group = [n for n in sizes if n <= max(least, fits * _MAX_CAPACITY)]
            if size in group and len(group) > 1:
                return stepper.with_padding(
                    PaddedSizes(np.int32(group.index(size)), least, len(group))
                )
            sizes = sizes[len(group) :]
        return stepper
