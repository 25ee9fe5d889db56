"""The one step. `Search`, the optax transformations and `minimize` all run this code.

It holds no objective, so all objectives share the traces of `ask` and `tell`, and one that has to
be called in Python can use them too.

On the host the same source runs in NumPy, if the family can, and then nothing is compiled. With
any other family each call is compiled, and its results are fetched.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from gfoi_jax.core import checks, devices, programs
from gfoi_jax.core.arrays import Flag, library
from gfoi_jax.core.packing import Packing
from gfoi_jax.core.pytree import Node, PyTree, Static, count, select, static
from gfoi_jax.families import proximal
from gfoi_jax.families.base import Family
from gfoi_jax.families.tilt import Scaling, Tilt, check_scaling
from gfoi_jax.sampling import SAMPLERS, PaddedSizes, Points, PointSet, Request, Stored, draw, keys
from gfoi_jax.space.constraints import Columns, Lagrangian, Penalty, outranks
from gfoi_jax.step.objective import Evaluate
from gfoi_jax.step.state import Batch, Info, State
from gfoi_jax.step.sweep import Chunk, Combine, Sweep, Visit, chunk_sizes
from gfoi_jax.trials.evaluation import Evaluations

MAX_SAMPLES = 2**24
# The value of `noisy` for an objective that draws its own random numbers, and takes no key.
INDEPENDENT = "independent"
# Folded into a step's key to give its noise key. The samplers' counters never get this far.
NOISE_STREAM = 2**32 - 1
# With more variates, exact normals in float64 would be half of an adaptive step's time.
_MAX_LONG_WORDS = 128
# The fields that are not options of `Search`.
_INTERNAL = ("padded", "has_short_words", "on_host", "min_noisy_samples")


def _placed(method: checks.Function) -> checks.Function:
    """Compile a method of `Stepper`, or on the host, make it take and give NumPy arrays."""
    jitted = jax.jit(method)

    @functools.wraps(method)
    def run(stepper: "Stepper", *args: Any) -> Any:
        if not stepper.on_host:
            return jitted(stepper, *args)
        if stepper.runs_on_numpy and not any(isinstance(arg, jax.Array) for arg in args):
            return method(stepper, *args)
        if checks.is_traced((stepper, args)):
            return jitted(stepper, *args)
        work = sum(map(np.size, jax.tree.leaves(args)))
        if isinstance(state := args[0], State):
            work += stepper.batch_size(state) * stepper.variates(state).size
        results = programs.run(method, stepper, *args, work=work)
        return jax.tree.map(lambda a: a if keys.is_typed(a) else np.asarray(a), results)

    return cast(checks.Function, run)


class Stepper(Node):
    """The options of `Search` that say how to step.

    Attributes:
        padded: Sets N at run time, in place of `num_samples`. See `with_padding`.
        has_short_words: Whether float64 points come from the random words of float32, so that a
            search takes the same path in both, to rounding.
        on_host: Whether states, batches and infos are NumPy's. A batch is then always whole, with
            no chunks, mesh or padding. The caller sets `jax.enable_x64` and
            `np.errstate(all="ignore")`.
        min_noisy_samples: A family's own choice of N is raised to this for a noisy objective, so
            that a step averages over more.
    """

    family: Family
    num_samples: int | None = static(default=None)
    sampler: str = static(default="sobol")
    antithetic: bool = static(default=True)
    scaling: Scaling | None = static(default=None)
    projection: str = static(default="moment")
    noisy: bool | str = static(default=False)
    vectorized: bool = static(default=False)
    chunk_size: int | None = static(default=None)
    mesh: Mesh | None = static(default=None)
    padded: PaddedSizes | None = None
    has_short_words: bool = static(default=False)
    on_host: bool = static(default=False)
    min_noisy_samples: int = static(default=32)

    def checked(self) -> Self:
        """The same options, tidied, or an error that names the bad one."""
        family, scaling = self.family, check_scaling(self.scaling)
        if not isinstance(family, Family):
            raise TypeError(
                f"family={family!r} is not allowed: it must be an instance of a Family, such as "
                "gfoi.Gaussian()."
            )
        checks.one_of("sampler", self.sampler, SAMPLERS)
        checks.one_of("projection", self.projection, ("moment", "proximal"))
        devices.check_mesh(self.mesh)
        checks.one_of("noisy", self.noisy, (True, False, INDEPENDENT))
        for name in ("antithetic", "vectorized"):
            checks.one_of(name, getattr(self, name), (True, False))
        sizes = {
            name: checks.integer(name, size, minimum, MAX_SAMPLES)
            for name, minimum in (("num_samples", 2), ("chunk_size", 1))
            if (size := getattr(self, name)) is not None
        }
        if self.sampler == "quadrature" and (scaling == "rank" or family.adapts):
            raise ValueError(
                "sampler='quadrature' integrates exp(−λ·l), so it takes neither scaling='rank' nor "
                "an AdaptiveGaussian. Pass family=gfoi.Gaussian(), or use sampler='sobol'."
            )
        if self.projection == "proximal":
            proximal.check(family, scaling)
        return self._replace(scaling=scaling, **sizes)

    @property
    def options(self) -> dict[str, Any]:
        """The fields that are options of `Search`, by name."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name not in _INTERNAL}

    def with_padding(self, padded: PaddedSizes) -> Self:
        """The same step, for a size that is chosen at run time. It needs mirrored points, no mesh,
        and room to hold the least of the sizes."""
        assert not self.on_host
        return self._replace(num_samples=padded.capacity, padded=padded)

    @property
    def shares_keys(self) -> bool:
        """Whether the objective takes a key, which all the points of a batch share."""
        return self.noisy is True

    @property
    def batches_per_step(self) -> int:
        return proximal.NUM_BATCHES if self.projection == "proximal" else 1

    @property
    def runs_on_numpy(self) -> bool:
        """Whether a step on the host compiles nothing, given a NumPy key."""
        return self.family.runs_on_numpy and self.sampler != "quadrature"

    @property
    def takes_any_points(self) -> bool:
        """Whether `batch_of` gives a batch."""
        return self.sampler != "quadrature" and self._family.can_locate

    def init(self, start: PyTree, columns: Columns | None = None) -> State:
        """The first state, from what the family's `prepare` returned."""
        return self._init(start, Static(columns))

    @_placed
    def _init(self, start: PyTree, held_columns: Static) -> State:
        family, columns = self._family, held_columns.value
        params = family.init(start)
        xp = library(params) if self.on_host and self.runs_on_numpy else jnp
        # Explicit dtypes: a weakly typed leaf would make the second step trace again.
        dtype, zero = jax.dtypes.canonicalize_dtype(float), xp.zeros((), np.int32)
        inf, penalty = xp.array(np.inf, dtype), Penalty()
        if columns is not None:
            penalty = Lagrangian(xp.zeros(columns.total, dtype), columns.num_equalities)
        num_told = zero if self.batches_per_step > 1 else None
        mode, scale = family.mode(params), xp.ones((), dtype)
        packing = Packing.of(mode)
        return State(params, packing.pack(mode), packing, inf, inf, zero, num_told, scale, penalty)

    def step(
        self,
        state: State,
        key: jax.Array,
        objective: Evaluate,
        is_on_kink: jax.Array | bool = False,
    ) -> tuple[State, Info]:
        """Ask, evaluate, tell. With a mesh, call it under `devices.on_each`."""

        def one_batch(state: State, _: None = None) -> tuple[State, Info]:
            batch = self.ask(state, key)
            outputs = self.map(state, batch, lambda chunk: objective(chunk.x, batch.noise_key))
            return self.tell(state, batch, outputs, is_on_kink)

        if self.batches_per_step == 1:
            return one_batch(state)
        state, infos = jax.lax.scan(one_batch, state, length=self.batches_per_step)
        return state, infos.merged()

    def draw_ahead(self, state: State, key: jax.Array) -> PointSet | None:
        """The points that `ask` will draw with this key, in any later state of the same search.

        It is None if they depend on the state, as a grid's may, or on the other keys of a `vmap`,
        as those of JAX's other generators do.
        """
        is_fixed = self.sampler != "quadrature" and jax.random.key_impl(key) == keys.THREEFRY
        return self._draw(state, key) if is_fixed else None

    @_placed
    def ask(self, state: State, key: keys.Key, point_set: PointSet | None = None) -> Batch:
        """Sample. With padding the batch holds its first block alone: see `candidates`.

        `point_set` is what `draw_ahead` gave. On the host, the batch has a `noise_key` only if the
        objective takes one.
        """
        if not isinstance(key, np.ndarray):
            key = keys.to_jax(key)
        noise_key = (
            keys.fold_in(key, NOISE_STREAM) if self.shares_keys or not self.on_host else None
        )
        point_set = self._draw(state, key) if point_set is None else point_set
        points = point_set.rows(0, self.padded.least if self.padded else point_set.num_samples)
        gamma = self._family.dispersion(state.params, state.count)
        x = self._family.sample(state.params, gamma, points)
        return Batch(x, noise_key, state.count, gamma, points, point_set)

    def batch_of(self, state: State, x: PyTree) -> Batch | None:
        """A batch of any two or more points of the domain, or None unless it `takes_any_points`.

        `tell` then steps as if it had drawn these points, unmirrored. It is for the host alone.
        """
        assert self.on_host
        if not self.takes_any_points:
            return None
        if state.packing.specs:
            x = jax.tree.map(lambda like, a: np.asarray(a, like.dtype), state.packing.like, x)
        if (size := len(jax.tree.leaves(x)[0])) < 2:
            raise ValueError(f"A step needs two or more points, and x has {size}.")
        return self._batch_of(state, x)

    @_placed
    def _batch_of(self, state: State, x: PyTree) -> Batch | None:
        gamma = self._family.dispersion(state.params, state.count)
        normal = self._family.locate(state.params, gamma, x)
        if normal is None:
            return None
        point_set = Stored(normal, len(normal), False, self.variates(state))
        return Batch(x, None, state.count, gamma, point_set.rows(0, len(normal)), point_set)

    def tell(
        self, state: State, batch: Batch, evaluations: Evaluations, is_on_kink: Flag = False
    ) -> tuple[State, Info]:
        """Tilt and project."""
        outputs = evaluations.values, evaluations.inequalities
        if self.on_host:
            # NumPy would widen the state to the outputs' dtype.
            outputs = jax.tree.map(lambda a: np.asarray(a, state.scale.dtype), outputs)
        return self._tell(state, batch, *outputs, is_on_kink)

    @_placed
    def _tell(
        self, state: State, batch: Batch, values: Any, constraints: Any, is_on_kink: Any
    ) -> tuple[State, Info]:
        family, old = self._family, state.params
        if self.padded:
            values = jnp.where(self.padded.is_used, values, jnp.nan)
        stays = None
        if constraints is not None and family.adapts and family.num_neighbours(old):
            stays = self.map(state, batch, lambda chunk: family.stays(old, chunk.x))
        merit, penalty = state.penalty.apply(values, constraints, stays)
        masses, mirrored = batch.point_set.masses, batch.point_set.antithetic
        tilt = Tilt(
            merit,
            self.scaling,
            state.count,
            state.scale,
            masses,
            state.num_told,
            mirrored,
            self.padded,
            is_on_kink,
        )
        weights = family.weigh(old, tilt)
        best = state.penalty.best(values, constraints) if state.tracks_best else None
        statistics, best_packed = self._sweep(state, batch, self._summed_size).sum(
            lambda chunk: (
                family.statistics(old, chunk.points, chunk.x, chunk.share(weights)),
                chunk.pick(state.packing.pack(chunk.x), best.row)
                if best and state.best_packed
                else [],
            )
        )
        new = family.project(old, batch.gamma, statistics, tilt)

        kept = state.best_packed, state.best_value, state.best_violation
        if best:
            is_better = (best.value < jnp.inf) & outranks(best.value, best.violation, *kept[1:])
            kept = select(is_better, (best_packed, best.value, best.violation), kept)
        best_packed, value, violation = kept
        info = Info.of(tilt, family.default_scaling, batch.gamma, family.distance(old, new))
        told = None if state.num_told is None else (state.num_told + 1) % self.batches_per_step
        steps = state.count + (1 if told is None else told == 0)
        return State(
            new, best_packed, state.packing, value, violation, steps, told, info.scale, penalty
        ), info

    def map(self, state: State, batch: Batch, function: Callable[[Chunk], PyTree]) -> PyTree:
        """Join `function`'s results over a batch's chunks. They have a row for each candidate."""
        return self._sweep(state, batch, self.held_size).map(function)

    def fold(
        self, state: State, batch: Batch, function: Visit, combine: Combine, initial: PyTree
    ) -> tuple[PyTree, PyTree]:
        """`map`, with a summary of each chunk too. See `Sweep.fold`."""
        return self._sweep(state, batch, self.held_size).fold(function, combine, initial)

    def candidates(self, state: State, batch: Batch) -> PyTree:
        """All of a batch's candidates at once. With padding, zeros follow those in use."""
        return self.map(state, batch, lambda chunk: chunk.x) if self.padded else batch.x

    def sample_at(self, state: State, points: Points) -> PyTree:
        """The candidates that these points stand for."""
        gamma = self._family.dispersion(state.params, state.count)
        return self._family.sample(state.params, gamma, points)

    def abstract_state(self, start: PyTree) -> State:
        """The first state, with shapes for leaves."""
        is_concrete = all(isinstance(a, np.ndarray | np.generic) for a in jax.tree.leaves(start))
        if self.on_host and self.runs_on_numpy and is_concrete:
            return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), self.init(start))
        return jax.eval_shape(Stepper.init, self, start)

    def variates(self, state: State) -> jax.ShapeDtypeStruct:
        """The random numbers that a candidate takes. The state may be abstract."""
        return self._family.variates(state.params)

    def chunk_sizes(self, state: State) -> set[int]:
        """The sizes of the stacks that `step` gives the objective."""
        paired = self.antithetic and self.sampler != "quadrature"
        return chunk_sizes(self.batch_size(state), self.held_size(state), self.mesh, paired)

    def batch_size(self, state: State) -> int:
        """N. The state may be abstract."""
        return SAMPLERS[self.sampler].size(self._request(state.params))

    def held_size(self, state: State) -> int:
        """The most candidates in memory at a time."""
        size = self.batch_size(state)
        if self.chunk_size or self.vectorized:
            return min(self.chunk_size or size, size)
        # Asking about the device would start JAX, which a search on the host never needs.
        most = devices.MAX_HELD_ON_CPU if self.on_host else devices.max_numbers_held()
        return min(max(2, most // self.variates(state).size), size)

    @property
    def _family(self) -> Family:
        """The family as it steps: the proximal projection is a family of its own."""
        return proximal.of(self.family) if self.projection == "proximal" else self.family

    def _draw(self, state: State, key: keys.Key) -> PointSet:
        request = self._request(state.params)
        is_long = self._family.adapts and request.variates.size > _MAX_LONG_WORDS
        return draw(self.sampler, key, request, self.has_short_words or is_long)

    def _request(self, params: Any) -> Request:
        family = self._family
        default = max(family.default_num_samples(params), self.min_noisy_samples * bool(self.noisy))
        outcomes = functools.partial(family.outcomes, params)
        variates = family.variates(params)
        return Request(
            variates,
            self.num_samples,
            default,
            self.antithetic,
            family.adapts,
            family.turns_points_apart,
            outcomes,
            self.padded,
            family.variate_blocks(params),
        )

    def _summed_size(self, state: State) -> int:
        """A chunk of a sum may always hold as many random numbers as the mean has entries."""
        return max(self.held_size(state), count(state.mean) // self.variates(state).size)

    def _sweep(self, state: State, batch: Batch, chunk_size: Callable[[State], int]) -> Sweep:
        sample = functools.partial(self._family.sample, state.params, batch.gamma)
        if self.on_host:
            return Sweep(batch, sample, batch.point_set.num_samples, None, None)
        return Sweep(batch, sample, chunk_size(state), self.mesh, self.padded)
