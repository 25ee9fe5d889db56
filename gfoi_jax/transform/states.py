"""The transformations' states, and what they tell a person who watches a run.

Flax and Orbax restore a stored state into a fresh one, field by field, so a state that has been
released can never gain a field. That is why `smoothed_gradient` has two.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.smoothing.estimate import Estimate
from gfoi_jax.step.state import Info


class TrainingInfo(NamedTuple):
    """What happened in the last update. All fields are scalars.

    Attributes:
        mean_value: The mean loss of the valid candidates, in the loss's own units. It is +inf if
            there was none. Perturbations cost something, so it lies above the parameters' own loss.
        min_value: The least valid loss.
        max_value: The greatest valid loss.
        width: The standard deviation of the perturbations: √gamma.
        agreement: The cosine between the estimates from two halves of the sample, averaged over
            all ways to halve it. For a linear loss of d parameters it is about N/(N + 4d).
        gamma: The variance of the perturbations, averaged over the leaves.
        loss_scale: λ, which can also be read as `scale`. No field has that name, so that
            `optax.tree.get(state, "scale")` finds that of `reduce_on_plateau`.
        grad_norm: As in `Info`.
        ess: As in `Info`.
        num_invalid: As in `Info`.
    """

    mean_value: jax.Array
    min_value: jax.Array
    max_value: jax.Array
    width: jax.Array
    agreement: jax.Array
    gamma: jax.Array
    loss_scale: jax.Array
    grad_norm: jax.Array
    ess: jax.Array
    num_invalid: jax.Array

    @property
    def scale(self) -> jax.Array:
        return self.loss_scale

    @classmethod
    def first(cls) -> Self:
        """Before any update."""
        info = first_info()
        return cls._from(info, jnp.zeros_like(info.gamma), jnp.zeros_like(info.gamma))

    @classmethod
    def of(cls, found: Estimate) -> Self:
        mean = found.groups.mean(found.values)
        return cls._from(info_of(found), mean, found.agreement.astype(mean.dtype))

    @classmethod
    def _from(cls, info: Info, mean_value: jax.Array, agreement: jax.Array) -> Self:
        fields = info._asdict()
        fields |= {"loss_scale": fields.pop("scale"), "width": jnp.sqrt(info.gamma)}
        return cls(mean_value=mean_value, agreement=agreement, **fields)


def first_info() -> Info:
    return Info.zeros()._replace(scale=jnp.ones((), float))


def info_of(found: Estimate) -> Info:
    """The step's `Info`, with the candidates' own losses in place of what the tilt saw."""
    values = found.values[: found.groups.num_perturbed]
    is_valid = values < jnp.inf
    least = jnp.min(values, where=is_valid, initial=jnp.inf)
    return found.info._replace(
        min_value=least,
        max_value=jnp.maximum(jnp.max(values, where=is_valid, initial=-jnp.inf), least),
        num_invalid=jnp.sum(~is_valid, dtype="int32"),
    )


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


class MonitoredState(NamedTuple):
    """The state of `smoothed_gradient` with `monitor` or `aux_like`.

    Attributes:
        count: The number of updates so far.
        key: The key's raw words.
        info: What happened in the last update.
        aux: The merged `aux` of the last update that had a valid candidate, or None.
    """

    count: jax.Array  # type: ignore[assignment]
    key: jax.Array
    info: TrainingInfo
    aux: PyTree


class SmoothedAdamState(NamedTuple):
    """The state of `smoothed_adam`. Its first four fields are those of `MonitoredState`.

    Attributes:
        widths: The next update's widths.
        adam: The state of `optax.scale_by_adam`, which has None at the leaves that do not move.
    """

    count: jax.Array  # type: ignore[assignment]
    key: jax.Array
    info: TrainingInfo
    aux: PyTree
    widths: Any
    adam: Any
