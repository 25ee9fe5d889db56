"""Undo a change in the order of a batch's points between `ask` and `tell`.

The update pairs each value with the random numbers behind its row. So a batch remembers a hash of
each point, by which a point that has moved finds its row again. A point that was repaired has a new
hash, and stays where it is, unless `repairs.py` finds that it cannot belong there.
"""

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core import checks, hashing
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.step import repairs
from gfoi_jax.step.state import Batch


@jax.jit
def marks(x: PyTree) -> jax.Array:
    """A hash of each point's values, whatever dtype holds them."""
    rows = [leaf.reshape(len(leaf), -1).astype(jnp.float32) for leaf in jax.tree.leaves(x)]
    # The second part tells apart points in float64 that are the same in float32.
    rests = [
        (leaf.reshape(row.shape) - row).astype(jnp.float32)
        for leaf, row in zip(jax.tree.leaves(x), rows, strict=True)
    ]
    words = jax.lax.bitcast_convert_type(jnp.concatenate(rows + rests, axis=1), jnp.uint32)
    words += jax.lax.iota(jnp.uint32, words.shape[1]) * np.uint32(0x9E3779B1)
    return hashing.mixed(words).sum(axis=1, dtype=jnp.uint32)


def as_asked(batch: Batch, values: jax.Array) -> tuple[Batch, jax.Array]:
    """The batch and its values, with the rows in the order in which they were drawn."""
    if batch.marks is None:
        return batch, values
    told, drawn = marks(batch.x), batch.asked
    if not checks.is_traced((told, batch.marks, batch.count)):
        asked, now = np.asarray(batch.marks), np.asarray(told)
        if asked.shape != now.shape:
            raise _misplaced()
        if (is_home := asked == now).all():
            return batch, values
        if drawn is not None and not np.array_equal(np.sort(asked), np.sort(now)):
            # A repair does not turn a real point into exactly another one.
            is_real = any(jnp.issubdtype(a.dtype, jnp.floating) for a in jax.tree.leaves(drawn))
            has_moved = is_real and np.isin(now[~is_home], asked[~is_home]).any()
            if has_moved or repairs.are_misplaced(drawn, batch.x, int(batch.count) == 0):
                raise _misplaced()
    x, values = _restored(batch.marks, told, (batch.x, values))
    return batch._replace(x=x), values


def _misplaced() -> ValueError:
    return ValueError(
        "batch.x was both reordered and changed, or holds points that were never asked for, so its "
        "values cannot be matched to the points that were drawn. Keep the order in which ask gave "
        "the points, or use gfoi.Minimizer, whose tell takes trials in any order and whose add "
        "takes any point. If each row is a repair of the point that was drawn there, skip this "
        "check with dataclasses.replace(batch, x=x, asked=None)."
    )


@jax.jit
def _restored(asked: jax.Array, told: jax.Array, rows: PyTree) -> PyTree:
    def moved_back() -> PyTree:
        home, now = jnp.argsort(asked), jnp.argsort(told)
        order = jnp.where(jnp.all(asked[home] == told[now]), now, home)[jnp.argsort(home)]
        return jax.tree.map(lambda leaf: leaf[order], rows)

    return jax.lax.cond(jnp.all(asked == told), lambda: rows, moved_back)
