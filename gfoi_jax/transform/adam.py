"""`smoothed_adam`: the smoothed gradient and then Adam, with nothing to tune."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax.core import checks, strictness
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.smoothing import rounding
from gfoi_jax.smoothing.leaves import Leaves
from gfoi_jax.smoothing.widths import Widths, units_of
from gfoi_jax.transform.states import SmoothedAdamState
from gfoi_jax.transform.steps import exact_gradients, exact_step, smoothed_step
from gfoi_jax.transform.updater import Updater

if TYPE_CHECKING:
    import optax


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
    kept where the best of the others only just beats those, and it falls, with the steps, once
    successive estimates average to zero. The perturbed leaves stay still until a width has first
    been found, which takes a pretrained model a few updates. The state's `info` is a
    `TrainingInfo`.

    With `add_to_updates`, pass an exact gradient as the updates. The leaves where `mask` is False
    then follow it, unperturbed. At the other leaves it is added to the estimate, which suits only a
    small penalty: put any larger term in `value_fn`.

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

    def split(params: optax.Params) -> list[Leaves]:
        """The leaves that are perturbed, and then any that follow their exact gradients."""
        leaves = updater.leaves(params)
        masked = leaves.masked if add_to_updates else None
        return [leaves, masked] if masked and masked.free else [leaves]

    @strictness.exempt
    def init(params: optax.Params) -> SmoothedAdamState:
        state, parts = updater.init(params), split(params)
        widths = Widths.first(jnp.concatenate([units_of(part) for part in parts]))
        leaves = _merged(parts, [[*map(rounding.widened, part.free)] for part in parts])
        return SmoothedAdamState(*state, widths, optax.scale_by_adam().init(leaves))

    @strictness.exempt
    def update(
        updates: optax.Updates | None,
        state: SmoothedAdamState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, SmoothedAdamState]:
        parts = split(params)
        leaves, given = parts[0], updates if add_to_updates else None
        if len(parts) > 1:
            state = _with_masked(state, leaves, parts[1], given)
        if (size := sum(len(part.free) for part in parts)) != len(state.widths.units):
            raise ValueError(
                f"params has {size} leaves to train, but the state is for "
                f"{len(state.widths.units)}. Call opt.init on parameters with the same arrays."
            )
        stds = state.widths.factor * state.widths.units[: len(leaves.free)]
        found = updater.estimate(state, leaves, stds**2, extra_args)
        step, widths = smoothed_step(state, leaves, found, given)
        steps = [step, *(exact_step(state, masked, given) for masked in parts[1:])]
        moves, mu, nu = zip(*steps, strict=True)
        # Adam starts when the width has been found. Until then its moments and its count stay 0.
        num_steps = jnp.where(widths.is_found, optax.safe_increment(state.adam.count), 0)
        adam = optax.ScaleByAdamState(num_steps, _merged(parts, mu), _merged(parts, nu))
        state = SmoothedAdamState(*updater.advanced(state, found), widths, adam)
        return leaves.gradient(step.moves, _by_place(parts[1:], moves[1:])), state

    return optax.GradientTransformationExtraArgs(init, update)


def _merged(parts: Sequence[Leaves], each: Sequence[list[jax.Array]]) -> PyTree:
    """A tree like the parameters, with these arrays at each part's leaves, and otherwise None."""
    return parts[0].whole(each[0], dict.fromkeys(parts[0].fixed) | _by_place(parts[1:], each[1:]))


def _by_place(parts: Sequence[Leaves], each: Sequence[list[jax.Array]]) -> dict[int, jax.Array]:
    pairs = zip(parts, each, strict=True)
    return {n: a for part, arrays in pairs for n, a in zip(part.places, arrays, strict=True)}


def _with_masked(
    state: SmoothedAdamState, leaves: Leaves, masked: Leaves, given: optax.Updates | None
) -> SmoothedAdamState:
    """A state that 86c17bb stored holds nothing for the masked leaves. They start from now."""
    if len(state.widths.units) != len(leaves.free):
        return state
    grad = exact_gradients(masked, given)
    mu = _merged([leaves, masked], [leaves.select(state.adam.mu), grad])
    nu = _merged([leaves, masked], [leaves.select(state.adam.nu), [a**2 for a in grad]])
    widths = state.widths._replace(units=jnp.append(state.widths.units, units_of(masked)))
    return state._replace(widths=widths, adam=state.adam._replace(mu=mu, nu=nu))
