"""`smoothed_gradient`, and the paper's algorithm as an optax chain."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.schedules import Gamma
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.smoothing import variances
from gfoi_jax.smoothing.leaves import Leaves
from gfoi_jax.transform.states import SmoothedGradientState, first_info, info_of
from gfoi_jax.transform.updater import Updater

if TYPE_CHECKING:
    import optax


@checks.lists_options
def smoothed_gradient(
    value_fn: Callable[..., Any] | None = None,
    *,
    gamma: Gamma | PyTree,
    key: int | jax.Array = 0,
    num_samples: int = 128,
    sampler: str = "sobol",
    antithetic: bool = True,
    scaling: Scaling = "never",
    mask: PyTree | Callable[[PyTree], PyTree] | None = None,
    add_to_updates: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    rank: int | None = None,
    group_over: str | Iterable[str] = (),
    aux_like: PyTree = None,
    monitor: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Replace the incoming updates, which may be None, with an estimate of ∇l_γ(params).

    Here l_γ(θ) = −log E[exp(−l(X))] for X ~ N(θ, γ·I), and l is `value_fn`. Put it first in a
    chain. Wrappers that read the gradient, such as `optax.MultiSteps`, go after it and not around
    it. Options not listed here are those of `Search`.

    Args:
        value_fn: The loss, `value_fn(params, **kwargs)`. It may be given to `update` instead.
            Keyword arguments of `update` reach it if its signature names them, and are the same
            for all candidates unless they are in `group_over`.
        gamma: The variance of the perturbations: a number or a schedule, or a pytree prefix of the
            parameters that holds them.
        key: An integer or a JAX key.
        mask: A pytree prefix of the parameters that holds bools, or a function that returns one.
            Leaves where it is False are not perturbed, and their estimate is zero.
        add_to_updates: Add the estimate to the incoming updates, for a loss with a differentiable
            part.
        rank: Perturb each matrix by √γ·A·Bᵀ/√rank, for thin normal A and B, and never form the
            sum. A network's update then costs little more than its forward passes. Each entry still
            has variance γ, but the law is not Gaussian.
        group_over: Names of the loss's keyword arguments that have a leading axis of G groups.
            Group g's mirrored pairs get slice g, and are compared only with each other. So one
            update sees G batches, and estimates the gradient of their mean.
        aux_like: If the loss returns `(value, aux)`, a first value of `aux`, or its shapes. The
            state's `aux` then holds its floats averaged over the valid candidates, and its other
            leaves from the first. It implies `monitor`.
        monitor: Make the state's `info` a `TrainingInfo`, which also has the mean loss, the width
            and the agreement. A state that was stored without it restores only without it.

    Examples:
        >>> import optax
        >>> loss = lambda x, goal: jnp.sum(jnp.abs(jnp.round(x) - goal))
        >>> opt = optax.chain(smoothed_gradient(loss, gamma=0.1), optax.adam(0.1))
        >>> params = jnp.zeros(2)
        >>> opt_state = opt.init(params)
        >>> for _ in range(60):
        ...     updates, opt_state = opt.update(None, opt_state, params, goal=jnp.array([2, -1]))
        ...     params = optax.apply_updates(params, updates)
        >>> jnp.round(params).tolist()
        [2.0, -1.0]
    """
    options = dict(locals())
    import optax

    gamma = variances.checked(options.pop("gamma"))
    updater = Updater("smoothed_gradient", **options)

    def init(params: optax.Params) -> optax.OptState:
        state = updater.init(params)
        return state if updater.monitors else SmoothedGradientState(*state[:2], first_info())

    def update(
        updates: optax.Updates | None,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        leaves = updater.leaves(params)
        found = updater.estimate(
            state, leaves, variances.at(gamma, leaves, state.count), extra_args
        )
        grad = leaves.gradient(found.grad)
        if add_to_updates and updates is not None:
            grad = jax.tree.map(_added, updates, grad)
        if updater.monitors:
            return grad, updater.advanced(state, found)
        count = optax.safe_increment(state.count)
        return grad, SmoothedGradientState(count, state.key, info_of(found))

    return optax.GradientTransformationExtraArgs(init, update)


@checks.lists_options
def optimizer(
    value_fn: Callable[..., Any] | None = None,
    *,
    gamma: Gamma | PyTree,
    key: int | jax.Array = 0,
    num_samples: int = 128,
    sampler: str = "sobol",
    antithetic: bool = True,
    scaling: Scaling = "always",
    mask: PyTree | Callable[[PyTree], PyTree] | None = None,
    add_to_updates: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    rank: int | None = None,
    group_over: str | Iterable[str] = (),
    aux_like: PyTree = None,
    monitor: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The paper's algorithm, θ ← θ − γ·∇l_γ(θ): `smoothed_gradient`, then `optax.sgd(gamma)`.

    It takes the arguments of `smoothed_gradient`, but scales at every step by default. With the
    same key and options, the parameters follow the means of `Search.run`.
    """
    options = dict(locals())
    import optax

    if jax.tree_util.all_leaves([gamma]):
        return optax.chain(smoothed_gradient(**options), optax.sgd(gamma))

    def init(params: optax.Params) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(jnp.zeros((), jnp.int32))

    def update(updates: optax.Updates, state: Any, params: Any = None) -> tuple[Any, Any]:
        # Masked leaves are scaled too, since `add_to_updates` may give them an exact gradient.
        leaves = Leaves(updates)
        rates = variances.at(gamma, leaves, state.count, default=jnp.zeros(()))
        rates = rates if isinstance(rates, list) else [rates] * len(leaves.free)
        moves = [-rate.astype(a.dtype) * a for rate, a in zip(rates, leaves.free, strict=True)]
        count = optax.safe_increment(state.count)
        return leaves.whole(moves, leaves.fixed), optax.ScaleByScheduleState(count)

    # The state is that of `optax.sgd` with a schedule.
    by_leaf = optax.chain(optax.identity(), optax.GradientTransformation(init, update))
    return optax.chain(smoothed_gradient(**options), by_leaf)


def _added(update: Any, estimate: jax.Array) -> jax.Array:
    """`jax.grad` gives an integer leaf a gradient of dtype float0, which holds no number."""
    return estimate if getattr(update, "dtype", None) == jax.float0 else update + estimate
