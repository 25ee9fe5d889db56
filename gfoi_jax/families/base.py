"""The `Family` protocol: all that the step knows about a search distribution."""

import abc
import functools
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import Node, PyTree
from gfoi_jax.families.tilt import Scaling, Tilt
from gfoi_jax.sampling import Points
from gfoi_jax.space.bounds import Limits
from gfoi_jax.space.kinds import VariableTypes
from gfoi_jax.space.layout import Layout
from gfoi_jax.space.start import as_start


class Mean(NamedTuple):
    """The parameters of a family that keeps nothing but its mean."""

    mean: PyTree


class Width(NamedTuple):
    """Whether a distribution has narrowed to the floats' precision, or widened past all use."""

    is_collapsed: jax.Array | bool = False
    is_exploded: jax.Array | bool = False


class Family(Node, abc.ABC):
    """A family of search distributions. Subclass it to search a new kind of domain.

    A subclass is a frozen dataclass and a pytree, with no decorator: declare its settings as
    annotated fields. It must define `dispersion` and `sample`. The other methods' defaults make it
    an exponential dispersion model with T(x) = x, whose mean moves to Σ w_i X_i.

    What changes from step to step is `params`: any pytree of arrays with an attribute `mean`. All
    methods but `prepare` are traced, so they must be pure JAX.
    """

    @property
    def default_scaling(self) -> Scaling:
        """The scaling that `Search(scaling=None)` stands for."""
        return "always"

    @property
    def adapts(self) -> bool:
        """Whether it learns its own width, so that `minimize` can wait for it to converge."""
        return False

    @property
    def turns_points_apart(self) -> bool:
        """Whether it gains more from nearly orthogonal points than from exactly normal ones."""
        return False

    @property
    def runs_on_numpy(self) -> bool:
        """Whether its methods give NumPy arrays for NumPy arrays, with no use of JAX's."""
        return False

    @property
    def can_locate(self) -> bool:
        """Whether `locate` gives rows."""
        return inherits(type(self), Family, "statistics") or not inherits(
            type(self), Family, "locate"
        )

    def prepare(self, x0: PyTree) -> PyTree:
        """Check the user's start and return what `init` takes. It may see tracers."""
        return as_start(x0)

    def prepare_within(self, x0: PyTree, bounds: tuple[Limits, ...]) -> PyTree:
        """`prepare`, for a search with bounds."""
        raise ValueError(
            f"{type(self).__name__} takes no bounds: only the Gaussians do. Use constraints, or "
            "in a Product give bounds for the Gaussian parts alone."
        )

    def with_kinds(self, start: PyTree, types: VariableTypes) -> PyTree:
        """A prepared start, for a search with `integrality` or `log_scale`."""
        raise ValueError(
            f"{type(self).__name__} takes no integrality or log_scale: only the Gaussians do. In "
            "a Product, set them for the Gaussian parts alone."
        )

    def init(self, start: PyTree) -> Any:
        """The first `params`."""
        return Mean(start)

    def variates(self, params: Any) -> jax.ShapeDtypeStruct:
        """The vector of random numbers that one candidate takes: by default, one an entry."""
        layout = Layout.of(params.mean)
        return jax.ShapeDtypeStruct((sum(layout.sizes),), layout.dtype)

    def variate_blocks(self, params: Any) -> tuple[tuple[int, ...], ...] | None:
        """The shapes of the arrays that make up that vector, if it should never be formed."""
        return None

    def default_num_samples(self, params: Any) -> int:
        """The number of candidates that `Search(num_samples=None)` stands for."""
        return 128

    def outcomes(self, params: Any) -> list[jax.Array | None]:
        """For exact quadrature: each variate's probabilities if it is discrete, or else None."""
        return [None] * self.variates(params).size

    @abc.abstractmethod
    def dispersion(self, params: Any, count: jax.Array) -> jax.Array:
        """γ, after `count` steps."""

    @abc.abstractmethod
    def sample(self, params: Any, gamma: jax.Array, points: Points) -> PyTree:
        """One candidate from each row of `points`, stacked."""

    def locate(self, params: Any, gamma: jax.Array, x: PyTree) -> jax.Array | None:
        """The standard normal rows that would have drawn a stack of points, or None if unknown.

        With these rows, a step can learn from points that the distribution did not draw. If
        `statistics` reads only `x`, any rows will do.
        """
        if not self.can_locate:
            return None
        variates, count = self.variates(params), len(jax.tree.leaves(x)[0])
        return library(params, x).zeros((count, *variates.shape), variates.dtype)

    def weigh(self, params: Any, tilt: Tilt) -> PyTree:
        """The weights that `statistics` gets: arrays with one entry for each candidate."""
        return tilt.weigh(self.default_scaling).weights

    def statistics(self, params: Any, points: Points, x: PyTree, weights: PyTree) -> PyTree:
        """Weighted sums over some of the candidates. The step adds them up over all of them."""

        def total(leaf: jax.Array, mean: jax.Array) -> jax.Array:
            dtype = jnp.promote_types(mean.dtype, jnp.float32)
            # Sums about the mean lose no digits, and are 0 when no candidate has any weight.
            offsets = leaf.astype(dtype) - mean
            return jnp.tensordot(weights.astype(dtype), offsets, 1, precision="highest")

        return jax.tree.map(total, x, params.mean)

    def project(self, params: Any, gamma: jax.Array, statistics: PyTree, tilt: Tilt) -> Any:
        """The member of the family that is nearest to the tilted distribution."""
        mean = jax.tree.map(lambda a, b: (a + b).astype(a.dtype), params.mean, statistics)
        return params._replace(mean=mean)

    def distance(self, old: Any, new: Any) -> jax.Array:
        """The length of the mean's move."""
        layout = Layout.of(old.mean)
        return jnp.linalg.norm(layout.ravel(new.mean) - layout.ravel(old.mean))

    def mode(self, params: Any) -> PyTree:
        """The point of the domain that stands for the distribution.

        If it is empty, the state keeps no best point.
        """
        return params.mean

    def relaunched(self, params: Any, last: Any, rng: np.random.Generator | None) -> Any:
        """A later round's first params, from `init`'s and those with which the last round ended.

        It works in NumPy. There is a generator if the start is the same as before, so that it may
        be worth leaving.
        """
        return params

    def width(self, params: Any) -> Width:
        """What the stopping rules ask of a family that adapts."""
        return Width()

    def num_neighbours(self, params: Any) -> int:
        """The discrete moves that it goes on trying, however long it has searched.

        With any, a search's values never come to agree, so it needs other rules to stop.
        """
        return 0

    def stays(self, params: Any, x: PyTree) -> jax.Array:
        """For each of a stack of candidates, whether it has made none of those moves."""
        return library(x).ones(len(jax.tree.leaves(x)[0]), bool)


@functools.lru_cache(maxsize=256)
def inherits(cls: type, base: type, *names: str) -> bool:
    """Whether a class has these methods of `base` unchanged, or with no names, all its methods."""
    members = {name: inspect.getattr_static(base, name) for name in names or dir(base)}
    return all(
        inspect.getattr_static(cls, name) is member
        for name, member in members.items()
        if not name.startswith("__")
        and (inspect.isfunction(member) or isinstance(member, property))
    )
