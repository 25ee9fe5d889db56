"""The optax transformations, whose gradient is the smoothed ∇l_γ of a loss that has none."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.schedules import Gamma
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.smoothing.estimate import check_rank, estimate
from gfoi_jax.smoothing.kernels import GaussianKernel
from gfoi_jax.step.state import Info
from gfoi_jax.step.stepper import Stepper

# At run time each function imports optax itself, which spares `minimize` the wait.
if TYPE_CHECKING:
    import optax

_RIGHT_CALL = "opt.update(updates, opt_state, params, value_fn=loss)"


class SmoothedGradientState(NamedTuple):
    """The state of `smoothed_gradient`.

    Attributes:
        count: The number of updates so far.
        key: The key's raw words, which any checkpointer can store. Update n uses fold_in(key, n).
        info: What happened in the last update.
    """

    count: jax.Array  # type: ignore[assignment]
    key: jax.Array
    info: Info


@checks.lists_options
def smoothed_gradient(
    value_fn: Callable[..., Any] | None = None,
    *,
    gamma: Gamma,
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
) -> optax.GradientTransformationExtraArgs:
    """Replace the incoming updates, which may be None, with an estimate of ∇l_γ(params).

    Here l_γ(θ) = −log E[exp(−l(X))] for X ~ N(θ, γ·I), and l is `value_fn`. Put it first in a
    chain. Wrappers that read the gradient, such as `optax.MultiSteps`, go after it and not around
    it. Options not listed here are those of `Search`.

    Args:
        value_fn: The loss, `value_fn(params, **kwargs)`. It may be given to `update` instead.
            Keyword arguments of `update` reach it if its signature names them, and are the same
            for all candidates.
        gamma: The variance of the perturbations: a number or a schedule.
        key: An integer or a JAX key.
        mask: A pytree prefix of the parameters that holds bools, or a function that returns one.
            Leaves where it is False are not perturbed, and their estimate is zero.
        add_to_updates: Add the estimate to the incoming updates, for a loss with a differentiable
            part.
        rank: Perturb each matrix by √γ·A·Bᵀ/√rank, for thin normal A and B, and never form the
            sum. A network's update then costs little more than its forward passes. Each entry still
            has variance γ, but the law is not Gaussian.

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
    import optax

    stepper = Stepper(
        family=GaussianKernel(gamma),
        num_samples=num_samples,
        sampler=sampler,
        antithetic=antithetic,
        scaling=scaling,
        chunk_size=chunk_size,
        mesh=mesh,
    ).checked()
    checks.one_of("add_to_updates", add_to_updates, (True, False))
    root, default_fn, rank = checks.as_key(key, allow_seed=True), value_fn, check_rank(rank)

    def init(params: optax.Params) -> SmoothedGradientState:
        _refuse_masked(params)
        info = Info.zeros()._replace(scale=jnp.ones((), float))
        # A copy, since the caller may donate the state.
        words = jax.random.key_data(root).copy()
        return SmoothedGradientState(jnp.zeros((), jnp.int32), words, info)

    def update(
        updates: optax.Updates | None,
        state: SmoothedGradientState,
        params: optax.Params | None = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, SmoothedGradientState]:
        loss = default_fn if value_fn is None else value_fn
        if params is None:
            raise ValueError(f"smoothed_gradient needs the current params. Call {_RIGHT_CALL}.")
        if loss is None:
            raise ValueError(
                f"smoothed_gradient needs the loss. Call {_RIGHT_CALL}, or build it as "
                "smoothed_gradient(loss, gamma=...)."
            )
        key = jax.random.wrap_key_data(state.key, impl=jax.random.key_impl(root))
        _, grad, info = estimate(
            stepper,
            rank,
            loss,
            (params, (), _named_by(loss, extra_args)),
            jax.random.fold_in(key, state.count),
            True if mask is None else mask(params) if _is_function(mask) else mask,
            count=state.count,
            scale=state.info.scale,
        )
        if add_to_updates and updates is not None:
            grad = jax.tree.map(jnp.add, updates, grad)
        return grad, SmoothedGradientState(optax.safe_increment(state.count), state.key, info)

    return optax.GradientTransformationExtraArgs(init, update)


@checks.lists_options
def optimizer(
    value_fn: Callable[..., Any] | None = None,
    *,
    gamma: Gamma,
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
) -> optax.GradientTransformationExtraArgs:
    """The paper's algorithm, θ ← θ − γ·∇l_γ(θ): `smoothed_gradient`, then `optax.sgd(gamma)`.

    It takes the arguments of `smoothed_gradient`, but scales at every step by default. With the
    same key and options, the parameters follow the means of `Search.run`.
    """
    options = dict(locals())
    import optax

    return optax.chain(smoothed_gradient(**options), optax.sgd(gamma))


def _named_by(function: Callable[..., Any], offered: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments that `function` takes after its first. With `**kwargs`, that is all."""
    if not offered:
        return {}
    parameters = list(inspect.signature(function).parameters.values())
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return offered
    return {p.name: offered[p.name] for p in parameters[1:] if p.name in offered}


def _is_function(mask: Any) -> bool:
    """A mask that is shaped like a callable model is still a pytree."""
    return callable(mask) and all(map(callable, jax.tree.leaves(mask)))


def _refuse_masked(params: optax.Params) -> None:
    import optax

    nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in nodes):
        raise ValueError(
            "smoothed_gradient is inside optax.masked or optax.partition, where value_fn would get "
            "only part of the parameters. Put it first in the chain, and pass it `mask` instead."
        )
