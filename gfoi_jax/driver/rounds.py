"""Launch rounds. A search that has stalled with budget left starts again with twice the samples.

More samples smooth over more local minima. This is the IPOP scheme of Auger and Hansen (2005).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gfoi_jax.driver.engine import Engine, stream_keys
from gfoi_jax.driver.history import Log
from gfoi_jax.driver.run import Run
from gfoi_jax.driver.status import Status
from gfoi_jax.driver.stopping import Rules, is_decisive
from gfoi_jax.driver.team import Team
from gfoi_jax.pytree import PyTree
from gfoi_jax.search import Search
from gfoi_jax.state import State
from gfoi_jax.stepper import MAX_SAMPLES

# Later rounds keep the last size: each new size costs a compilation, and gains less.
MAX_DOUBLINGS = 9
# The most numbers that all restarts' states and candidates may hold: 32 GiB of float32.
MAX_NUMBERS = 2**33
# Stream 0 of the key is for the final draws of a noisy run. Each round then has two.
_STEPS, _STARTS = 1, 2


@dataclasses.dataclass(frozen=True)
class Rounds:
    """All that is needed to launch any round of a run."""

    search: Search
    x0: PyTree | Callable[[jax.Array], PyTree]
    key: jax.Array
    num_restarts: int
    target: float
    # Whether only the budget ends a round, and whether there is a goal for more rounds to work to.
    persists: bool
    relaunches: bool
    record_mean: bool

    @functools.cached_property
    def first_start(self) -> PyTree:
        """The first restart's prepared start."""
        return self.search._prepare(
            self.x0(self._start_keys(0, 1)[0]) if self._is_drawn else self.x0
        )

    @property
    def team(self) -> Team:
        return Team(self.search.mesh)

    def step_cost(self, round: int) -> int:
        """One restart's evaluations in one step."""
        return self._num_samples(round) * self.search._stepper.batches_per_step

    def check_size(self) -> None:
        """Refuse a run that cannot fit, before anything is allocated."""
        stepper, state = self.search._stepper, self._abstract_state
        held = stepper.held_size(state) * self._size // (stepper.mesh.size if stepper.mesh else 1)
        total = self.num_restarts * (held + sum(leaf.size for leaf in jax.tree.leaves(state)))
        if total > MAX_NUMBERS:
            raise ValueError(
                f"num_restarts={self.num_restarts:,} would hold {total:.1e} numbers, and the "
                f"limit is {MAX_NUMBERS:.1e}. Lower num_restarts or chunk_size, or use a diagonal "
                "covariance."
            )

    def launch(self, round: int, num_constraints: int | None, last: Run | None = None) -> Run:
        """A round before its first step, with nothing yet on its counters."""
        stepper, size = self.search._stepper, self._num_samples(round)
        rules = Rules.of(
            self._size,
            size,
            target=self.target,
            persists=self.persists,
            noisy=stepper.noisy,
            constrained=num_constraints is not None,
            relaunches=self.relaunches,
        )
        stepper = stepper._replace(num_samples=size) if round else stepper
        engine = Engine(stepper, rules, self.record_mean, jax.random.key_impl(self.key))
        rivals = np.full(self.num_restarts, np.inf, jax.dtypes.canonicalize_dtype(float))
        earlier = params = None
        if last is not None:
            earlier, params = last.standing(), jax.device_get(last.carry.state.params)
            rivals = np.where(earlier.violation == 0, earlier.value, rivals)
        # From the very same start, later rounds would tend to fall into the same valley.
        scatters = not self._is_drawn
        stream = 2 * round + _STEPS
        carry = engine.launch(
            self.starts(round), rivals, params, self.key, stream, num_constraints, scatters
        )
        log = Log.empty(Engine.blank.eval_shape(engine, carry))
        return Run(engine, carry, self.num_restarts * self.step_cost(round), log, earlier, round)

    def relaunch(self, run: Run, num_constraints: int | None) -> Run:
        """The next round, which carries on the counters and the history."""
        fresh = self.launch(run.round + 1, num_constraints, run)
        return dataclasses.replace(fresh, log=run.log, nit=run.nit, nfev=run.nfev)

    def is_worth_another(self, run: Run) -> bool:
        """Whether another round could do better than the one that just ended."""
        has_settled = np.isin(run.status, [Status.CONVERGED, Status.STALLED]).any()
        return bool(self.relaunches and has_settled and not is_decisive(run.status).any())

    def starts(self, round: int) -> PyTree:
        """Every restart's prepared start, stacked."""
        if not self._is_drawn:
            return jax.tree.map(
                lambda a: np.repeat(a[None], self.num_restarts, 0), self.first_start
            )
        each = [
            self.search._prepare(self.x0(key)) for key in self._start_keys(round, self.num_restarts)
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    @property
    def _is_drawn(self) -> bool:
        """A model that can be called is still a start, if its leaves are arrays."""
        return callable(self.x0) and (
            jax.tree_util.all_leaves([self.x0]) or isinstance(self.x0, functools.partial)
        )

    @functools.cached_property
    def _abstract_state(self) -> State:
        stepper: Any = self.search._stepper
        return type(stepper).init.eval_shape(stepper, self.first_start)

    @property
    def _size(self) -> int:
        return self.search.family.variates(self._abstract_state.params).size

    def _num_samples(self, round: int) -> int:
        first = self.search._stepper.batch_size(self._abstract_state)
        return min(first << min(round, MAX_DOUBLINGS), MAX_SAMPLES)

    def _start_keys(self, round: int, size: int) -> jax.Array:
        return stream_keys(self.key, 2 * round + _STARTS, size)
