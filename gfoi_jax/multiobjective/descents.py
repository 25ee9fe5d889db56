"""Run one phase of the single-objective strategy on an aim.

The trust region reaches a smooth problem's ends, bounds and constraints in tens of evaluations
where an evolution takes thousands. Scale estimation finds the units of the variables.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gfoi_jax.multiobjective.aims import Aim
from gfoi_jax.multiobjective.evaluations import VectorEvaluations
from gfoi_jax.multiobjective.guides import Guides
from gfoi_jax.multiobjective.ledger import Ledger
from gfoi_jax.phases.scale_estimation import ScaleEstimation, is_affordable
from gfoi_jax.phases.trust_region.phase import TrustRegion
from gfoi_jax.run.options.options import Mode
from gfoi_jax.run.study.study import Study
from gfoi_jax.trials.evaluation import Evaluations

# A descent ends after this many evaluations for each coordinate. With twice as many, the area on
# bbob-biobj is 3% less. One that is still on its way to a feasible point may take many more.
_EVALS_PER_AXIS, _EVALS_PER_AXIS_IF_INFEASIBLE = 5, 40
# The first radius, in units of the variables' scales, for the middle and for an end.
_MIDDLE_RADIUS, _END_RADIUS = 0.8, 0.4
# A descent to an end gives the other objectives this weight, which keeps it near the front.
_TIE_WEIGHT = 0.03


def estimated_scales(ledger: Ledger, guides: Guides) -> tuple[np.ndarray, list[VectorEvaluations]]:
    """Each coordinate's scale, and the evaluations that it took to find them. It takes none if
    `sigma` or the bounds give every scale."""
    axes, prior = ledger.variables.axes, ledger.variables.prior
    is_known = (axes.has_sigma > 0) | (prior == axes.widest)
    if is_known.all() or not is_affordable(len(prior), ledger.max_evals):
        return np.asarray(prior), []
    study = _study(ledger, x0=ledger.options.first_x0, surrogate=False)
    parts = list(_batches(study, ScaleEstimation.name, Aim.at_middle(guides), ledger))
    scales = study.run.searches[0].scales
    assert scales is not None
    return np.where(is_known, prior, scales.first).astype(prior.dtype), parts


class Descents:
    """A source of the portfolio. It aims at the middle, then at each end, and then at random."""

    def __init__(self, ledger: Ledger, stds: np.ndarray, rng: np.random.Generator) -> None:
        self._ledger, self._stds, self._rng = ledger, stds, rng
        self._count, self.least_cost = 0, _EVALS_PER_AXIS * len(stds)

    def spend(self, count: float, guides: Guides) -> VectorEvaluations:
        """Make one whole descent, whatever `count` is."""
        ledger, variables, end = self._ledger, self._ledger.variables, self._count - 1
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
        study = _study(ledger, x0=x0, sigma=sigma, surrogate=True)
        parts = [guides.front.take(slice(0))]
        for new in _batches(study, TrustRegion.name, aim, ledger):
            parts.append(new)
            is_feasible = (new.violations == 0).any()
            limit = _EVALS_PER_AXIS if is_feasible else _EVALS_PER_AXIS_IF_INFEASIBLE
            if study.nfev >= limit * len(self._stds):
                break
        return VectorEvaluations.joined(parts)


def _study(ledger: Ledger, **own: Any) -> Study:
    """A single-objective run over the same domain. It is told the constraints with each value."""
    unset = {"max_evals": None, "constraints": None, "equalities": None, "vectorized": False}
    return Study.of(ledger.options.replace(mode=Mode.PYTHON, **unset, **own))


def _batches(study: Study, phase: str, aim: Aim, ledger: Ledger) -> Iterator[VectorEvaluations]:
    """Evaluate the study's batches for as long as it stays in this phase."""
    assert ledger.output_sizes is not None
    sizes = ledger.output_sizes._replace(residuals=0)
    while study.run.phase == phase and (tickets := [*iter(lambda: study.ask(spare=False), None)]):
        rows, variables = np.array([ticket.row for ticket in tickets]), ledger.variables
        if not ledger.options.is_python:  # The study works in float64, and JAX may not.
            rows = variables.rows(variables.vectors(rows))
        new = ledger.evaluate(rows)
        if new.size == len(tickets):
            # An equality lies halfway between the two sides of its band.
            below, sides = np.split(new.constraints, [sizes.constraints], axis=1)
            table = np.column_stack(
                [aim.merits(new.values), below, (sides[:, ::2] - sides[:, 1::2]) / 2]
            )
            for ticket, row in zip(tickets, table, strict=True):
                study.tell(ticket, Evaluations.from_table(row, sizes, 0.0))
        yield new
