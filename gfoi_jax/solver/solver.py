"""`Solver`: one search from its start to its end. `solve` runs one, and `minimize` several."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import Node, PyTree
from gfoi_jax.solver.stopping import Rules, Watch
from gfoi_jax.step.objective import Evaluate
from gfoi_jax.step.state import Info, State
from gfoi_jax.step.stepper import Stepper


class Watched(NamedTuple):
    """A search's state, and what the stopping rules have seen of it."""

    state: State
    watch: Watch


class Solver(Node):
    """The step, and the rules that end it. Its numbers are leaves, so new ones compile nothing."""

    stepper: Stepper
    rules: Rules

    def step(self, old: Watched, key: jax.Array, objective: Evaluate) -> tuple[Watched, Info]:
        state, info = self.stepper.step(old.state, key, objective, old.watch.is_patient)
        return self.after(old, state, info), info

    def after(self, old: Watched, state: State, info: Info) -> Watched:
        """Apply the stopping rules to a finished step."""
        return Watched(state, self.rules.update(old.watch, self.stepper.family, state, info))


def begin(
    stepper: Stepper, start: PyTree, num_constraints: int | None, rival: jax.Array | float = jnp.inf
) -> Watched:
    """A search before its first step. `rival` is the best value of any earlier round."""
    state = stepper.init(start, num_constraints)
    return Watched(state, Watch.start(jnp.asarray(rival, state.best_value.dtype)))
