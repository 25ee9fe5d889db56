"""What a step takes and gives: `State`, `Batch` and `Info`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gfoi_jax.core.arrays import library
from gfoi_jax.core.packing import Packing
from gfoi_jax.core.pytree import Node, PyTree
from gfoi_jax.families.tilt import Scaling, Tilt
from gfoi_jax.sampling import Points, PointSet
from gfoi_jax.space.constraints import Penalty


class State(Node):
    """All that the next step needs. Its leaves are arrays.

    Attributes:
        mean: The search distribution's mean, shaped like `x0`.
        best_x: The best point evaluated so far.
        best_value: Its value, or +inf until a valid one turns up.
        count: The number of steps taken.
        best_violation: The most by which `best_x` breaks a constraint: 0 if it is feasible. Of two
            points, the one with the lesser violation is the better.
    """

    params: Any
    # If it is an empty list, `tell` keeps no best point.
    best_packed: list[jax.Array]
    packing: Packing
    best_value: jax.Array
    best_violation: jax.Array
    count: jax.Array
    # The value of `num_told`. The field keeps this name because stored states have it.
    phase: jax.Array | None
    scale: jax.Array
    penalty: Penalty

    @property
    def num_told(self) -> jax.Array | None:
        """If a step takes several batches, how many of them have been told. Otherwise None."""
        return self.phase

    @property
    def mean(self) -> PyTree:
        return self.params.mean

    @property
    def tracks_best(self) -> bool:
        """False once `best_packed` has been emptied, by a caller that keeps the best point itself.

        A family with an empty `mode` has no point to keep, but still has a best value.
        """
        return bool(self.best_packed) or not self.packing.specs

    @property
    def best_x(self) -> PyTree:
        return self.packing.unpack(self.best_packed)


class Batch(Node):
    """One step's candidates, to be given back to `tell`. Its points may change their order.

    Attributes:
        x: The N points, stacked along the first axis of every leaf.
        noise_key: The key that all N evaluations of a noisy objective share.
    """

    x: PyTree
    noise_key: Any
    count: jax.Array
    gamma: PyTree
    points: Points
    point_set: PointSet
    # From `Search.ask`, a hash of each point.
    marks: jax.Array | None = None
    # From `Search.ask`, the points as drawn, against which `tell` checks any that were changed.
    asked: PyTree = None


class Info(NamedTuple):
    """What a person wants to know about a step. All fields are scalars.

    With constraints, the values here include their penalty.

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
    def of(
        cls, tilt: Tilt, default_scaling: Scaling, gammas: PyTree, distance: jax.Array
    ) -> "Info":
        """Describe a step. A `Product` has a dispersion for each part."""
        weights, dtype = tilt.weigh(default_scaling), tilt.least.dtype
        xp, each = library(tilt.least, distance), jax.tree.leaves(gammas)
        gamma = xp.asarray(sum(each) / len(each)).astype(dtype)
        return cls(
            min_value=tilt.least,
            max_value=tilt.greatest,
            gamma=gamma,
            scale=weights.scale,
            grad_norm=distance.astype(dtype) / xp.maximum(gamma, jnp.finfo(dtype).tiny),
            ess=weights.ess,
            num_invalid=tilt.num_invalid.astype("int32"),
        )

    def merged(self) -> "Info":
        """One step's info from those of its batches, which lie along the first axis."""
        xp, least = library(self), self.min_value.min(axis=0)
        return Info._make(field[-1] for field in self)._replace(
            min_value=least,
            max_value=xp.where(self.max_value < jnp.inf, self.max_value, least).max(axis=0),
            num_invalid=self.num_invalid.sum(axis=0, dtype="int32"),
        )

    @classmethod
    def idle(cls, like: Any) -> "Info":
        """The info of a restart that sits a step out. `like` is a value of the loss."""
        zero = library(like).zeros_like(like)
        return cls(zero + jnp.inf, zero + jnp.inf, zero, zero + 1, zero, zero, zero.astype("int32"))

    @classmethod
    def zeros(cls, shape: tuple[int, ...] = ()) -> "Info":
        """An `Info` with the dtypes of a real one."""
        return cls._make(
            jnp.zeros(shape, "int32" if name == "num_invalid" else float) for name in cls._fields
        )


@functools.cache
def register_with_flax() -> None:
    """Let `flax.serialization` store a `State`, if it is installed. It knows no pytree unasked."""
    try:
        from flax import serialization
    except ImportError:
        return

    def named(state: State) -> dict[str, Any]:
        return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}

    def restored(like: State, stored: dict[str, Any]) -> State:
        names = named(like)
        if differing := sorted(names.keys() ^ stored.keys()):
            raise ValueError(f"The stored State is of another search: they differ in {differing}.")
        return jax.tree.unflatten(jax.tree.structure(like), [stored[name] for name in names])

    serialization.register_serialization_state(State, named, restored, override=True)
