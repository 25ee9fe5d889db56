"""The rule by which one search of a Python objective looks over its whole box."""

from typing import TYPE_CHECKING

import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.phases.axes import Axes, has_axes
from gfoi_jax.phases.global_search.bayesian import SMALL_BUDGET
from gfoi_jax.phases.global_search.cube import Cube, is_boxed
from gfoi_jax.phases.scale_estimation import initial_scales
from gfoi_jax.phases.state import Scope

if TYPE_CHECKING:
    from gfoi_jax.run.options.options import Options

# In a larger box, the few hundred points of a survey say too little about where to start.
MAX_VARIABLES = 64
# The bounds are generous if most first scales are under this share of what the bounds suggest.
_GENEROUS = 1 / 4


def scope_of(options: "Options") -> Scope:
    if options.is_expensive:
        return Scope.BAYESIAN
    has_aim = options.max_evals is not None or options.target is not None
    if (
        not (options.is_python and has_aim)
        or options.num_restarts > 1
        or options.surrogate is False
    ):
        return Scope.LOCAL
    stepper, start = options.problem.stepper._replace(on_host=True), options.first_start
    family, state = stepper.family, stepper.init(start)
    if not is_boxed(family, state.params) or Cube(family, state.params).size > MAX_VARIABLES:
        return Scope.LOCAL
    if has_axes(family) and _is_generous(Axes(family, state.params), start):
        return Scope.LOCAL
    budget = options.max_evals or np.inf
    is_small = budget <= SMALL_BUDGET and options.num_steps is None
    # Residuals and equalities are the trust region's. Those that `fun` returns are seen later.
    is_plain = options.loss is None and options.equalities is None
    # Whoever names a family on a schedule wants that family, if the budget has room for a step.
    wants_model = family.adapts or options.surrogate or budget < stepper.batch_size(state)
    if is_small and is_plain and wants_model:
        return Scope.BAYESIAN
    return Scope.MULTISTART if is_adaptive_gaussian(family) and not stepper.noisy else Scope.LOCAL


def _is_generous(axes: Axes, start: PyTree) -> bool:
    """Whether `sigma`, or the size of `x0`, puts the answer in a small part of the box."""
    is_free, prior = axes.widest > 0, initial_scales(axes, start, np.float64(0)).prior
    return bool(is_free.any() and np.median(prior[is_free] / axes.widest[is_free]) < _GENEROUS)
