"""The evolution: the paper's step, repeated until the termination criteria end the local run.

Without a surrogate, `plan` and `learn` are the step's `ask` and `tell`. With one, the controller
may first move the distribution and take surrogate generations, and may inject a candidate of
its own.

With noise it is the same while the values differ by much more than the noise. The local run ends,
and the regression takes over, when a repeat of the best point shows that they no longer do.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from gfoi_jax.core import arrays, control
from gfoi_jax.core.arrays import Array, Count, Flag, absolute, library
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.models.controller import Guidance
from gfoi_jax.phases import verification
from gfoi_jax.phases.base import Context, Phase, Update
from gfoi_jax.phases.generation import Generation
from gfoi_jax.phases.state import SearchState
from gfoi_jax.phases.status import Outcome, Status, first_case
from gfoi_jax.sampling import keys
from gfoi_jax.step.state import Info, State
from gfoi_jax.trials.evaluation import Evaluations, OutputSizes

# A noisy search evaluates its best point again after every this many steps with no gain.
_IDLE_STEPS = 2
# Gains can be luck too, so the best point is also evaluated again once in this many steps.
_REPEAT_PERIOD = 8
# Any other search looks for noise once it has been idle for one part in this many of its patience.
_IDLE_SHARE = 8
# A run has strayed at this many times a coordinate's extent from the best point. Any nearer, it may
# be on its way along the same ridge, and giving it up would cause false successes on kinks.
_ASTRAY = 4


class LocalRun(NamedTuple):
    """If a step takes several batches, `info` describes those so far. Otherwise it is None."""

    is_done: Flag
    info: Info | None


class Evolution(Phase[LocalRun]):
    """One local run."""

    name = "evolution"

    def start(self, state: SearchState) -> Update[LocalRun]:
        info = Info.idle(state.step.scale) if self.setup.stepper.batches_per_step > 1 else None
        return Update(state, LocalRun(~state.is_running, info))

    def plan(self, state: SearchState, own: LocalRun, context: Context) -> Generation:
        stepper, step_state, controller = self.setup.stepper, state.step, state.controller
        is_guided: Flag = False
        guidance = None
        if controller is not None and (newest := state.archive.newest) is not None:
            # On a kink the search must narrow slowly, and the surrogate would hurry it.
            is_guided = controller.is_due(newest, step_state.count) & ~state.termination.is_on_kink
            guidance = control.optional(
                is_guided, lambda: controller.guide(newest, step_state.params)
            )
        if guidance is not None:
            step_state = self._guided(step_state, is_guided, guidance, context)
        batch = stepper.ask(step_state, context.key, context.point_set)
        watches_noise = state.evidence is not None or state.has_repeated is not None
        best = state.archive.best if watches_noise else None
        repeats = watches_noise and self._repeats(state)
        return Generation(
            stepper, step_state, batch, is_guided, guidance, best=best, repeats=repeats
        )

    def learn(
        self, state: SearchState, own: LocalRun, generation: Generation, evaluations: Evaluations
    ) -> Update[LocalRun]:
        # On a kink the step limits how fast the distribution may narrow.
        step_state, info = self.setup.stepper.tell(
            generation.state,
            generation.batch,
            generation.for_update(evaluations),
            state.termination.is_on_kink,
        )
        state = state._replace(step=step_state)
        if own.info is not None:
            state, info = self._within_step(state, own.info, info)
            return Update(state, LocalRun(~state.is_running, info), info)
        state = self._terminated(state, info)
        if state.has_repeated is not None and generation.repeats:
            has_value = (generation.is_repeat & (evaluations.values < np.inf)).any()
            state = state._replace(has_repeated=state.has_repeated | has_value)
        if state.evidence is not None:
            state = self._with_noise(state, generation, evaluations, info)
        if state.controller is not None:
            controller = state.controller.skipped()
            if (guidance := generation.guidance) is not None:
                space, is_injected = step_state.params.space, generation.is_injected
                scored = state.controller.scored(
                    guidance, space, evaluations, is_injected, generation.size
                )
                controller = control.choose(generation.is_guided, scored, controller)
                info = _including(info, evaluations.values, is_injected)
            state = state._replace(controller=controller)
        return Update(state, LocalRun(~state.is_running, None), info)

    def finish(self, state: SearchState, own: LocalRun) -> tuple[SearchState, Count]:
        if state.verified is None:
            return state, Outcome.AT_REST
        state = verification.concluded(self.setup.axes(state), state)
        assert state.verified is not None
        return state, state.verified.outcome

    def _repeats(self, state: SearchState) -> Flag:
        """Whether to evaluate the best point again. A search that is not known to be noisy
        does so only once, when it first stops gaining."""
        idle = state.step.count - state.termination.last_gain
        has_best = state.archive.best.value < np.inf
        if state.evidence is not None:
            is_idle = (idle > 0) & (idle % _IDLE_STEPS == 0)
            return has_best & (is_idle | (state.step.count % _REPEAT_PERIOD == _REPEAT_PERIOD - 1))
        return bool(
            has_best
            and idle >= self.setup.criteria.patience // _IDLE_SHARE
            and not state.has_repeated
        )

    def _with_noise(
        self, state: SearchState, generation: Generation, outputs: Evaluations, info: Info
    ) -> SearchState:
        """End a noisy local run once its ranks are drowned, or a whole batch meets the target."""
        assert state.evidence is not None
        (change, is_drowned), status = generation.noise(outputs), state.termination.status
        is_over = (status == Status.RUNNING) & (is_drowned | (info.max_value <= self.setup.target))
        status = first_case([(is_over, Status.STALLED)], status)
        change = library(change).where(change > 0, change, state.evidence.noise)
        return state._replace(
            termination=state.termination._replace(status=status),
            evidence=state.evidence._replace(noise=change),
        )

    def _guided(
        self, step_state: State, is_guided: Flag, guidance: Guidance, context: Context
    ) -> State:
        """Move the distribution as the controller says, and take the surrogate generations."""
        params, space = step_state.params, step_state.params.space
        old = params.centre, params.factor.array
        centre, factor = control.choose(is_guided, (guidance.centre, guidance.factor), old)
        params = params._replace(centre=centre, factor=params.factor._replace(array=factor))

        def predict(x: PyTree, noise_key: Any) -> Evaluations:
            table = guidance.surrogate.predict(space.vector(x))
            return Evaluations.from_table(table, OutputSizes(table.shape[1] - 1), 0.0)

        def generation(step_state: State, index: Count) -> State:
            # No real step's number gets as far as these. Each step has room for 8 generations.
            key = keys.fold_in(context.phase_key, 2**30 + 8 * (context.step % 2**27) + index)
            new, _ = self.setup.stepper.step(step_state, key, predict)
            return step_state._replace(params=new.params, penalty=new.penalty)

        return control.repeat(
            guidance.num_generations, generation, step_state._replace(params=params)
        )

    def _terminated(self, state: SearchState, info: Info) -> SearchState:
        """Apply the tolerances and the termination criteria to a finished step."""
        setup, best, precision = self.setup, state.archive.best, state.precision
        if setup.tolerances is not None and precision is not None:
            scales = (setup.axes(state), state.scales.first) if state.scales else (None, None)
            precision = setup.tolerances.update(precision, info, best, *scales)
        termination = setup.criteria.update(
            state.termination,
            info,
            state.step.count,
            setup.stepper.family.width(state.step.params),
            best.value,
            precision is not None and precision.is_enough,
            self._has_strayed(state),
        )
        return state._replace(termination=termination, precision=precision)

    def _has_strayed(self, state: SearchState) -> Flag:
        """Whether the mean is far from a best point that is feasible, and is not a lucky draw."""
        if state.verified is None or state.scales is None:
            return False
        if library(count := state.step.count) is np and count % self.setup.criteria.window:
            return False  # The criteria ask only at the end of a window.
        axes, best = self.setup.axes(state), state.archive.best
        x = axes.ravel(best.x)
        is_far = absolute(axes.mean - x) > _ASTRAY * state.scales.extent(x)
        return arrays.once(is_far.any() & (best.violation == 0))

    def _within_step(
        self, state: SearchState, earlier: Info, info: Info
    ) -> tuple[SearchState, Info]:
        """After one of a step's several batches. The criteria wait for the last of them, with
        which `num_told` returns to 0."""
        xp, num_told = library(info.min_value), state.step.num_told
        both = jax.tree.map(lambda *fields: xp.stack(fields), earlier, info)
        info = arrays.where(num_told == 1, info, both.merged())
        return arrays.where_needed(
            num_told == 0, lambda: self._terminated(state, info), state
        ), info


def _including(info: Info, values: Array, is_injected: Array) -> Info:
    """The history's least value must count the injected candidate's real value too."""
    xp = library(info.min_value, values)
    least = xp.minimum(
        info.min_value, xp.where(is_injected & (values < np.inf), values, np.inf).min()
    )
    greatest = xp.where(info.min_value < np.inf, info.max_value, least)
    return info._replace(min_value=least, max_value=greatest)
