"""`value_and_smoothed_grad`: the estimate, in the form of `jax.value_and_grad`."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.smoothing import variances
from gfoi_jax.smoothing.calls import Call
from gfoi_jax.smoothing.estimate import Estimator
from gfoi_jax.smoothing.kernels import GaussianKernel, UniformKernel
from gfoi_jax.smoothing.leaves import Leaves

_KERNELS = {"gaussian": GaussianKernel, "uniform": UniformKernel}


@checks.lists_options
def value_and_smoothed_grad(
    fun: Callable[..., Any],
    *,
    kernel: str = "gaussian",
    num_samples: int = 128,
    sampler: str = "sobol",
    antithetic: bool = True,
    scaling: Scaling = "never",
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    rank: int | None = None,
    has_aux: bool = False,
    group_over: str | Iterable[str] = (),
) -> Callable[..., tuple[Any, PyTree]]:
    """Like `jax.value_and_grad`, for the smoothed loss l_γ(θ) = −log E[exp(−fun(X))].

    X has mean θ, and variance γ in each coordinate. `fun` needs no gradient. With scaling, the
    value and the gradient are those of (λ·fun)_γ, for that call's λ. Options not listed here are
    those of `Search`.

    Args:
        fun: `fun(params, *args, **kwargs)` returns one number. If it has a `key` or a `gamma` of
            its own, pass that by position or bind it with `functools.partial`.
        kernel: The law of X: `"gaussian"`, or `"uniform"` on a ball. The second needs a random
            sampler and 4 samples or more, half of which go to the value and half to the gradient.
        rank: As for `smoothed_gradient`. It needs the first kernel.
        has_aux: `fun` returns `(value, aux)`, and the result is `((value, aux), grad)`. Floats in
            `aux` are averaged over the valid candidates, and other leaves come from the first.
        group_over: As for `smoothed_gradient`. The value is then the mean of the groups' l_γ. It
            needs the first kernel.

    Returns:
        A function `f(params, *args, key, gamma, **kwargs)` that estimates l_γ and ∇l_γ. `gamma` is
        a number or a pytree prefix of `params`. If no candidate has a valid value, the estimates
        are +inf and zero.

    Examples:
        >>> f = value_and_smoothed_grad(lambda x: 2.0 * x, num_samples=1024)
        >>> value, grad = f(1.0, key=0, gamma=0.01)
        >>> round(float(value), 2), round(float(grad), 1)
        (1.98, 2.0)
    """
    checks.one_of("kernel", kernel, _KERNELS)
    estimate = Estimator.of(
        _KERNELS[kernel](),
        rank,
        group_over,
        has_aux,
        num_samples=num_samples,
        sampler=sampler,
        antithetic=antithetic,
        scaling=scaling,
        chunk_size=chunk_size,
        mesh=mesh,
    )
    if kernel == "uniform":
        _check_uniform(estimate)

    def smoothed(
        params: PyTree, *args: Any, key: int | jax.Array, gamma: PyTree, **kwargs: Any
    ) -> tuple[Any, PyTree]:
        _refuse_shadowed(fun, (params, *args), kwargs)
        leaves, key = Leaves(params), checks.as_key(key, allow_seed=True)
        each = variances.at(variances.checked(gamma), leaves, jnp.zeros((), "int32"))
        found = estimate(Call(fun, args, kwargs), leaves, each, key)
        return (found.value, found.aux) if has_aux else found.value, leaves.gradient(found.grad)

    return smoothed


def _check_uniform(estimate: Estimator) -> None:
    if estimate.stepper.sampler == "quadrature" or (estimate.stepper.num_samples or 128) < 4:
        raise ValueError("kernel='uniform' needs sampler='sobol' or 'mc', and 4 samples or more.")
    if estimate.rank:
        raise ValueError("kernel='uniform' has no low-rank form. Leave out kernel, or rank.")
    if estimate.group_over:
        raise ValueError("kernel='uniform' takes no groups. Leave out kernel, or group_over.")


def _refuse_shadowed(fun: Callable[..., Any], args: tuple[Any, ...], kwargs: Any) -> None:
    """The keywords `key` and `gamma` are ours, so they never reach a loss that needs its own."""
    try:
        signature = inspect.signature(fun, follow_wrapped=False)
        given = signature.bind_partial(*args, **kwargs).arguments
    except (TypeError, ValueError):
        return
    for name in ("key", "gamma"):
        own = signature.parameters.get(name)
        if own and own.default is own.empty and name not in given:
            raise TypeError(
                f"fun needs its own `{name}`, but that keyword sets the perturbations and is not "
                f"passed on. Pass fun's by position, or use functools.partial(fun, {name}=...)."
            )
