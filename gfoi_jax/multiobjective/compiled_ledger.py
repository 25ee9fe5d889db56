"""The ledger of objectives that JAX can trace. The searches step under `vmap`, compiled."""

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import arrays, programs
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.multiobjective.evaluations import VectorEvaluations
from gfoi_jax.multiobjective.ledger import Ledger
from gfoi_jax.multiobjective.searches import MAX_STEPS, AimedSearch
from gfoi_jax.run.evaluators.compiled import CompiledEvaluator
from gfoi_jax.run.evaluators.traced_objective import TracedObjective
from gfoi_jax.step.loop import iterate
from gfoi_jax.step.stepper import Stepper

# Each size of block is compiled, so there are only these.
_BLOCK_SIZES = (8, 64, 512, 4_096)


class CompiledLedger(Ledger):
    evaluator: CompiledEvaluator

    def resume(self) -> None:
        """A compiled loop cannot be given stored values, so new searches go on from the front."""
        super().resume()
        self.output_sizes = self.evaluator.output_sizes
        self.has_surplus = self.nfev > 0

    def evaluate(self, rows: np.ndarray) -> VectorEvaluations:
        return self._kept(self._in_blocks(rows[: self.evals_left]))

    def step(
        self, searches: list[AimedSearch], num_steps: int
    ) -> tuple[list[AimedSearch], VectorEvaluations]:
        size = self.options.batch_size(0)
        num_steps = min(num_steps, self.evals_left // (len(searches) * size))
        inputs = self.options.problem.stepper, self.evaluator.objective([size])
        last, records = jax.device_get(
            programs.run(_steps, *inputs, arrays.stacked(searches), np.uint32(num_steps))
        )
        x, outputs = jax.tree.map(
            lambda a: a[:num_steps].reshape(np.prod(a[:num_steps].shape[:3]), *a.shape[3:]), records
        )
        new = VectorEvaluations.in_residuals(self.variables.rows_of_points(x), outputs)
        return arrays.rows(last), self._kept(new)

    def _in_blocks(self, rows: np.ndarray) -> VectorEvaluations:
        """The last block is filled up with repeats, which add a quarter at most to a long stack."""
        size = max(size for size in _BLOCK_SIZES if size <= max(len(rows) / 4, _BLOCK_SIZES[0]))
        blocks = np.resize(rows, (max(-(-len(rows) // size), 1), size, rows.shape[1]))
        evaluations = self.evaluator.evaluate(arrays.rows(self.variables.points(blocks)))
        return VectorEvaluations.in_residuals(rows, arrays.row_of(evaluations, slice(len(rows))))

    def _kept(self, new: VectorEvaluations) -> VectorEvaluations:
        self.nfev += new.size
        self.archive.add(new)
        if self._log.is_kept:
            self._log.append(new.size, new.take(new.best()), self.output_sizes)
        return new


def _steps(
    stepper: Stepper, objective: TracedObjective, searches: AimedSearch, num_steps: jax.Array
) -> tuple[AimedSearch, PyTree]:
    """The searches after their steps, and the points and outputs of each step."""

    def step(search: AimedSearch) -> tuple[AimedSearch, PyTree]:
        batch = search.ask(stepper)
        outputs = objective(batch.x, batch.noise_key)
        told = search.told(stepper, batch, outputs.residuals, outputs.inequalities)
        return told, (batch.x, outputs)

    def turn(carry: tuple[AimedSearch, jax.Array], index: jax.Array) -> PyTree:
        searches, records = jax.vmap(step)(carry[0])
        return (searches, index + 1), records

    first = searches, jnp.uint32(0)
    (last, _), records = iterate(turn, first, MAX_STEPS, lambda carry: carry[1] < num_steps)
    return last, records
