"""Launch rounds. A search that has stalled with budget left starts again with twice the samples.

More samples smooth over more local minima. This is the IPOP scheme of Auger and Hansen (2005).
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from gfoi_jax.core import arrays, programs
from gfoi_jax.core.pytree import PyTree, Static, count
from gfoi_jax.driver import lockstep, surveying
from gfoi_jax.driver.history import Log
from gfoi_jax.driver.lockstep import Carry, Evaluator, Lockstep
from gfoi_jax.driver.precision import Settings
from gfoi_jax.driver.processes import Processes
from gfoi_jax.driver.snapshot import Snapshot
from gfoi_jax.sampling import PaddedSizes
from gfoi_jax.solver import streams
from gfoi_jax.solver.axes import Axes, has_axes
from gfoi_jax.solver.course import later_round
from gfoi_jax.solver.goal import Goal
from gfoi_jax.solver.solver import Solver
from gfoi_jax.solver.stopping import Rules, is_decisive, is_settled
from gfoi_jax.step.problem import Problem
from gfoi_jax.step.state import State
from gfoi_jax.step.stepper import MAX_SAMPLES, Stepper
from gfoi_jax.surrogate import choice
from gfoi_jax.surrogate.archive import archive_size
from gfoi_jax.surrogate.guide import Memory

# Later rounds keep the last size: each new one gains less.
MAX_DOUBLINGS = 9
# The most numbers that all restarts' states and candidates may hold: 32 GiB of float32.
MAX_NUMBERS = 2**33
# A shared program steps at half the pace. Past this d, a first round is long enough for its own.
_MAX_SHARED = 128


@dataclasses.dataclass(frozen=True)
class Rounds:
    """All that is needed to launch any round of a run. `settings` are the user's own."""

    problem: Problem
    x0: PyTree | Callable[[jax.Array], PyTree]
    key: jax.Array
    num_restarts: int
    goal: Goal
    record_mean: bool
    settings: Settings
    surrogate: bool | None
    is_python: bool = False

    def for_python(self) -> "Rounds":
        """The same, to be used under `Settings.for_python()`."""
        stepper = self.problem.stepper._replace(has_short_words=not self.settings.has_x64)
        key = (
            jax.device_put(self.key, device) if (device := Settings.present().device) else self.key
        )
        problem = self.problem._replace(stepper=stepper)
        return dataclasses.replace(self, problem=problem, key=key, is_python=True)

    @functools.cached_property
    def first_x0(self) -> PyTree:
        return self._drawn(0, 1)[0] if self._is_drawn else self.x0

    @functools.cached_property
    def first_start(self) -> PyTree:
        """The first restart's prepared start."""
        return self.problem.prepare(self.first_x0)

    @functools.cached_property
    def like(self) -> State:
        """One restart's state, with shapes for leaves."""
        return self.problem.stepper.abstract_state(self.first_start)

    @property
    def has_model(self) -> bool:
        return choice.has_model(self.surrogate, self.problem.stepper, self.like, self.is_python)

    @property
    def processes(self) -> Processes:
        return Processes(self.problem.stepper.mesh)

    def step_cost(self, round: int) -> int:
        """One restart's evaluations in one step."""
        return self._num_samples(round) * self.problem.stepper.batches_per_step

    def check_size(self) -> None:
        """Refuse a run that cannot fit, before anything is allocated."""
        stepper, state = self.problem.stepper, self.like
        held = stepper.held_size(state) * self._size // (stepper.mesh.size if stepper.mesh else 1)
        held += self.has_model * archive_size(self._size) ** 2
        total = self.num_restarts * (held + count(state))
        if total > MAX_NUMBERS:
            raise ValueError(
                f"num_restarts={self.num_restarts:,} would hold {total:.1e} numbers, and the "
                f"limit is {MAX_NUMBERS:.1e}. Lower num_restarts or chunk_size, or use a limited "
                "covariance."
            )

    def launch(self, round: int, evaluator: Evaluator, last: Snapshot | None = None) -> Snapshot:
        """A round before its first step, with nothing yet on its counters."""
        rivals = np.full(self.num_restarts, np.inf, jax.dtypes.canonicalize_dtype(float))
        earlier = course = None
        if last is not None:
            earlier = last.standing()
            rivals = np.where(earlier.violation == 0, earlier.value, rivals)
            course = last.course and last.course.in_next_round()
        carry = programs.run(
            lockstep.launch,
            self.problem.stepper,
            starts := self.starts(round),
            rivals,
            self.key,
            round,
            Static(evaluator.columns),
            work=self.num_restarts * count(self.like),
        )
        if last is not None:
            carry = self._after(last, jax.device_get(carry), starts, round)
        if self.has_model:
            start = functools.partial(Memory.start, columns=evaluator.columns)
            memory = arrays.over_rows(start, np.asarray(carry.state.params.centre), rivals)
            carry = carry._replace(memory=memory)
        is_constrained = evaluator.columns is not None
        rules = Rules.of(
            self.problem.stepper, self.like, self._num_samples(round), self.goal, is_constrained
        )
        solver = Solver(self._stepper(round, evaluator), rules)
        steps = Lockstep(solver, self.record_mean, jax.random.key_impl(self.key))
        log = Log.empty(Lockstep.blank.eval_shape(steps, carry))
        step_cost = self.num_restarts * self.step_cost(round)
        run = Snapshot(steps, carry, step_cost, log, earlier, round, course=course)
        is_first = last is None and has_axes(self.problem.stepper.family)
        return surveying.opened(run, starts) if is_first else run

    def relaunch(self, run: Snapshot, evaluator: Evaluator) -> Snapshot:
        """The next round, which carries on the counters and the history."""
        fresh = self.launch(run.round + 1, evaluator, run)
        return dataclasses.replace(fresh, log=run.log, nit=run.nit, nfev=run.nfev)

    def is_worth_another(self, run: Snapshot) -> bool:
        """Whether another round could do better than the one that just ended."""
        has_settled = is_settled(run.status).any()
        return bool(self.goal.relaunches and has_settled and not is_decisive(run.status).any())

    def starts(self, round: int) -> PyTree:
        """Every restart's prepared start, stacked."""
        if not self._is_drawn:
            return jax.tree.map(
                lambda a: np.repeat(a[None], self.num_restarts, 0), self.first_start
            )
        return arrays.stacked([*map(self.problem.prepare, self._drawn(round, self.num_restarts))])

    @np.errstate(all="ignore")
    def _after(self, last: Snapshot, carry: Carry, starts: PyTree, round: int) -> Carry:
        """A later round's first carry, with what the last one has learnt. It compiles nothing."""
        family, params = self.problem.stepper.family, carry.state.params
        if last.course is not None:
            params = later_round(Axes(family, params), starts, last.course.scales, np.int32(round))

        def one(params: PyTree, old: PyTree, key_data: np.ndarray) -> PyTree:
            # From the very same start, later rounds would tend to fall into the same valley.
            rng = None if self._is_drawn else np.random.default_rng(key_data)
            return family.relaunched(params, old, rng)

        old = jax.device_get(last.carry.state.params)
        params = arrays.over_rows(one, params, old, carry.key_data)
        return carry._replace(state=carry.state._replace(params=params))

    def _drawn(self, round: int, size: int) -> list[PyTree]:
        with self.settings.restored():
            return [self.x0(key) for key in streams.keys(self.key, streams.of_starts(round), size)]

    def _stepper(self, round: int, evaluator: Evaluator) -> Stepper:
        """Where rounds can follow, those of several sizes share a program."""
        stepper, size = self.problem.stepper, self._num_samples(round)
        is_alone = round == 0 and self._size > _MAX_SHARED
        if self.goal.relaunches and stepper.antithetic and not is_alone:
            sizes = sorted({self._num_samples(later) for later in range(MAX_DOUBLINGS + 1)})
            while sizes:
                least = sizes[0]
                fits = (
                    least % 2 == 0
                    and stepper._replace(num_samples=least).held_size(self.like) == least
                )
                most = max(least, fits * evaluator.max_capacity(least, self._size))
                shared, sizes = [n for n in sizes if n <= most], [n for n in sizes if n > most]
                if size in shared and len(shared) > 1:
                    return stepper.with_padding(
                        PaddedSizes(np.int32(shared.index(size)), least, len(shared))
                    )
        return stepper._replace(num_samples=size) if round else stepper

    @property
    def _is_drawn(self) -> bool:
        """A model that can be called is still a start, if its leaves are arrays."""
        return callable(self.x0) and (
            jax.tree_util.all_leaves([self.x0]) or isinstance(self.x0, functools.partial)
        )

    @property
    def _size(self) -> int:
        return self.problem.stepper.variates(self.like).size

    def _num_samples(self, round: int) -> int:
        first = self.problem.stepper.batch_size(self.like)
        return min(first << min(round, MAX_DOUBLINGS), MAX_SAMPLES)
