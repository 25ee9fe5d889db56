"""The evolution: the paper's step, repeated until the termination criteria end the local run.

Without a surrogate, `ask` and `tell` are those of the step. With one, the controller may first
move the distribution and take surrogate generations, and may inject a candidate of its own.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from gfoi_jax.core import arrays, control
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.controller import Guidance
from gfoi_jax.phases import verification
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.requests import Request, Visit
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Status
from gfoi_jax.sampling import keys
from gfoi_jax.step.state import Batch, Info, State
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.step.sweep import Chunk
from gfoi_jax.trials.archive import Best, Evaluated, as_outputs
from gfoi_jax.trials.evaluation import Outputs

# The row of a batch that an injected candidate takes. Every batch has this row.
_INJECTED_ROW = 1
# Its placeholder is the median of at most this many values, which keeps a large batch's sort short.
_MAX_SORTED = 32


@dataclasses.dataclass(frozen=True)
class Generation(Request):
    """A batch that the search distribution drew.

    Attributes:
        state: The step's state from which `batch` was drawn, after any guidance.
        is_guided: Whether the surrogate was fitted for this step. Under a trace `guidance` is
            zeros if it was not, and on the host it is None.
        injected_substitutes: None, unless the batch is made of substitutes for the points that
            were drawn. It is then a mask of those that the surrogate chose.
    """

    stepper: Stepper
    state: State
    batch: Batch
    is_guided: Any = False
    guidance: Guidance | None = None
    injected_substitutes: Any = None

    @property
    def size(self) -> Any:
        return self.stepper.padded.size if self.stepper.padded else self._capacity

    @property
    def noise_key(self) -> Any:
        return self.batch.noise_key

    @property
    def is_injected(self) -> Any:
        if self.injected_substitutes is not None:
            return self.injected_substitutes
        injects = self.guidance is not None and self.guidance.injects
        return injects & (np.arange(self._capacity) == _INJECTED_ROW)

    def points(self) -> PyTree:
        return self._with_injected(Chunk(0, self.batch.points, self.batch.x))

    def fold(self, visit: Visit, initial: Best) -> tuple[Best, PyTree]:
        """Evaluate the batch chunk by chunk, so that a large one is never held whole."""

        def one_chunk(chunk: Chunk) -> tuple[Best, PyTree]:
            return visit(self._with_injected(chunk))

        return self.stepper.fold(self.state, self.batch, one_chunk, Best.or_better, initial)

    def spares(self, key: Any) -> PyTree:
        return self.stepper.ask(self.state, key).x

    @property
    def takes_substitutes(self) -> bool:
        return self.stepper.takes_any_points

    def substituted(self, x: PyTree, is_injected: Any) -> "Generation":
        batch = self.stepper.batch_of(self.state, x)
        assert batch is not None
        return dataclasses.replace(self, batch=batch, injected_substitutes=is_injected)

    def for_update(self, outputs: Outputs) -> Outputs:
        """The outputs as the update should see them.

        The update pairs each value with the random numbers of its row, and those did not make the
        injected candidate. So that row gets the median value, which neither pulls nor pushes.
        """
        if self.guidance is None or self.injected_substitutes is not None:
            return outputs
        head, is_injected = outputs.values[:_MAX_SORTED], self.is_injected
        xp, is_drawn = library(head), (np.arange(len(head)) < self.size) & ~is_injected[: len(head)]
        median = xp.sort(xp.where(is_drawn & (head < np.inf), head, np.inf))[is_drawn.sum() // 2]
        return outputs._replace(values=xp.where(is_injected, median, outputs.values))

    @property
    def _capacity(self) -> int:
        return self.batch.point_set.num_samples

    def _with_injected(self, chunk: Chunk) -> PyTree:
        if self.guidance is None or self.injected_substitutes is not None:
            return chunk.x
        rows = chunk.start + np.arange(chunk.points.size, dtype=np.int32)
        candidate = self.state.params.space.layout.unravel(self.guidance.candidate[None])
        return arrays.where(self.guidance.injects & (rows == _INJECTED_ROW), candidate, chunk.x)


class Evolution(Phase):
    """One local run. If a step takes several batches, `phase_state` is its info so far."""

    name = "evolution"
    restarts = "all"

    def is_due(self, search: SearchState) -> Any:
        has_scales = search.scales is None or search.scales.is_known
        return (search.termination.status == Status.RUNNING) & has_scales

    def init(self, search: SearchState) -> SearchState:
        if self.setup.stepper.batches_per_step == 1:
            return search
        zero = library(search.step.scale).zeros_like(search.step.scale)
        info = Info._make(zero for _ in Info._fields)._replace(num_invalid=zero.astype(np.int32))
        return search._replace(phase_state=info)

    def ask(self, search: SearchState, randomness: Randomness) -> Generation:
        stepper, state, controller = self.setup.stepper, search.step, search.controller
        is_guided, guidance = False, None
        if controller is not None and (newest := search.archive.newest) is not None:
            # On a kink the search must narrow slowly, and the surrogate would hurry it.
            is_guided = controller.is_due(newest, state.count) & ~search.termination.is_on_kink
            guidance = control.optional(is_guided, lambda: controller.guide(newest, state.params))
        if guidance is not None:
            state = self._guided(state, is_guided, guidance, randomness)
        return Generation(stepper, state, stepper.ask(state, randomness.key), is_guided, guidance)

    def tell(
        self, search: SearchState, request: Generation, evaluated: Evaluated
    ) -> tuple[SearchState, Info]:
        # On a kink the step limits how fast the distribution may narrow.
        outputs, is_on_kink = request.for_update(evaluated.outputs), search.termination.is_on_kink
        state, info = self.setup.stepper.tell(request.state, request.batch, outputs, is_on_kink)
        search = search._replace(step=state)
        if self.setup.stepper.batches_per_step > 1:
            return self._within_step(search, info)
        search = self._terminated(search, info)
        if search.controller is None:
            return search, info
        controller = search.controller.skipped()
        if (guidance := request.guidance) is not None:
            space, is_injected = state.params.space, request.is_injected
            scored = search.controller.scored(guidance, space, evaluated, is_injected)
            controller = control.choose(request.is_guided, scored, controller)
            info = _including(info, evaluated.outputs.values, is_injected)
        return search._replace(controller=controller), info

    def done(self, search: SearchState) -> Any:
        return search.termination.status != Status.RUNNING

    def finish(self, search: SearchState) -> SearchState:
        if search.verified is None:
            return search
        return verification.concluded(self.setup.axes(search), search)

    def _guided(
        self, state: State, is_guided: Any, guidance: Guidance, randomness: Randomness
    ) -> State:
        """Move the distribution as the controller says, and take the surrogate generations."""
        params, space = state.params, state.params.space
        old = params.centre, params.factor.array
        centre, factor = control.choose(is_guided, (guidance.centre, guidance.factor), old)
        params = params._replace(centre=centre, factor=params.factor._replace(array=factor))

        def predict(x: PyTree, noise_key: Any) -> Outputs:
            return as_outputs(guidance.surrogate.predict(space.vector(x)))

        def generation(state: State, index: Any) -> State:
            # No real step's number gets as far as these. Each step has room for 8 generations.
            key = keys.fold_in(randomness.phase_key, 2**30 + 8 * (randomness.step % 2**27) + index)
            new, _ = self.setup.stepper.step(state, key, predict)
            return state._replace(params=new.params, penalty=new.penalty)

        return control.repeat(guidance.num_generations, generation, state._replace(params=params))

    def _terminated(self, search: SearchState, info: Info) -> SearchState:
        """Apply the tolerances and the termination criteria to a finished step."""
        setup, best, precision = self.setup, search.archive.best, search.precision
        if setup.tolerances is not None and precision is not None:
            scales = (setup.axes(search), search.scales.first) if search.scales else (None, None)
            precision = setup.tolerances.update(precision, info, best, *scales)
        termination = setup.criteria.update(
            search.termination,
            info,
            search.step.count,
            setup.stepper.family.width(search.step.params),
            best.value,
            precision is not None and precision.is_enough,
        )
        return search._replace(termination=termination, precision=precision)

    def _within_step(self, search: SearchState, info: Info) -> tuple[SearchState, Info]:
        """After one of a step's several batches. The criteria wait for the last of them, with
        which `num_told` returns to 0."""
        xp, num_told = library(info.min_value), search.step.num_told
        both = jax.tree.map(lambda *fields: xp.stack(fields), search.phase_state, info)
        info = arrays.where(num_told == 1, info, both.merged())
        search = search._replace(phase_state=info)
        return arrays.where_needed(
            num_told == 0, lambda: self._terminated(search, info), search
        ), info


def _including(info: Info, values: Any, is_injected: Any) -> Info:
    """The history's least value must count the injected candidate's real value too."""
    xp = library(info.min_value, values)
    least = xp.minimum(
        info.min_value, xp.where(is_injected & (values < np.inf), values, np.inf).min()
    )
    greatest = xp.where(info.min_value < np.inf, info.max_value, least)
    return info._replace(min_value=least, max_value=greatest)
