"""The AUC risk: split the scores by class, and choose the kernel that counts fastest."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gfoi_jax.auc import kernels
from gfoi_jax.core import checks


def risk(scores: ArrayLike, labels: ArrayLike) -> jax.Array:
    """The share of ordered pairs of examples that the scores put the wrong way round.

    With P positives and Q negatives among n, this U-statistic is 2·P·Q·(1 − AUC) / (n·(n − 1)). A
    tie counts half, as in scikit-learn's `roc_auc_score`. A NaN score makes the risk NaN.

    Args:
        scores: Shaped `(..., n)`. Leading axes are a batch.
        labels: n labels with two distinct values, of which the greater is the positive class.
            Traced labels cannot be checked: the risk is NaN unless they have two values. Labels
            that are known when tracing allow faster kernels.

    Examples:
        >>> float(risk(jnp.array([0.1, 0.4, 0.3, 0.8]), [0, 0, 1, 1]) * 12)
        2.0
    """
    scores = jnp.asarray(scores)
    if jnp.iscomplexobj(scores):
        raise TypeError(f"scores are {scores.dtype}, but must be real.")
    is_positive, is_valid = classes(labels)
    if scores.shape[-1:] != is_positive.shape:
        raise ValueError(
            f"scores has shape {scores.shape}, but its last axis must match the "
            f"{len(is_positive)} labels."
        )
    if checks.is_traced(is_positive):
        return jnp.where(is_valid, _mixed_risk(scores, is_positive), jnp.nan)
    positives, negatives = np.flatnonzero(is_positive), np.flatnonzero(~is_positive)
    if kernels.prefers_pairs(len(positives), len(negatives)):
        return _gathered_risk(scores, positives, negatives)
    return _mixed_risk(scores, is_positive)


def classes(labels: Any) -> tuple[Any, Any]:
    """Which labels are positive, and whether there are two classes: true, unless traced."""
    labels = jnp.asarray(labels) if checks.is_traced(labels) else np.asarray(labels)
    if labels.ndim != 1:
        raise ValueError(f"labels has shape {labels.shape}, but must be a vector.")
    if checks.is_traced(labels):
        is_positive, is_negative = labels == labels.max(), labels == labels.min()
        return is_positive, jnp.all(is_positive ^ is_negative)
    found = np.unique(labels)
    if len(found) != 2 or np.any(found != found):
        raise ValueError(
            f"labels must have exactly two distinct values and no NaN, but has {len(found)}: "
            f"{np.array2string(found, threshold=6)}."
        )
    return labels == found[1], True


@jax.jit
@functools.partial(jnp.vectorize, signature="(p),(q)->()")
def split_risk(positive: jax.Array, negative: jax.Array) -> jax.Array:
    """The risk, from the scores of the two classes."""
    size = len(positive) + len(negative)

    def by_sorting(positive: jax.Array, negative: jax.Array) -> jax.Array:
        return _mixed_risk(jnp.concatenate([positive, negative]), np.arange(size) < len(positive))

    def by_pairs(positive: jax.Array, negative: jax.Array) -> jax.Array:
        return _share(kernels.by_pairs(positive, negative), size)

    is_float = jnp.issubdtype(positive.dtype, jnp.floating)
    if is_float and kernels.prefers_pairs(len(positive), len(negative)):
        return jax.lax.platform_dependent(positive, negative, cpu=by_pairs, default=by_sorting)
    return by_sorting(positive, negative)


@jax.jit
def _gathered_risk(scores: jax.Array, positives: jax.Array, negatives: jax.Array) -> jax.Array:
    def take(indices: jax.Array) -> jax.Array:
        # An index for every entry: a gather of whole columns would transpose the batch twice.
        rows = jnp.arange(0, scores.size, scores.shape[-1]).reshape(*scores.shape[:-1], 1)
        return (
            scores.ravel()
            .at[rows + indices]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    return split_risk(take(positives), take(negatives))


@jax.jit
@functools.partial(jnp.vectorize, signature="(n),(n)->()")
def _mixed_risk(scores: jax.Array, is_positive: jax.Array) -> jax.Array:
    return _share(kernels.by_one_sort(scores, is_positive), len(scores))


def _share(count: jax.Array, size: int) -> jax.Array:
    # A product, so that every kernel and batch size rounds the same count to the same risk.
    return count * (1 / (size * (size - 1)))
