"""What a step takes and gives: `State`, `Batch` and `Info`."""

from typing import Any, NamedTuple

import jax

from gfoi_jax.pytree import Node, PyTree
from gfoi_jax.sampling import Points, PointSet


class State(Node):
    """All that the next step needs. Its leaves are arrays.

    Attributes:
        mean: The search distribution's mean, shaped like `x0`.
        best_x: The best point evaluated so far.
        best_value: Its value, or +inf until a valid one turns up.
        count: The number of steps taken.
        scale: The last step's λ.
        params: The family's parameters, whose layout is the family's own business.
    """

    params: Any
    best_x: PyTree
    best_value: jax.Array
    count: jax.Array
    scale: jax.Array

    @property
    def mean(self) -> PyTree:
        return self.params.mean


class Batch(Node):
    """One step's candidates. Give it back to `tell` as it came.

    Attributes:
        x: The N points, stacked along the first axis of every leaf.
        noise_key: The key that all N evaluations of a noisy objective share.
    """

    x: PyTree
    noise_key: jax.Array
    count: jax.Array
    gamma: jax.Array
    points: Points
    point_set: PointSet


class Info(NamedTuple):
    """What a person wants to know about a step. All fields are scalars.

    Attributes:
        min_value: The least valid value, or +inf if there was none.
        max_value: The greatest valid value, or +inf if there was none.
        gamma: The dispersion. Without a schedule, the mean variance of a coordinate.
        scale: λ, or 1 with ranks.
        grad_norm: The length of the mean's move, over `gamma`.
        ess: The effective sample size of the weights, 1/Σw².
        num_invalid: The number of values that were NaN or +inf.
    """

    min_value: jax.Array
    max_value: jax.Array
    gamma: jax.Array
    scale: jax.Array
    grad_norm: jax.Array
    ess: jax.Array
    num_invalid: jax.Array

    @classmethod
    def zeros(cls, shape: tuple[int, ...] = ()) -> "Info":
        """An `Info` with the dtypes of a real one."""
        return cls._make(
            jax.numpy.zeros(shape, "int32" if name == "num_invalid" else float)
            for name in cls._fields
        )
