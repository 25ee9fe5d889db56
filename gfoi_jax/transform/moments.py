"""Adam's moments for some of a model's leaves, with the small leaves joined into vectors.

A state keeps a moment for each leaf, as optax's does. But XLA would compile the arithmetic again
for every leaf, so it is done on blocks.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from gfoi_jax.core import devices
from gfoi_jax.core.outliers import divide
from gfoi_jax.smoothing import rounding
from gfoi_jax.smoothing.pieces import Pieces

# With Adam's usual 0.9, the small models overshoot.
_MOMENTUM = 0.8
# Adam's usual rate for the second moment.
_MEMORY = 0.999


def pieces_of(leaves: Sequence[jax.Array]) -> Pieces:
    """A leaf stands alone if it may be sharded, or if its moments have a dtype of their own."""
    dtypes = [rounding.widened_dtype(leaf.dtype) for leaf in leaves]
    return Pieces.of(
        (leaf.shape, devices.is_on_mesh(leaf) or dtype != dtypes[0])
        for leaf, dtype in zip(leaves, dtypes, strict=True)
    )


class Moments(NamedTuple):
    """The running means of the gradients and of their squares, with an array for each block."""

    mu: list[jax.Array]
    nu: list[jax.Array]

    def cosine(self, grad: list[jax.Array]) -> jax.Array:
        """The cosine between `grad` and the momentum, in Adam's scaling. NaN if either is 0."""

        def products(new: jax.Array, mu: jax.Array, nu: jax.Array) -> jax.Array:
            weights = divide(1.0, nu + (1 - _MEMORY) * new**2)
            return jnp.stack([jnp.sum(weights * a) for a in (new * mu, new**2, mu**2)])

        each = jnp.stack([*map(products, grad, self.mu, self.nu)])
        product, new_square, old_square = each.sum(axis=0)
        # After many updates with no signal, the momentum's square underflows before the product.
        norm = jnp.sqrt(new_square * old_square)
        return jnp.where(norm > 0, jnp.clip(product / norm, -1, 1), jnp.nan).astype(float)

    def stepped(
        self, grad: list[jax.Array], count: jax.Array, eps: float
    ) -> tuple[list[jax.Array], Self]:
        """Adam's direction and the next moments, after `count` earlier steps."""
        import optax

        adam = optax.scale_by_adam(_MOMENTUM, _MEMORY, eps)
        steps, new = adam.update(grad, optax.ScaleByAdamState(count, self.mu, self.nu))
        return steps, type(self)(new.mu, new.nu)
