"""`Solver`: one search from its start to its end. `solve` runs one, and `minimize` several."""

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import Node, PyTree
from gfoi_jax.solver import guided
from gfoi_jax.solver.stopping import Rules, Watch, Watched
from gfoi_jax.space.constraints import Columns
from gfoi_jax.step.objective import Evaluate
from gfoi_jax.step.state import Info, State
from gfoi_jax.step.stepper import Stepper


class Solver(Node):
    """The step, and the rules that end it. Its numbers are leaves, so new ones compile nothing."""

    stepper: Stepper
    rules: Rules

    def step(
        self, old: Watched, key: jax.Array, leg_key: jax.Array, objective: Evaluate
    ) -> tuple[Watched, Info]:
        """`key` is `leg_key` with the step's count folded in."""
        state, watch, memory = old
        if memory is None:
            state, info = self.stepper.step(state, key, objective, watch.is_patient)
            return self.after(old, state, info), info
        state, memory, info, proposed = guided.step(
            self.stepper, state, memory, (key, leg_key), objective, watch.is_patient
        )
        new = self.after(old, state, info)._replace(memory=memory)
        return new, guided.with_proposal(info, proposed)

    def after(self, old: Watched, state: State, info: Info) -> Watched:
        """Apply the stopping rules to a finished step."""
        watch = self.rules.update(old.watch, self.stepper.family, state, info)
        return old._replace(state=state, watch=watch)


def begin(
    stepper: Stepper, start: PyTree, columns: Columns | None, rival: jax.Array | float = jnp.inf
) -> Watched:
    """A search before its first step. `rival` is the best value of any earlier round."""
    state = stepper.init(start, columns)
    return Watched(state, Watch.start(jnp.asarray(rival, state.best_value.dtype)))
