"""The risk of a linear score, as a function of a point that stands for its unit weights."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gfoi_jax.auc.statistic import classes, risk, split_risk
from gfoi_jax.core import checks


def to_sphere(x: ArrayLike) -> jax.Array:
    """The inverse stereographic projection, (2x, |x|² − 1) / (|x|² + 1), along the last axis.

    It takes R^(p−1) to the unit sphere in R^p, and 0 to (0, ..., 0, −1).

    Examples:
        >>> to_sphere(jnp.array([1.0, 0.0])).tolist()
        [1.0, 0.0, 0.0]
    """
    x = jnp.atleast_1d(jnp.asarray(x))
    x = x.astype(jnp.result_type(x, 1.0))
    # In this form a norm that overflows gives the pole, and not inf/inf.
    factor = 2 / (1 + jnp.sum(x * x, axis=-1, keepdims=True))
    return jnp.concatenate([factor * x, 1 - factor], axis=-1)


def objective(features: ArrayLike, labels: ArrayLike) -> Callable[[ArrayLike], jax.Array]:
    """The paper's objective: `x ↦ risk(features @ to_sphere(x), labels)`.

    The function is a pytree with the data as its leaves, so other data with the same shape and
    class counts compile nothing.

    Args:
        features: Shaped `(n, p)`, best standardised. The function's `x` has p − 1 entries.
        labels: As for `risk`.

    Examples:
        >>> features = [[0.0, 1.0], [1.0, 0.0], [2.0, 1.0]]
        >>> float(objective(features, [0, 1, 1])(jnp.array([1.0])))
        0.0
    """
    is_positive, _ = classes(labels)
    table = (
        jnp.asarray(features, float) if checks.is_traced(features) else np.asarray(features, float)
    )
    if table.ndim != 2 or len(table) != len(is_positive):
        raise ValueError(
            f"features has shape {table.shape}, but must be a matrix with a row for each of the "
            f"{len(is_positive)} labels."
        )
    if not checks.is_traced(table) and not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise ValueError(f"features[{row}, {column}] is {table[row, column]}, but must be finite.")
    if checks.is_traced(is_positive):
        return jax.tree_util.Partial(_with_labels, jnp.asarray(table.T), jnp.asarray(labels))
    columns = (jnp.asarray(table[rows].T) for rows in (is_positive, ~is_positive))
    return jax.tree_util.Partial(_by_class, *columns)


def _by_class(positives: jax.Array, negatives: jax.Array, x: ArrayLike) -> jax.Array:
    return split_risk(_scores(positives, x), _scores(negatives, x))


def _with_labels(columns: jax.Array, labels: jax.Array, x: ArrayLike) -> jax.Array:
    return risk(_scores(columns, x), labels)


def _scores(columns: jax.Array, x: ArrayLike) -> jax.Array:
    weights = to_sphere(x)
    if weights.shape[-1] != len(columns):
        raise ValueError(
            f"x has {weights.shape[-1] - 1} entries, but {len(columns)} features need "
            f"{len(columns) - 1}: the weights lie on a sphere."
        )
    return jnp.matmul(weights, columns, precision="highest")
