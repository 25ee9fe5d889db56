"""What each round of a call gets: its strategy, its starts and its keys."""

import math

import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases import scale_estimation
from gfoi_jax.phases.state import Setup
from gfoi_jax.phases.termination import Criteria
from gfoi_jax.run.options.options import Mode, Options
from gfoi_jax.sampling import keys
from gfoi_jax.strategy import streams
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.evaluation import OutputSizes
from gfoi_jax.trials.loss import Loss


def strategy_of(options: Options, doublings: int, sizes: OutputSizes | None) -> Strategy:
    """`sizes` is None while they are unknown. `solve` sets the probes' key under its trace."""
    stepper, batch_size = options.stepper, options.batch_size(doublings)
    if doublings:
        stepper = stepper._replace(num_samples=batch_size)
    size = stepper.variates(options.like).size
    criteria = Criteria.of(
        size,
        batch_size,
        num_neighbours=stepper.family.num_neighbours(options.like.params),
        adapts=stepper.family.adapts,
        is_constrained=sizes is not None and sizes.columns is not None,
        has_rounds=options.has_rounds,
        ends_by_budget=options.ends_by_budget,
        gives_up=options.gives_up,
    )
    evals_each = (options.max_evals or math.inf) / options.num_restarts
    evals_each = min(evals_each, (options.num_steps or math.inf) * batch_size)
    is_traced = options.mode == Mode.TRACED
    setup = Setup(
        stepper=stepper,
        criteria=criteria,
        tolerances=options.tolerances,
        target=-math.inf if options.target is None else options.target,
        has_rounds=options.has_rounds,
        key_impl=options.key_impl,
        has_surrogate=options.has_surrogate,
        probes_start=scale_estimation.is_affordable(size, evals_each),
        probe_key=None if is_traced else np.asarray(streams.probe_key(options.search_key)),
        equality_tol=options.problem.objective.equality_tol,
        loss=options.loss or Loss(),
        looks_for_noise=options.looks_for_noise,
        has_noisy_budget=options.has_budget and bool(stepper.noisy),
        is_python=options.is_python,
        has_fixed_batches=options.has_fixed_batches,
        scope=options.scope,
    )
    return Strategy(setup)


def starts_of(options: Options, round: int) -> list[PyTree]:
    """Each restart's prepared start."""
    if not options.draws_starts:
        return [options.first_start] * options.num_restarts
    drawn = (options.drawn_x0(round, restart) for restart in range(options.num_restarts))
    return [*map(options.problem.prepare, drawn)]


def keys_of(options: Options, round: int) -> np.ndarray:
    """A row for each restart, with the words of its key for this round."""
    stream = keys.fold_in(options.search_key, streams.of_steps(round))
    return keys.fold_in_each(stream, options.num_restarts)
