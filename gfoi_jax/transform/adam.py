"""`smoothed_adam`: the smoothed gradient and then Adam, with nothing to tune.

Adam works in units of each leaf's width. It is given the estimate times the width, which has no
unit, and its step is a share of the width. So the rate falls as the width does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax.core import checks, strictness
from gfoi_jax.core.pytree import PyTree, count
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.smoothing import rounding
from gfoi_jax.smoothing.widths import Widths
from gfoi_jax.transform.states import SmoothedAdamState
from gfoi_jax.transform.updater import Updater

if TYPE_CHECKING:
    import optax

# See `_rate`. These were chosen on the tasks that `benchmarks.training.untuned` marks as seen. The
# extra rate lifts the pendulum to its better optimum, and the decay lowers the regression's error.
_BASE_RATE, _EXTRA_RATE, _DECAY_STEPS = 0.2, 1.0, 100
# With Adam's usual 0.9, the small models overshoot.
_MOMENTUM = 0.8
_FULL_RATE_SAMPLES = 128


@checks.lists_options
def smoothed_adam(
    value_fn: Callable[..., Any] | None = None,
    *,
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
) -> optax.GradientTransformationExtraArgs:
    """Train on a loss with no gradient, with a width and a learning rate that set themselves.

    It takes the arguments of `smoothed_gradient` but `gamma` and `monitor`, and scales at every
    step by default. As with `optax.adam`, its updates are ready to be added to the parameters.

    `init` takes each leaf's size for its unit, so give it the parameters that you start from. Two
    of an update's candidates are not perturbed, or four with four groups or more. The width is
    kept where the best of the others only just beats those. The updates are zero until it has first
    been found, which takes a pretrained model a few updates. The state's `info` is a
    `TrainingInfo`.

    The width and the rate follow `value_fn` alone. So `add_to_updates` suits only a small penalty:
    put any larger term in `value_fn`.

    Examples:
        >>> import optax
        >>> loss = lambda x, goal: jnp.sum(jnp.abs(jnp.round(x) - goal))
        >>> opt = smoothed_adam(loss)
        >>> update = jax.jit(opt.update)
        >>> params = jnp.zeros(2)
        >>> opt_state = opt.init(params)
        >>> for _ in range(60):
        ...     updates, opt_state = update(None, opt_state, params, goal=jnp.array([20, -1]))
        ...     params = optax.apply_updates(params, updates)
        >>> jnp.round(params).tolist()
        [20.0, -1.0]
    """
    options = dict(locals())
    import optax

    updater = Updater("smoothed_adam", monitor=True, has_references=True, **options)
    adam = optax.scale_by_adam(b1=_MOMENTUM)

    @strictness.exempt
    def init(params: optax.Params) -> SmoothedAdamState:
        state, leaves = updater.init(params), updater.leaves(params)
        moments = adam.init(leaves.among_nones(list(map(rounding.widened, leaves.free))))
        return SmoothedAdamState(*state, Widths.first(leaves), moments)

    @strictness.exempt
    def update(
        updates: optax.Updates | None,
        state: SmoothedAdamState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, SmoothedAdamState]:
        leaves, stds = updater.leaves(params), state.widths.stds
        if len(stds) != len(leaves.free):
            raise ValueError(
                f"params has {len(leaves.free)} leaves to perturb, but the state is for "
                f"{len(stds)}. Call opt.init on parameters with the same arrays."
            )
        found = updater.estimate(state, leaves, [std**2 for std in stds], extra_args)
        widths, grad = state.widths.adapted(found), found.grad
        if add_to_updates and updates is not None:
            # The estimate is that of λ times the loss.
            exact = leaves.select(updates)
            grad = [
                a + (found.info.scale * b).astype(a.dtype) for a, b in zip(grad, exact, strict=True)
            ]

        # Adam starts when the width has been found. Until then its moments and its count stay 0.
        unitless = [
            own * jnp.where(widths.is_found, std, 0).astype(own.dtype)
            for own, std in zip(grad, stds, strict=True)
        ]
        steps, moments = adam.update(
            jax.tree.unflatten(jax.tree.structure(state.adam.mu), unitless), state.adam
        )
        moments = moments._replace(count=jnp.where(widths.is_found, moments.count, 0))
        rate = _rate(state.adam.count, len(found.values), count(leaves.free))
        moves = [
            _move(leaf, -(rate * std).astype(step.dtype) * step)
            for leaf, std, step in zip(
                leaves.free, widths.stds, jax.tree.leaves(steps), strict=True
            )
        ]
        state = SmoothedAdamState(*updater.advanced(state, found), widths, moments)
        return leaves.gradient(moves), state

    return optax.GradientTransformationExtraArgs(init, update)


def _rate(num_steps: jax.Array, num_samples: int, size: int) -> jax.Array:
    """Adam's step in widths, for `size` parameters.

    The less of the estimate is noise, the further it can be followed. So the rate is higher when
    there are about as many samples as parameters, and lower when there are few samples.
    """
    share = min(1.0, num_samples / _FULL_RATE_SAMPLES)
    first = _BASE_RATE + _EXTRA_RATE * num_samples / (num_samples + size)
    return first * jnp.sqrt(share / (1 + num_steps.astype(float) / _DECAY_STEPS))


def _move(leaf: jax.Array, step: jax.Array) -> jax.Array:
    """The update of a leaf. A narrow float would lose a small step, so it is rounded at random."""
    if not rounding.is_narrow(leaf.dtype):
        return step
    moved = rounding.at_random(rounding.widened(leaf) + step, leaf.dtype, step[(0,) * step.ndim])
    return (rounding.widened(moved) - rounding.widened(leaf)).astype(leaf.dtype)
