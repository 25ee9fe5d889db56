"""The course of a run: find a valid point, let the portfolio take its turns, and end well."""

import contextlib
from collections.abc import Iterator

import numpy as np

from gfoi_jax.multiobjective.answer import front_of
from gfoi_jax.multiobjective.evaluations import Evaluations
from gfoi_jax.multiobjective.evaluator import Evaluator
from gfoi_jax.multiobjective.front import Front
from gfoi_jax.multiobjective.portfolio import Portfolio
from gfoi_jax.phases.status import Status
from gfoi_jax.run.watching import progress_bar

# The first batch has `x0`, and this many points about it that show the objectives' ranges.
_NUM_FIRST = 4
# A run gives up if this many calls have failed, and none has returned.
_MAX_FAILURES = 100


def run(evaluator: Evaluator) -> Front:
    """Ctrl-C ends the run. Any other exception goes on its way, with the front so far."""
    plan = evaluator.plan
    with plan.searching():
        evaluator.resume()
    turns, callback = _turns(evaluator), plan.options["callback"]
    try:
        with progress_bar(plan.options["progress"], evaluator.max_evals, evaluator.nfev) as show:
            while True:
                with plan.searching():
                    if (status := next(turns)) != Status.RUNNING:
                        return front_of(evaluator, status)
                show(evaluator.nfev, "")
                try:
                    if callback is not None and callback(front_of(evaluator, status)):
                        raise StopIteration
                except StopIteration:
                    return front_of(evaluator, Status.CALLBACK)
    except KeyboardInterrupt:
        return front_of(evaluator, Status.INTERRUPTED)
    except Exception as error:
        with contextlib.suppress(AttributeError):  # Some exceptions take no attributes.
            error.gfoi_result = front_of(evaluator, Status.INTERRUPTED)  # type: ignore[attr-defined]
        raise


def _turns(evaluator: Evaluator) -> Iterator[Status]:
    """Yields RUNNING after each turn that made a call, and at last why the run has ended."""
    rng = np.random.default_rng(evaluator.plan.key_data)
    first = _first_valid(evaluator, rng) if evaluator.evals_left else None
    if first is not None:
        nfev = evaluator.nfev
        for _ in Portfolio(evaluator, first, rng).turns():
            if evaluator.nfev > nfev:
                nfev = evaluator.nfev
                yield Status.RUNNING
    yield Status.STALLED if evaluator.evals_left else Status.BUDGET


def _first_valid(evaluator: Evaluator, rng: np.random.Generator) -> Evaluations | None:
    """Sample until a batch has a valid value: first about `x0`, and then at any width."""
    variables, size = evaluator.variables, evaluator.plan.options["num_samples"] or _NUM_FIRST
    start, (lower, upper), num_asked = variables.start, variables.limits, 0
    moves = variables.prior / 2 * rng.normal(size=(size, len(start)))
    x = start + np.vstack([0 * start, moves])
    # In a finite domain the points may all be known ones, which use up no budget.
    while evaluator.evals_left and num_asked < _MAX_FAILURES + 4 * evaluator.nfev:
        if ((new := evaluator.evaluate(variables.rows(x))).violations < np.inf).any():
            return new
        if (num_asked := num_asked + len(x)) >= _MAX_FAILURES and not evaluator.has_returned:
            break
        shape = max(2 * size, num_asked // 8), len(start)
        widths = np.exp(np.log(num_asked) * rng.uniform(-1, 1, (shape[0], 1)))
        x = start + widths * variables.prior * rng.normal(size=shape)
        is_outside = ((x < lower) | (x > upper)) & np.isfinite(upper - lower)
        x = np.where(is_outside, lower + (upper - lower) * rng.random(shape), x)
    return evaluator.archive.best()
