"""Evaluate objectives that JAX can trace. The searches step under `vmap`, in a compiled loop."""

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import arrays, programs, transfers
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.multiobjective.evaluations import Evaluations
from gfoi_jax.multiobjective.evaluator import Evaluator
from gfoi_jax.multiobjective.log import Log
from gfoi_jax.multiobjective.searches import MAX_STEPS, Search
from gfoi_jax.multiobjective.variables import Variables
from gfoi_jax.run.plan import Plan, refuse_tracers
from gfoi_jax.run.traced_objective import TracedObjective, Traces
from gfoi_jax.sampling import keys
from gfoi_jax.step.loop import iterate
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.trials.evaluation import Outputs, Widths

# Each size of block is compiled, so there are only these.
_BLOCK_SIZES = (8, 64, 512, 4_096)


class CompiledEvaluator(Evaluator):
    def __init__(self, plan: Plan, variables: Variables, log: Log, traces: Traces) -> None:
        super().__init__(plan, variables, log)
        self._traces, self._on_device = traces, transfers.Resident(None)
        with plan.searching():
            self._num_samples, self._key = plan.num_samples(0), keys.to_jax(plan.key)
            refuse_tracers(objective := traces.for_stacks([self._num_samples]))
        self._own_widths, self.has_returned = objective.widths, True

    def resume(self) -> None:
        """A compiled loop cannot be given stored values, so new searches go on from the front."""
        super().resume()
        self.widths, self.has_surplus = self._own_widths, self.nfev > 0

    def evaluate(self, rows: np.ndarray) -> Evaluations:
        return self._kept(self._in_blocks(rows[: self.evals_left]))

    def step(self, searches: list[Search], num_steps: int) -> tuple[list[Search], Evaluations]:
        num_steps = min(num_steps, self.evals_left // (len(searches) * self._num_samples))
        inputs = self.plan.problem.stepper, self._objective(self._num_samples)
        last, records = jax.device_get(
            programs.run(_steps, *inputs, arrays.stacked(searches), np.uint32(num_steps))
        )
        x, outputs = jax.tree.map(
            lambda a: a[:num_steps].reshape(np.prod(a[:num_steps].shape[:3]), *a.shape[3:]), records
        )
        new = _evaluations(self.variables.rows_of_points(x), outputs)
        return arrays.rows(last), self._kept(new)

    def measure(self, row: np.ndarray) -> tuple[Evaluations, Widths | None]:
        return self._in_blocks(row[None]), self._own_widths

    def _in_blocks(self, rows: np.ndarray) -> Evaluations:
        """The last block is filled up with repeats, which add a quarter at most to a long stack."""
        size = max(size for size in _BLOCK_SIZES if size <= max(len(rows) / 4, _BLOCK_SIZES[0]))
        objective = self._objective(size)
        blocks = np.resize(rows, (max(-(-len(rows) // size), 1), size, rows.shape[1]))
        shared, stacks = (objective, self._key), arrays.rows(self.variables.points(blocks))
        program, leaves = programs.program(_evaluate, *shared, stacks[0]), jax.tree.leaves(shared)
        parts = [program([*leaves, *jax.tree.leaves(x)]) for x in stacks]
        outputs = jax.tree.map(
            lambda *a: np.concatenate([*map(np.asarray, a)])[: len(rows)], *parts
        )
        return _evaluations(rows, outputs)

    def _objective(self, size: int) -> TracedObjective:
        return self._on_device(self._traces.for_stacks([size]))

    def _kept(self, new: Evaluations) -> Evaluations:
        self.nfev += new.size
        self.archive.add(new)
        if self._log.is_kept:
            self._log.append(new.size, new.take(new.best()), self.widths)
        return new


def _evaluations(rows: np.ndarray, outputs: Outputs) -> Evaluations:
    return Evaluations.of(rows, outputs.residuals, outputs.constraints)


def _evaluate(objective: TracedObjective, key: jax.Array, x: PyTree) -> Outputs:
    return objective(x, key)


def _steps(
    stepper: Stepper, objective: TracedObjective, searches: Search, num_steps: jax.Array
) -> tuple[Search, PyTree]:
    """The searches after their steps, and the points and outputs of each step."""

    def step(search: Search) -> tuple[Search, PyTree]:
        batch = search.ask(stepper)
        outputs = objective(batch.x, batch.noise_key)
        told = search.told(stepper, batch, outputs.residuals, outputs.constraints)
        return told, (batch.x, outputs)

    def turn(carry: tuple[Search, jax.Array], index: jax.Array) -> PyTree:
        searches, records = jax.vmap(step)(carry[0])
        return (searches, index + 1), records

    first = searches, jnp.uint32(0)
    (last, _), records = iterate(turn, first, MAX_STEPS, lambda carry: carry[1] < num_steps)
    return last, records
