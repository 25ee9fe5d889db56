"""Evaluate an objective that JAX can trace, for points that the host has chosen."""

from collections.abc import Iterable

import jax
import numpy as np

from gfoi_jax.core import programs, transfers
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.run.evaluators.evaluator import Evaluator
from gfoi_jax.run.evaluators.traced_objective import TracedObjective, Traces, evaluate
from gfoi_jax.run.options.options import Options, refuse_tracers
from gfoi_jax.sampling import keys
from gfoi_jax.trials.evaluation import Evaluations, OutputSizes


class CompiledEvaluator(Evaluator):
    """Call its methods inside `with options.searching()`, except for `evaluate_one`."""

    output_sizes: OutputSizes

    def __init__(self, options: Options, traces: Traces, stack_sizes: Iterable[int]) -> None:
        """The objective is traced at once, for stacks of these sizes."""
        super().__init__(options)
        self._traces = traces
        # The host's points are evaluated on one device, and the chunks' on the mesh, if any.
        self._on_device = transfers.Resident(None)
        self._on_mesh = transfers.Resident(options.mesh) if options.mesh else self._on_device
        with options.searching():
            refuse_tracers(objective := traces.for_stacks(stack_sizes))
        objective.check_draws(options.problem.stepper)
        self.output_sizes = objective.output_sizes

    def objective(self, stack_sizes: Iterable[int]) -> TracedObjective:
        """The objective for a program that takes whole steps."""
        return self._on_mesh(self._traces.for_stacks(stack_sizes))

    def evaluate(self, stacks: list[PyTree], key: keys.Key | None = None) -> Evaluations:
        """Evaluate stacks of points that have one size, and join the results."""
        size = len(jax.tree.leaves(stacks[0])[0])
        objective = self._on_device(self._traces.for_stacks([size]))
        shared = objective, keys.to_jax(self.options.search_key if key is None else key)
        program, leaves = programs.program(evaluate, *shared, stacks[0]), jax.tree.leaves(shared)
        parts = [program([*leaves, *jax.tree.leaves(x)]) for x in stacks]
        return jax.tree.map(lambda *arrays: np.concatenate([*map(np.asarray, arrays)]), *parts)

    def evaluate_one(self, row: np.ndarray) -> Evaluations:
        with self.options.searching():
            stack = self.evaluate([self.flattening.points(row[None])])
        return jax.tree.map(lambda array: array[0].astype(float), stack)
