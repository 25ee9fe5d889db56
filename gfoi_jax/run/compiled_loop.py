"""`minimize` with an objective that JAX can trace.

The evolution runs in compiled chunks of steps (`chunks.py`). The other phases are mostly short, so
they begin on the host in NumPy, and only the objective is compiled for them. Between chunks the
host draws the progress bar, saves the run and calls the callback.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gfoi_jax.core import arrays, devices, programs, transfers
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.evolution import Evolution
from gfoi_jax.phases.requests import Rows
from gfoi_jax.phases.status import Status
from gfoi_jax.run import chunks
from gfoi_jax.run.final_draws import NoisyAnswer, final_draws
from gfoi_jax.run.history import Log, Record
from gfoi_jax.run.hosts import Hosts
from gfoi_jax.run.lockstep import Lockstep
from gfoi_jax.run.per_restart import PerRestart, ready_for_next_call, row_of
from gfoi_jax.run.plan import MAX_DOUBLINGS, Plan, refuse_tracers
from gfoi_jax.run.storage import Checkpoint
from gfoi_jax.run.study import Study
from gfoi_jax.run.traced_objective import TracedObjective, Traces
from gfoi_jax.sampling import PaddedSizes, keys
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.archive import Best, Evaluated
from gfoi_jax.trials.evaluation import Measured, Outputs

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
    """Takes the steps of one run.

    Attributes:
        widths: The numbers of constraints, equalities and residuals.
    """

    def __init__(self, plan: Plan, traces: Traces) -> None:
        self._plan, self._traces = plan, traces
        stepper = chunks.on_one_device(plan.problem.stepper, plan.num_restarts)
        with plan.searching():
            self._first_chunk = max(sizes := stepper.chunk_sizes(plan.like))
            refuse_tracers(objective := traces.for_stacks(sizes))
        objective.check_draws(stepper)
        self.widths = objective.widths
        # An accelerator would idle on a few candidates, and a vectorized function is owed them all.
        self._takes_blocks = devices.is_cpu() and not (
            plan.problem.stepper.mesh or stepper.vectorized
        )
        # The host's phases evaluate on one device, and the chunks on the mesh if there is one.
        self._on_device, mesh = transfers.Resident(None), plan.problem.stepper.mesh
        self._on_mesh = transfers.Resident(mesh) if mesh else self._on_device
        # The steps that fit into a chunk, as far as the last chunk tells.
        self._pace = 1

    def run(self, study: Study, checkpoint: Checkpoint, watch: Callable[[], bool]) -> None:
        """Go on until the search has ended. `watch` is called after each chunk, and can stop it."""
        hosts = Hosts(self._plan.problem.stepper.mesh)
        while study.is_searching:
            study.take_steps(self._steps)
            checkpoint.save()
            stops, self._pace = hosts.most([watch(), self._pace]).tolist()
            if stops:
                study.stop(Status.CALLBACK)

    def measure(self, x: PyTree, key: Any = None) -> Measured:
        """Evaluate one point outside the run."""
        with self._plan.searching():
            key = self._plan.key if key is None else key
            stack = self._evaluate(arrays.stacked([x]), key)
        outputs = jax.tree.map(lambda a: a[0].astype(float), stack)
        below, residuals = (np.empty(0) if row is None else row for row in outputs[1:])
        equalities = outputs.equalities(self.widths.equalities)
        return Measured(outputs.values, below[: self.widths.constraints], equalities, residuals)

    def noisy_answer(self, run: Lockstep) -> NoisyAnswer:
        with self._plan.searching():
            draws: Any = final_draws(run)
            outputs = None
            while True:
                try:
                    x, each = draws.send(outputs)
                except StopIteration as end:
                    return end.value
                outputs = arrays.stacked([self._evaluate(x, key) for key in each])

    def _steps(self, run: Lockstep) -> Lockstep:
        # The choice must not depend on the restarts that are left, which a chunk does not look at.
        phase, count = run.strategy.phase(run.phase), len(run.searches)
        is_long = self._plan.stacks_restarts or count * run.phase_steps >= _MANY_STEPS
        is_worth_compiling = is_long and (count == 1 or phase.restarts != "best")
        if run.phase == Evolution.name or (is_worth_compiling and phase.is_traceable):
            return self._chunk(run)
        while True:
            requests = run.ask()
            answers = {n: (request, self._on_host(run, request)) for n, request in requests.items()}
            run = run.told(answers, sum(request.size for request in requests.values()))
            if not run.is_within_step:
                return run

    def _on_host(self, run: Lockstep, request: Any) -> Evaluated:
        """Evaluate a phase's `Rows`, in blocks that all rounds share where they can."""
        assert isinstance(request, Rows)
        size = (
            self._first_chunk
            if self._takes_blocks
            else max(self._stepper(run).chunk_sizes(self._plan.like))
        )
        # Each size of block is compiled, so the parts of a step go a point at a time.
        size = 1 if request.limit else size
        best, points, outputs = request.search.archive.best, [], []
        for rows in np.split(
            np.arange(request.size, dtype=np.int32), range(size, request.size, size)
        ):
            outputs.append(self._evaluate(x := request.make(rows), request.noise_key))
            best = best.or_better(Best.among(x, outputs[-1], best.packing))
            points.append(request.search.archive.newest and x)
        x, joined = (
            jax.tree.map(lambda *a: np.concatenate(a), *each) for each in (points, outputs)
        )
        return Evaluated(x, joined, best, request.size)

    def _evaluate(self, x: PyTree, key: Any) -> Outputs:
        objective = self._on_device(self._traces.for_stacks([len(jax.tree.leaves(x)[0])]))
        return jax.device_get(programs.run(_evaluate, objective, x, keys.to_jax(key)))

    def _chunk(self, run: Lockstep) -> Lockstep:
        plan, started, limit = self._plan, time.perf_counter(), min(run.steps_left(), self._pace)
        if plan.options["callback"] is not None:
            limit = min(limit, CALLBACK_STEPS - run.nit % CALLBACK_STEPS)
        stepper = self._padded(run) if run.phase == Evolution.name else self._stepper(run)
        sizes = chunks.on_one_device(stepper, plan.num_restarts).chunk_sizes(plan.like)
        sizes |= {plan.num_samples(run.doublings) % max(sizes)} - {0}
        objective = self._on_mesh(self._traces.for_stacks(sizes))
        strategy = Strategy(run.strategy.setup._replace(stepper=stepper))
        program = chunks.Program(strategy, objective, run.phase, plan.options["record_mean"])
        is_active = run.flags(run.active)
        is_in_cohort = run.flags(run.cohort) if run.cohort else is_active
        key_data = run.key_data + np.uint32(run.cycle)
        restarts = chunks.StackedRestarts(run.stack(), key_data, is_active, is_in_cohort)
        # A few restarts will be wanted on the host, and are as quick to send again.
        keep = ready_for_next_call if plan.stacks_restarts else jax.device_get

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
            counts = nfev + plan.step_cost(run.doublings) * num_stepping.cumsum()
            unlogged = _Unlogged(span, run.nit + taken, counts, chunk.records)
            searches, is_in_cohort = keep((chunk.searches, chunk.is_in_cohort))
            restarts = restarts._replace(searches=searches, is_in_cohort=is_in_cohort)
            nfev, taken = int(counts[-1]), taken + len(counts)
        computing += time.perf_counter()
        log = unlogged.added_to(log) if unlogged else log
        if plan.stacks_restarts:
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

    def _stepper(self, run: Lockstep) -> Stepper:
        """The round's step, as the device takes it."""
        return self._plan.problem.stepper._replace(
            num_samples=run.strategy.setup.stepper.num_samples
        )

    def _padded(self, run: Lockstep) -> Stepper:
        """The same, but padded if that lets several rounds share one compiled program."""
        plan, stepper = self._plan, self._stepper(run)
        is_large = run.doublings == 0 and stepper.variates(plan.like).size > _MAX_PADDED_SIZE
        suits = stepper.antithetic and self._takes_blocks and not (is_large or stepper.noisy)
        if not (plan.goal.has_rounds and suits):
            return stepper
        size = plan.num_samples(run.doublings)
        sizes = sorted({plan.num_samples(count) for count in range(MAX_DOUBLINGS + 1)})
        while sizes:
            least = sizes[0]
            fits = (
                least % 2 == 0 and stepper._replace(num_samples=least).held_size(plan.like) == least
            )
            group = [n for n in sizes if n <= max(least, fits * _MAX_CAPACITY)]
            if size in group and len(group) > 1:
                return stepper.with_padding(
                    PaddedSizes(np.int32(group.index(size)), least, len(group))
                )
            sizes = sizes[len(group) :]
        return stepper


def _evaluate(objective: TracedObjective, x: PyTree, noise_key: jax.Array) -> Outputs:
    return objective(x, noise_key)
