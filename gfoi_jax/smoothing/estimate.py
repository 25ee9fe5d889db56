"""The smoothed loss l_γ(θ) = −log E[exp(−l(X))] and its gradient, for X near θ with variance γ.

l_γ is differentiable even where l jumps, and tends to l as γ falls. With Gaussian X, its gradient
is (θ − Σ w_i X_i)/γ: the move that a step of `Search` would make, over −γ. So an estimate is one
step of `Search`, with a family that reports its move and does not make it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from gfoi_jax.core import checks, devices
from gfoi_jax.core.pytree import PyTree, hold
from gfoi_jax.families.kernels import GaussianKernel, UniformKernel
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.space.bounds import Start
from gfoi_jax.step.objective import Objective
from gfoi_jax.step.state import Info
from gfoi_jax.step.stepper import Stepper


class Estimate(NamedTuple):
    value: jax.Array
    grad: PyTree
    info: Info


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
) -> Callable[..., tuple[jax.Array, PyTree]]:
    """Like `jax.value_and_grad`, for the smoothed loss l_γ(θ) = −log E[exp(−fun(X))].

    X has mean θ, and variance γ in each coordinate. `fun` needs no gradient. With scaling, the
    value and the gradient are those of (λ·fun)_γ, for that call's λ. Options not listed here are
    those of `Search`.

    Args:
        fun: `fun(params, *args, **kwargs)` returns one number.
        kernel: The law of X: `"gaussian"`, or `"uniform"` on a ball. The second needs a random
            sampler and 4 samples or more, half of which go to the value and half to the gradient.

    Returns:
        A function `f(params, *args, key, gamma, **kwargs)` that estimates l_γ and ∇l_γ. If no
        candidate has a valid value, they are +inf and zero.

    Examples:
        >>> f = value_and_smoothed_grad(lambda x: 2.0 * x, num_samples=1024)
        >>> value, grad = f(1.0, key=0, gamma=0.01)
        >>> round(float(value), 2), round(float(grad), 1)
        (1.98, 2.0)
    """
    checks.one_of("kernel", kernel, ("gaussian", "uniform"))
    stepper = Stepper(
        family=GaussianKernel(),
        num_samples=num_samples,
        sampler=sampler,
        antithetic=antithetic,
        scaling=scaling,
        chunk_size=chunk_size,
        mesh=mesh,
    ).checked()
    size = stepper.num_samples or 128
    if kernel == "uniform" and (sampler == "quadrature" or size < 4):
        raise ValueError("kernel='uniform' needs sampler='sobol' or 'mc', and 4 samples or more.")

    def smoothed(
        params: PyTree, *args: Any, key: int | jax.Array, gamma: ArrayLike, **kwargs: Any
    ) -> tuple[jax.Array, PyTree]:
        family = UniformKernel(gamma, size) if kernel == "uniform" else GaussianKernel(gamma)
        value, grad, _ = estimate(
            stepper._replace(family=family),
            fun,
            (params, args, kwargs),
            checks.as_key(key, allow_seed=True),
        )
        return value, grad

    return smoothed


def estimate(
    stepper: Stepper,
    fun: Callable[..., Any],
    inputs: tuple[PyTree, tuple[Any, ...], dict[str, Any]],
    key: jax.Array,
    mask: PyTree = True,
    **memory: jax.Array,
) -> Estimate:
    """One step with a family that is a kernel.

    Args:
        stepper: How to step.
        fun: The loss, `fun(params, *args, **kwargs)`.
        inputs: `params`, `args` and `kwargs`. Leaves of `params` that are not floats stay fixed,
            and get a zero gradient.
        key: The step's key.
        mask: A pytree prefix of `params`, which is False at more leaves to keep fixed.
        memory: The `count` and `scale` that earlier steps left.
    """
    params, args, kwargs = inputs
    leaves, structure = jax.tree.flatten(params)
    flags = jax.tree.leaves(jax.tree.broadcast(mask, params))
    if checks.is_traced(flags) or any(jnp.ndim(flag) for flag in flags):
        raise TypeError("mask must hold one Python bool for each leaf or subtree of params.")
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("params has a complex leaf: split it into real and imaginary parts.")
    free = {
        index: jnp.asarray(leaf)
        for index, (leaf, flag) in enumerate(zip(leaves, flags, strict=True))
        if flag and jnp.issubdtype(jnp.result_type(leaf), jnp.floating) and jnp.size(leaf)
    }
    if not free:
        raise ValueError("params has nothing to perturb: it needs a float leaf that mask keeps.")

    fixed = {index: leaf for index, leaf in enumerate(leaves) if index not in free}

    def whole(part: dict[int, jax.Array], rest: dict[int, Any]) -> PyTree:
        return jax.tree.unflatten(structure, (leaf for _, leaf in sorted((part | rest).items())))

    # Arrays go in as arguments, since `shard_map` cannot take those on a mesh from a closure.
    objective = Objective(
        lambda part, rest, args, kwargs: fun(whole(part, rest), *args, **kwargs),
        args=hold((fixed, args, kwargs), lambda leaf: isinstance(leaf, jax.Array)),
    )
    state = stepper.init(Start(free))._replace(**memory)
    # `fun` is a new closure each time. Outside `jit`, running it as it is beats compiling it.
    # Chunks and meshes are the exception: only a compiled step never makes the whole batch.
    is_split = stepper.mesh is not None or stepper.held_size(state) < stepper.batch_size(state)
    step = functools.partial(devices.on_each, stepper.mesh, Stepper.step, stepper)
    state, info = (jax.jit(step) if is_split else step)(state, key, objective)
    grad = whole(state.params.grad, jax.tree.map(jnp.zeros_like, fixed))
    return Estimate(state.params.value, grad, info)
