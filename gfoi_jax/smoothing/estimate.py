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

from gfoi_jax.core import checks, devices, strictness
from gfoi_jax.core.pytree import PyTree, hold, release
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.smoothing.kernels import GaussianKernel, Noise, UniformKernel
from gfoi_jax.smoothing.leaves import Leaves
from gfoi_jax.smoothing.low_rank.loss import TracedLoss
from gfoi_jax.step.objective import Objective
from gfoi_jax.step.returned import as_values
from gfoi_jax.step.state import Info
from gfoi_jax.step.stepper import MAX_NUMBERS_HELD, Stepper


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
    rank: int | None = None,
) -> Callable[..., tuple[jax.Array, PyTree]]:
    """Like `jax.value_and_grad`, for the smoothed loss l_γ(θ) = −log E[exp(−fun(X))].

    X has mean θ, and variance γ in each coordinate. `fun` needs no gradient. With scaling, the
    value and the gradient are those of (λ·fun)_γ, for that call's λ. Options not listed here are
    those of `Search`.

    Args:
        fun: `fun(params, *args, **kwargs)` returns one number.
        kernel: The law of X: `"gaussian"`, or `"uniform"` on a ball. The second needs a random
            sampler and 4 samples or more, half of which go to the value and half to the gradient.
        rank: As for `smoothed_gradient`. It needs the first kernel.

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
        family=GaussianKernel(1.0),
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
    if (rank := check_rank(rank)) and kernel == "uniform":
        raise ValueError("kernel='uniform' has no low-rank form. Leave out kernel, or rank.")

    def smoothed(
        params: PyTree, *args: Any, key: int | jax.Array, gamma: ArrayLike, **kwargs: Any
    ) -> tuple[jax.Array, PyTree]:
        family = UniformKernel(gamma, (), size) if kernel == "uniform" else GaussianKernel(gamma)
        value, grad, _ = estimate(
            stepper._replace(family=family),
            rank,
            fun,
            (params, args, kwargs),
            checks.as_key(key, allow_seed=True),
        )
        return value, grad

    return smoothed


def check_rank(rank: int | None) -> int | None:
    """Check the `rank` option."""
    return None if rank is None else checks.integer("rank", rank, minimum=1)


@strictness.exempt
def estimate(
    stepper: Stepper,
    rank: int | None,
    fun: Callable[..., Any],
    inputs: tuple[PyTree, tuple[Any, ...], dict[str, Any]],
    key: jax.Array,
    mask: PyTree = True,
    **memory: jax.Array,
) -> Estimate:
    """One step with a family that is a kernel.

    Args:
        stepper: How to step.
        rank: That of the matrices' perturbations, or None for full rank.
        fun: The loss, `fun(params, *args, **kwargs)`.
        inputs: `params`, `args` and `kwargs`.
        key: The step's key.
        mask: As for `Leaves`.
        memory: The `count` and `scale` that earlier steps left.
    """
    leaves = Leaves(inputs[0], mask)
    free = leaves.free
    # Arrays go in as arguments, since `shard_map` cannot take those on a mesh from a closure.
    data = hold((leaves.fixed, *inputs[1:]), lambda leaf: isinstance(leaf, jax.Array))

    def loss(x: list[jax.Array], data: PyTree) -> jax.Array:
        fixed, args, kwargs = release(data)
        return jnp.asarray(as_values(fun(leaves.whole(x, fixed), *args, **kwargs), ()))

    # A loss that says where its arrays lie must be traced in the user's own mesh.
    traced = TracedLoss(loss, free, data) if rank or devices.is_explicit((free, data)) else None
    objective = (
        Objective(traced, args=(free, traced.data)) if traced else Objective(loss, args=(data,))
    )
    factors = traced.factors(free, rank) if traced and rank else [None] * len(free)
    noises = tuple(map(Noise, factors, map(devices.is_on_mesh, free)))
    stepper = stepper._replace(family=stepper.family._replace(noises=noises))
    like = stepper.abstract_state(free)
    if traced and traced.num_formed and stepper.chunk_size is None:
        size = MAX_NUMBERS_HELD // (stepper.variates(like).size + traced.num_formed)
        stepper = stepper._replace(chunk_size=max(2, size))

    # `fun` is a new closure each time. Outside `jit`, running it as it is beats compiling it.
    # Chunks and meshes are the exception: only a compiled step never makes the whole batch.
    is_spread = stepper.mesh is not None or devices.is_on_mesh((free, data))
    is_split = is_spread or stepper.held_size(like) < stepper.batch_size(like)
    step = jax.jit(functools.partial(_placed)) if is_split else _placed
    value, grad, info = step(stepper, free, memory, key, objective)
    if traced:
        traced.warn(leaves.names, free)
    return Estimate(value, leaves.gradient(grad), info)


def _placed(stepper: Stepper, free: list[jax.Array], *inputs: Any) -> Estimate:
    """The step, with each leaf's estimate sharded as the leaf is."""
    if stepper.mesh is None:
        specs = [jax.typeof(leaf).sharding.spec for leaf in free]
        out = Estimate._make((jax.P(), specs, jax.P()))
        found = devices.placed_by_compiler(_step, stepper, free, *inputs, out=out)
    else:
        found = devices.on_each(stepper.mesh, _step, stepper, free, *inputs)
    like = functools.partial(devices.sharded_like, always=found.info.num_invalid >= 0)
    return found._replace(grad=list(map(like, found.grad, free)))


def _step(
    stepper: Stepper, free: list[jax.Array], memory: Any, key: jax.Array, objective: Objective
) -> Estimate:
    state, info = stepper.step(stepper.init(free)._replace(**memory), key, objective)
    return Estimate(state.params.value, state.params.grad, info)
