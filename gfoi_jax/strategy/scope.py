"""The rule by which one search of a Python objective looks over its whole box."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.phases.axes import Axes, has_axes
from gfoi_jax.phases.global_search.bayesian import SMALL_BUDGET
from gfoi_jax.phases.global_search.cube import Cube, is_boxed
from gfoi_jax.phases.scale_estimation import initial_scales
from gfoi_jax.phases.state import Scope
from gfoi_jax.step.stepper import Stepper

MAX_VARIABLES = 64
# The bounds are generous if most first scales are under this share of what the bounds suggest.
_GENEROUS = 1 / 4
# The Optuna sampler sets this option, which gives the Bayesian search whatever the budget or box.
IS_EXPENSIVE = "is_expensive"


def scope_of(options: Mapping[str, Any], stepper: Stepper, start: PyTree) -> Scope:
    """`options` are the call's, and `start` is its prepared `x0`."""
    family, budget, surrogate = stepper.family, options["max_evals"], options["surrogate"]
    if options.get(IS_EXPENSIVE):
        return Scope.BAYESIAN
    if surrogate is False or (budget is None and options["target"] is None):
        return Scope.LOCAL
    state = stepper.init(start)
    if not is_boxed(family, state.params) or Cube(family, state.params).size > MAX_VARIABLES:
        return Scope.LOCAL
    if has_axes(family) and _is_generous(Axes(family, state.params), start):
        return Scope.LOCAL
    is_small = budget is not None and budget <= SMALL_BUDGET and options["num_steps"] is None
    # Residuals and equalities are the trust region's. Those that `fun` returns are seen later.
    is_plain = not options.get("loss") and options["equalities"] is None
    # The paper's families keep their own paths, if the budget has room for one of their steps.
    may_use_model = is_small and (family.adapts or surrogate or budget < stepper.batch_size(state))
    if may_use_model and is_plain:
        return Scope.BAYESIAN
    is_default = is_adaptive_gaussian(family)
    return Scope.MULTISTART if is_default and not stepper.noisy else Scope.LOCAL


def _is_generous(axes: Axes, start: PyTree) -> bool:
    """Whether `sigma`, or the size of `x0`, puts the answer in a small part of the box."""
    is_free, prior = axes.widest > 0, initial_scales(axes, start, np.float64(0)).prior
    return bool(is_free.any() and np.median(prior[is_free] / axes.widest[is_free]) < _GENEROUS)
