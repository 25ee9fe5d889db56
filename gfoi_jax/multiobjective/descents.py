"""Run one phase of the single-objective strategy on an aim.

The trust region reaches a smooth problem's ends, bounds and constraints in tens of evaluations
where an evolution takes thousands. Scale estimation finds the units of the variables.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gfoi_jax.multiobjective.aims import Aim
from gfoi_jax.multiobjective.evaluations import Evaluations
from gfoi_jax.multiobjective.evaluator import Evaluator
from gfoi_jax.multiobjective.guides import Guides
from gfoi_jax.phases.scale_estimation import ScaleEstimation, is_affordable
from gfoi_jax.phases.trust_region.phase import TrustRegion
from gfoi_jax.run.plan import Plan
from gfoi_jax.run.study import Study
from gfoi_jax.step.problem import Problem
from gfoi_jax.trials.evaluation import Measured, Outputs

# A descent ends after this many evaluations for each coordinate. With twice as many, the area on
# bbob-biobj is 3% less. One that is still on its way to a feasible point may take many more.
_EVALS_PER_AXIS, _EVALS_PER_AXIS_IF_INFEASIBLE = 5, 40
# The first radius, in units of the variables' scales, for the middle and for an end.
_MIDDLE_RADIUS, _END_RADIUS = 0.8, 0.4
# A descent to an end gives the other objectives this weight, which keeps it near the front.
_TIE_WEIGHT = 0.03


def estimated_scales(evaluator: Evaluator, guides: Guides) -> tuple[np.ndarray, list[Evaluations]]:
    """Each coordinate's scale, and the evaluations that it took to find them. It takes none if
    `sigma` or the bounds give every scale."""
    axes, prior = evaluator.variables.axes, evaluator.variables.prior
    is_known = (axes.has_sigma > 0) | (prior == axes.widest)
    if is_known.all() or not is_affordable(len(prior), evaluator.max_evals):
        return prior, []
    study = _study(evaluator, x0=evaluator.plan.first_x0, surrogate=False)
    parts = list(_batches(study, ScaleEstimation.name, Aim.at_middle(guides), evaluator))
    scales = study.run.searches[0].scales
    assert scales is not None
    return np.where(is_known, prior, scales.first).astype(prior.dtype), parts


class Descents:
    """A source of the portfolio. It aims at the middle, then at each end, and then at random."""

    def __init__(self, evaluator: Evaluator, stds: np.ndarray, rng: np.random.Generator) -> None:
        self._evaluator, self._stds, self._rng = evaluator, stds, rng
        self._count, self.least_cost = 0, _EVALS_PER_AXIS * len(stds)

    def spend(self, count: float, guides: Guides) -> Evaluations:
        """Make one whole descent, whatever `count` is."""
        evaluator, variables, end = self._evaluator, self._evaluator.variables, self._count - 1
        if end < 0:
            aim, radius = Aim.at_middle(guides), _MIDDLE_RADIUS
        elif end < len(guides.scale):
            aim, radius = Aim.at_end(guides, end, _TIE_WEIGHT), _END_RADIUS
        else:
            aim = Aim.at_random(guides, self._rng)
            radius = guides.extent(guides.vectors[aim.best(guides)], self._stds) / 2
        self._count += 1
        x0 = variables.points(guides.front.rows[aim.best(guides)])
        sigma = variables.shaped(np.where(self._stds > 0, radius * self._stds, 1))
        study = _study(evaluator, x0=x0, sigma=sigma, surrogate=True)
        parts = [guides.front.take(slice(0))]
        for new in _batches(study, TrustRegion.name, aim, evaluator):
            parts.append(new)
            is_feasible = (new.violations == 0).any()
            limit = _EVALS_PER_AXIS if is_feasible else _EVALS_PER_AXIS_IF_INFEASIBLE
            if study.nfev >= limit * len(self._stds):
                break
        return Evaluations.joined(parts)


def _study(evaluator: Evaluator, **own: Any) -> Study:
    """A single-objective run over the same domain. It is told the constraints with each value."""
    unset = dict.fromkeys(("max_evals", "constraints", "equalities"))
    options = {**evaluator.plan.options, **unset, "vectorized": False, **own}
    with evaluator.plan.users.applied():
        return Study.of(Plan.of(options, Problem.of_call(options), is_python=True))


def _batches(study: Study, phase: str, aim: Aim, evaluator: Evaluator) -> Iterator[Evaluations]:
    """Evaluate the study's batches for as long as it stays in this phase."""
    assert evaluator.widths is not None
    num_constraints, num_equalities, _ = evaluator.widths
    while study.run.phase == phase and (tickets := [*iter(lambda: study.ask(spare=False), None)]):
        rows, variables = np.array([ticket.row for ticket in tickets]), evaluator.variables
        if not evaluator.plan.is_python:  # The study works in float64, and JAX may not.
            rows = variables.rows(variables.vectors(rows))
        new = evaluator.evaluate(rows)
        if new.size == len(tickets):
            merits, below = aim.merits(new.values), new.constraints[:, :num_constraints]
            equalities = Outputs(merits, new.constraints).equalities(num_equalities)
            for ticket, *parts in zip(tickets, merits, below, equalities, strict=True):
                study.tell(ticket, Measured._make([*parts, np.empty(0)]))
        yield new
