"""`minimize`: one call from a function and a start to an answer."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gfoi_jax import checks
from gfoi_jax.driver.budget import Budget
from gfoi_jax.driver.engine import Engine
from gfoi_jax.driver.result import Restarts, Result
from gfoi_jax.driver.run import Run
from gfoi_jax.driver.status import MESSAGES, Status
from gfoi_jax.driver.stopping import Rules, is_over
from gfoi_jax.families.base import Family
from gfoi_jax.families.gaussian import Gaussian
from gfoi_jax.pytree import PyTree
from gfoi_jax.search import Search
from gfoi_jax.tilt import Scaling


@checks.lists_options
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    key: int | jax.Array = 0,
    family: Family | None = None,
    num_steps: int | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    num_restarts: int = 1,
    record_mean: bool = False,
    num_samples: int | None = None,
    sampler: str = "sobol",
    antithetic: bool = True,
    scaling: Scaling | None = None,
    noisy: bool = False,
    vectorized: bool = False,
    chunk_size: int | None = None,
) -> Result:
    """Minimise a function without its gradient. Options not listed here are those of `Search`.

    Args:
        fun: `fun(x, *args)` returns one number.
        x0: The start, or a function of a key that gives one for each restart.
        args: More arguments for `fun`.
        key: An integer or a JAX key.
        family: The search distribution.
        num_steps: The most steps.
        max_evals: The most evaluations, over all restarts.
        target: Stop at a value this low.
        num_restarts: Independent runs, vmapped.
        record_mean: Whether the history holds the mean.
    """
    search = Search(
        fun,
        family or Gaussian(),
        args=args,
        num_samples=num_samples,
        sampler=sampler,
        antithetic=antithetic,
        scaling=scaling,
        noisy=noisy,
        vectorized=vectorized,
        chunk_size=chunk_size,
    )
    num_restarts = checks.integer("num_restarts", num_restarts, 1)
    start_key, step_key, final_key = jax.random.split(checks.as_key(key, allow_seed=True), 3)
    patient = noisy or any(limit is not None for limit in (num_steps, max_evals, target))
    rules = Rules(-np.inf if target is None else float(target), patient)
    engine = Engine(search, rules, record_mean, jax.random.key_impl(step_key))
    starts = [
        search.family.prepare(x0(key) if callable(x0) else x0)
        for key in jax.random.split(start_key, num_restarts)
    ]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *starts)
    run = Run.start(engine, engine.launch(stacked, jax.random.split(step_key, num_restarts)))
    size = search._batch_size(run.carry.state)
    budget = Budget.of(num_steps, max_evals, num_restarts=num_restarts, step_cost=size, noisy=noisy)
    cost = size * num_restarts
    while not is_over(np.asarray(run.carry.watch.status)):
        if not (limit := budget.steps_left(run.nit, run.nfev, cost)):
            break
        run = run.after(*engine.advance(run.carry, limit), cost)

    state, watch = jax.device_get((run.carry.state, run.carry.watch))
    x, values, nfev = state.best_x, state.best_value, run.nfev
    if noisy:
        x = engine.centres(run.carry)
        keys = jax.random.split(final_key, (2, budget.num_final_draws))
        values = np.array(engine.evaluate(x, keys[0])).mean(axis=0)
        nfev += budget.num_final_draws * num_restarts
    best = np.argmin(np.nan_to_num(values, nan=np.inf))
    if noisy and num_restarts > 1:
        values[best] = engine.evaluate(jax.tree.map(lambda a: a[best, None], x), keys[1]).mean()
        nfev += budget.num_final_draws
    status = Status(watch.status[best])
    if values[best] == np.inf:
        status = Status.NO_VALID_VALUE
    elif status == Status.RUNNING:
        status = Status.FLAT if watch.least[best] == watch.greatest[best] else Status.BUDGET
    success = status == Status.TARGET or (
        target is None and status in (Status.BUDGET, Status.STALLED)
    )
    answer, mean = jax.tree.map(lambda leaf: leaf[best], (x, state.mean))
    return Result(
        answer,
        float(values[best]),
        nfev,
        run.nit,
        success,
        status,
        MESSAGES[status],
        mean,
        Restarts(x, values),
        run.log.history(),
    )
