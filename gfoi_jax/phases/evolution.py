"""The evolution: the paper's step, repeated until the termination criteria end the local run.

Without a surrogate, `ask` and `tell` are those of the step. With one, the controller may first
move the distribution and take surrogate generations, and may inject a candidate of its own.

With noise it is the same while the values differ by much more than the noise. The local run ends,
and the regression takes over, when a repeat of the best point shows that they no longer do.
"""

from typing import Any

import jax
import numpy as np

from gfoi_jax.core import arrays, control
from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.controller import Guidance
from gfoi_jax.phases import verification
from gfoi_jax.phases.base import Phase, Randomness
from gfoi_jax.phases.generation import Generation
from gfoi_jax.phases.state import SearchState, Setup
from gfoi_jax.phases.status import Status
from gfoi_jax.phases.termination import first_status
from gfoi_jax.sampling import keys
from gfoi_jax.step.state import Info, State
from gfoi_jax.trials.archive import Evaluated, as_outputs
from gfoi_jax.trials.evaluation import Outputs

# A noisy search evaluates its best point again after every this many steps with no gain.
_IDLE_STEPS = 2
# Gains can be luck too, so the best point is also evaluated again once in this many steps.
_REPEAT_PERIOD = 8
# Any other search looks for noise once it has been idle for one part in this many of its patience.
_IDLE_SHARE = 8
# A run has strayed at this many times a coordinate's extent from the best point. Any nearer, it may
# be on its way along the same ridge, and giving it up would cause false successes on kinks.
_ASTRAY = 4


class Evolution(Phase):
    """One local run. If a step takes several batches, `phase_state` is its info so far."""

    name = "evolution"
    is_brief = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        # The paper's families keep their released paths, on which a stalled restart steps on.
        self.restarts = "due" if setup.criteria.adapts else "all"

    def is_due(self, search: SearchState) -> Any:
        has_scales = search.scales is None or search.scales.is_known
        return (search.termination.status == Status.RUNNING) & has_scales & search.may_evolve

    def init(self, search: SearchState) -> SearchState:
        if self.setup.stepper.batches_per_step == 1:
            return search
        zero = library(search.step.scale).zeros_like(search.step.scale)
        info = Info._make(zero for _ in Info._fields)._replace(num_invalid=zero.astype(np.int32))
        return search._replace(phase_state=info)

    def draw_ahead(self, search: SearchState, randomness: Randomness) -> Randomness:
        point_set = self.setup.stepper.draw_ahead(search.step, randomness.key)
        return randomness._replace(point_set=point_set)

    def ask(self, search: SearchState, randomness: Randomness) -> Generation:
        stepper, state, controller = self.setup.stepper, search.step, search.controller
        is_guided, guidance = False, None
        if controller is not None and (newest := search.archive.newest) is not None:
            # On a kink the search must narrow slowly, and the surrogate would hurry it.
            is_guided = controller.is_due(newest, state.count) & ~search.termination.is_on_kink
            guidance = control.optional(is_guided, lambda: controller.guide(newest, state.params))
        if guidance is not None:
            state = self._guided(state, is_guided, guidance, randomness)
        batch, best, repeats = stepper.ask(state, randomness.key, randomness.point_set), None, False
        if search.evidence is not None or search.has_repeated is not None:
            best, repeats = search.archive.best, self._repeats(search)
        return Generation(stepper, state, batch, is_guided, guidance, best=best, repeats=repeats)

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
        if search.has_repeated is not None and request.repeats:
            has_value = (request.is_repeat & (evaluated.outputs.values < np.inf)).any()
            search = search._replace(has_repeated=search.has_repeated | has_value)
        if search.evidence is not None:
            search = self._with_noise(search, request, evaluated.outputs, info)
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

    def _repeats(self, search: SearchState) -> Any:
        """Whether to evaluate the best point again. A search that is not known to be noisy
        does so only once, when it first stops gaining."""
        idle = search.step.count - search.termination.last_gain
        has_best = search.archive.best.value < np.inf
        if search.evidence is not None:
            is_idle = (idle > 0) & (idle % _IDLE_STEPS == 0)
            return has_best & (is_idle | (search.step.count % _REPEAT_PERIOD == _REPEAT_PERIOD - 1))
        return bool(
            has_best
            and idle >= self.setup.criteria.patience // _IDLE_SHARE
            and not search.has_repeated
        )

    def _with_noise(
        self, search: SearchState, request: Generation, outputs: Outputs, info: Info
    ) -> SearchState:
        """End a noisy local run once its ranks are drowned, or a whole batch meets the target."""
        assert search.evidence is not None
        (change, is_drowned), status = request.noise(outputs), search.termination.status
        is_over = (status == Status.RUNNING) & (is_drowned | (info.max_value <= self.setup.target))
        status = first_status([(is_over, Status.STALLED)], status)
        change = library(change).where(change > 0, change, search.evidence.noise)
        return search._replace(
            termination=search.termination._replace(status=status),
            evidence=search.evidence._replace(noise=change),
        )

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
            self._has_strayed(search),
        )
        return search._replace(termination=termination, precision=precision)

    def _has_strayed(self, search: SearchState) -> Any:
        """Whether the mean is far from a best point that is feasible, and is not a lucky draw."""
        if search.verified is None or search.scales is None:
            return False
        axes, best = self.setup.axes(search), search.archive.best
        x = axes.ravel(best.x)
        is_far = abs(axes.mean - x) > _ASTRAY * search.scales.extent(x)
        return arrays.once(is_far.any() & (best.violation == 0))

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
