"""Gradient-free optimisation via integration, in JAX."""

from gfoi_jax import auc
from gfoi_jax.families.adaptive import AdaptiveGaussian
from gfoi_jax.families.base import Family
from gfoi_jax.families.discrete import Bernoulli, Categorical
from gfoi_jax.families.gaussian import Gaussian
from gfoi_jax.families.product import Product
from gfoi_jax.families.schedules import power_schedule
from gfoi_jax.families.wishart import Wishart
from gfoi_jax.multiobjective.front import Front
from gfoi_jax.multiobjective.pareto import pareto
from gfoi_jax.phases.status import Status
from gfoi_jax.run.earlier import modules
from gfoi_jax.run.least_squares import least_squares
from gfoi_jax.run.minimize import minimize
from gfoi_jax.run.minimizer import Minimizer, Trial
from gfoi_jax.run.result import Result, Solution
from gfoi_jax.run.scipy_method import scipy_method
from gfoi_jax.run.solve import solve
from gfoi_jax.smoothing.value_and_grad import value_and_smoothed_grad
from gfoi_jax.step.search import Search
from gfoi_jax.step.state import Batch, Info, State
from gfoi_jax.transform import optimizer, smoothed_adam, smoothed_gradient
from gfoi_jax.trials.evaluation import Evaluation

modules.install()

__all__ = [
    "AdaptiveGaussian",
    "Batch",
    "Bernoulli",
    "Categorical",
    "Evaluation",
    "Family",
    "Front",
    "Gaussian",
    "Info",
    "Minimizer",
    "Product",
    "Result",
    "Search",
    "Solution",
    "State",
    "Status",
    "Trial",
    "Wishart",
    "auc",
    "least_squares",
    "minimize",
    "optimizer",
    "pareto",
    "power_schedule",
    "scipy_method",
    "smoothed_adam",
    "smoothed_gradient",
    "solve",
    "value_and_smoothed_grad",
]
