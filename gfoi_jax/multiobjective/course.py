"""The course of a run: find a valid point, let the portfolio take its turns, and end well."""

from collections.abc import Iterator

import numpy as np

from gfoi_jax.multiobjective.answer import front_of
from gfoi_jax.multiobjective.evaluations import VectorEvaluations
from gfoi_jax.multiobjective.front import Front
from gfoi_jax.multiobjective.ledger import Ledger
from gfoi_jax.multiobjective.portfolio import Portfolio
from gfoi_jax.phases.status import Status
from gfoi_jax.run.evaluators.evaluator import MAX_FAILURES, asks_to_stop, ending_well
from gfoi_jax.run.loops.watching import progress_bar

# The first batch has `x0`, and this many points about it that show the objectives' ranges.
_NUM_FIRST = 4


def run(ledger: Ledger) -> Front:
    """Ctrl-C ends the run. Any other exception goes on its way, with the front so far."""
    options = ledger.options
    with options.searching():
        ledger.resume()
    turns = _turns(ledger)
    with (
        ending_well(lambda: None, lambda: front_of(ledger, Status.INTERRUPTED)),
        progress_bar(options.progress, ledger.max_evals, ledger.nfev) as show,
    ):
        while True:
            with options.searching():
                if (status := next(turns)) != Status.RUNNING:
                    return front_of(ledger, status)
            if show is not None:
                show(ledger.nfev, "")
            if options.callback and asks_to_stop(options.callback, front_of(ledger, status)):
                return front_of(ledger, Status.CALLBACK)
    return front_of(ledger, Status.INTERRUPTED)


def _turns(ledger: Ledger) -> Iterator[Status]:
    """Yields RUNNING after each turn that made a call, and at last why the run has ended."""
    rng = np.random.default_rng(ledger.options.key_data)
    first = _first_valid(ledger, rng) if ledger.evals_left else None
    if first is not None:
        nfev = ledger.nfev
        for _ in Portfolio(ledger, first, rng).turns():
            if ledger.nfev > nfev:
                nfev = ledger.nfev
                yield Status.RUNNING
    yield Status.STALLED if ledger.evals_left else Status.BUDGET


def _first_valid(ledger: Ledger, rng: np.random.Generator) -> VectorEvaluations | None:
    """Sample until a batch has a valid value: first about `x0`, and then at any width."""
    variables, size = ledger.variables, ledger.options.num_samples or _NUM_FIRST
    start, (lower, upper), num_asked = variables.start, variables.limits, 0
    moves = variables.prior / 2 * rng.normal(size=(size, len(start)))
    x = start + np.vstack([0 * start, moves])
    # In a finite domain the points may all be known ones, which use up no budget.
    while ledger.evals_left and num_asked < MAX_FAILURES + 4 * ledger.nfev:
        if ((new := ledger.evaluate(variables.rows(np.asarray(x)))).violations < np.inf).any():
            return new
        num_asked += len(x)
        if ledger.evaluator.is_hopeless:
            break
        shape = max(2 * size, num_asked // 8), len(start)
        widths = np.exp(np.log(num_asked) * rng.uniform(-1, 1, (shape[0], 1)))
        x = start + widths * variables.prior * rng.normal(size=shape)
        is_outside = ((x < lower) | (x > upper)) & np.isfinite(upper - lower)
        x = np.where(is_outside, lower + (upper - lower) * rng.random(shape), x)
    return ledger.archive.best()
