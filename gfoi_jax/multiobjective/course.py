"""The course of a run: find a valid point, let the portfolio take its turns, and end well."""

import contextlib
import itertools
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
# A run gives up after this many batches with no valid value, or turns with no new point.
_MAX_BLIND_BATCHES, _MAX_IDLE_TURNS = 64, 32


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
        num_idle, nfev, evals_left = 0, evaluator.nfev, 0
        for _ in Portfolio(evaluator, first, rng).turns():
            num_idle = num_idle + 1 if evaluator.evals_left == evals_left else 0
            if evaluator.nfev > nfev:
                yield Status.RUNNING
            if num_idle == _MAX_IDLE_TURNS:
                break
            nfev, evals_left = evaluator.nfev, evaluator.evals_left
    yield Status.STALLED if evaluator.evals_left else Status.BUDGET


def _first_valid(evaluator: Evaluator, rng: np.random.Generator) -> Evaluations | None:
    """Sample about `x0`, by turns wider and narrower, until a batch has a valid value."""
    variables, size = evaluator.variables, evaluator.plan.options["num_samples"] or _NUM_FIRST
    for n in itertools.takewhile(lambda _: evaluator.evals_left, range(_MAX_BLIND_BATCHES)):
        width = 2 ** (n * (-1) ** (n + 1) / 4 - 1)
        stds = np.minimum(width * variables.prior, 2 * variables.axes.widest)
        moves = stds * rng.normal(size=(size if n == 0 else 2 * size, len(stds)))
        moves = np.vstack([0 * stds, moves]) if n == 0 else moves
        new = evaluator.evaluate(variables.rows(variables.start + moves))
        if (new.violations < np.inf).any():
            return new
    return evaluator.archive.best()
