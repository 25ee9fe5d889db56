"""The one step. `Search`, the optax transformations and `minimize` all run this code.

It holds no objective, so all objectives share the traces of `ask` and `tell`, and one that has to
be called in Python can use them too.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax.core import checks, devices
from gfoi_jax.core.packing import Packing
from gfoi_jax.core.pytree import Node, PyTree, count, select, static
from gfoi_jax.families import proximal
from gfoi_jax.families.base import Family
from gfoi_jax.families.tilt import Scaling, Tilt, check_scaling
from gfoi_jax.sampling import SAMPLERS, PaddedSizes, Points, Request, draw
from gfoi_jax.space.constraints import Columns, Lagrangian, Penalty, outranks
from gfoi_jax.step.objective import Evaluate, Outputs
from gfoi_jax.step.state import Batch, Info, State
from gfoi_jax.step.sweep import Chunk, Sweep, chunk_sizes

MAX_SAMPLES = 2**24
# Folded into a step's key to give its noise key. The samplers' counters never get this far.
_NOISE = 2**32 - 1
# With no `chunk_size`, a step holds at most this many random numbers: 64 MiB of float32.
MAX_NUMBERS_HELD = 2**24
# A family's own choice of N is raised to this for a noisy objective, to average over more.
_MIN_NOISY_SAMPLES = 32
# With more variates, exact normals in float64 would be half of an adaptive step's time.
_MAX_LONG_WORDS = 128


class Stepper(Node):
    """The options of `Search` that say how to step.

    Attributes:
        padded: Sets N at run time, in place of `num_samples`. See `with_padding`.
        has_short_words: Whether float64 points come from the random words of float32, so that a
            search takes the same path in both, to rounding.
    """

    family: Family
    num_samples: int | None = static(default=None)
    sampler: str = static(default="sobol")
    antithetic: bool = static(default=True)
    scaling: Scaling | None = static(default=None)
    projection: str = static(default="moment")
    noisy: bool = static(default=False)
    vectorized: bool = static(default=False)
    chunk_size: int | None = static(default=None)
    mesh: Mesh | None = static(default=None)
    padded: PaddedSizes | None = None
    has_short_words: bool = static(default=False)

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
        for name in ("antithetic", "noisy", "vectorized"):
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
        return {
            name: getattr(self, name) for name in names if name not in ("padded", "has_short_words")
        }

    def with_padding(self, padded: PaddedSizes) -> Self:
        """The same step, for a size that is chosen at run time. It needs mirrored points, no mesh,
        and room to hold the least of the sizes."""
        return self._replace(num_samples=padded.capacity, padded=padded)

    @property
    def batches_per_step(self) -> int:
        return proximal.NUM_BATCHES if self.projection == "proximal" else 1

    @jax.jit(static_argnames="columns")
    def init(self, start: PyTree, columns: Columns | None = None) -> State:
        """The first state, from what the family's `prepare` returned."""
        family = self._family
        params = family.init(start)
        # Explicit dtypes: a weakly typed leaf would make the second step trace again.
        dtype, zero = jax.dtypes.canonicalize_dtype(float), jnp.zeros((), jnp.int32)
        inf, penalty = jnp.array(jnp.inf, dtype), Penalty()
        if columns is not None:
            penalty = Lagrangian(jnp.zeros(columns.total, dtype), columns.num_equalities)
        phase = zero if self.batches_per_step > 1 else None
        mode, scale = family.mode(params), jnp.ones((), dtype)
        packing = Packing.of(mode)
        return State(params, packing.pack(mode), packing, inf, inf, zero, phase, scale, penalty)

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

    @jax.jit
    def ask(self, state: State, key: jax.Array) -> Batch:
        """Sample. With padding the batch holds its first block alone: see `candidates`."""
        noise_key = jax.random.fold_in(key, _NOISE)
        request = self._request(state.params)
        is_long = self._family.adapts and request.variates.size > _MAX_LONG_WORDS
        point_set = draw(self.sampler, key, request, self.has_short_words or is_long)
        points = point_set.rows(0, self.padded.least if self.padded else point_set.num_samples)
        gamma = self._family.dispersion(state.params, state.count)
        x = self._family.sample(state.params, gamma, points)
        return Batch(x, noise_key, state.count, gamma, points, point_set)

    @jax.jit
    def tell(
        self, state: State, batch: Batch, outputs: Outputs, is_on_kink: jax.Array | bool = False
    ) -> tuple[State, Info]:
        """Tilt and project."""
        family, old = self._family, state.params
        if self.padded:
            outputs = outputs._replace(
                values=jnp.where(self.padded.is_used, outputs.values, jnp.nan)
            )
        stays = None
        if outputs.constraints is not None and family.adapts and family.num_neighbours(old):
            stays = self.map(state, batch, lambda chunk: family.stays(old, chunk.x))
        merit, penalty = state.penalty.apply(*outputs, stays)
        masses, mirrored = batch.point_set.masses, batch.point_set.antithetic
        tilt = Tilt(
            merit,
            self.scaling,
            state.count,
            state.scale,
            masses,
            state.phase,
            mirrored,
            self.padded,
            is_on_kink,
        )
        weights, best = family.weigh(old, tilt), state.penalty.best(*outputs)
        statistics, best_packed = self._sweep(state, batch, self._summed_size(state)).sum(
            lambda chunk: (
                family.statistics(old, chunk.points, chunk.x, chunk.share(weights)),
                chunk.pick(state.packing.pack(chunk.x) if state.best_packed else [], best.row),
            )
        )
        new = family.project(old, batch.gamma, statistics, tilt)

        is_better = (best.value < jnp.inf) & outranks(
            best.value, best.violation, state.best_value, state.best_violation
        )
        best_packed, value, violation = select(
            is_better,
            (best_packed, best.value, best.violation),
            (state.best_packed, state.best_value, state.best_violation),
        )
        info = Info.of(tilt, family.default_scaling, batch.gamma, family.distance(old, new))
        phase = None if state.phase is None else (state.phase + 1) % self.batches_per_step
        steps = state.count + (1 if phase is None else phase == 0)
        return State(
            new, best_packed, state.packing, value, violation, steps, phase, info.scale, penalty
        ), info

    def map(self, state: State, batch: Batch, function: Callable[[Chunk], PyTree]) -> PyTree:
        """Join `function`'s results over a batch's chunks. They have a row for each candidate."""
        return self._sweep(state, batch, self.held_size(state)).map(function)

    def candidates(self, state: State, batch: Batch) -> PyTree:
        """All of a batch's candidates at once. With padding, zeros follow those in use."""
        return self.map(state, batch, lambda chunk: chunk.x) if self.padded else batch.x

    def sample_at(self, state: State, points: Points) -> PyTree:
        """The candidates that these points stand for."""
        gamma = self._family.dispersion(state.params, state.count)
        return self._family.sample(state.params, gamma, points)

    def abstract_state(self, start: PyTree) -> State:
        """The first state, with shapes for leaves."""
        return Stepper.init.eval_shape(self, start)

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
        return min(max(2, MAX_NUMBERS_HELD // self.variates(state).size), size)

    @property
    def _family(self) -> Family:
        """The family as it steps: the proximal projection is a family of its own."""
        return proximal.of(self.family) if self.projection == "proximal" else self.family

    def _request(self, params: Any) -> Request:
        family = self._family
        default = max(family.default_num_samples(params), _MIN_NOISY_SAMPLES * self.noisy)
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

    def _sweep(self, state: State, batch: Batch, chunk_size: int) -> Sweep:
        sample = functools.partial(self._family.sample, state.params, batch.gamma)
        return Sweep(batch, sample, chunk_size, self.mesh, self.padded)
