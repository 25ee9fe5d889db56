"""The one step. `Search`, the optax transformations and `minimize` all run this code.

It holds no objective, so all objectives share the traces of `ask` and `tell`, and one that has to
be called in Python can use them too.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from gfoi_jax import checks, devices, proximal
from gfoi_jax.families.base import Family
from gfoi_jax.objective import Objective, Outputs
from gfoi_jax.packing import Packing
from gfoi_jax.pytree import Node, PyTree, select, static
from gfoi_jax.sampling import SAMPLERS, Request, point_set_type
from gfoi_jax.space.constraints import Lagrangian, Penalty, outranks
from gfoi_jax.state import Batch, Info, State
from gfoi_jax.sweep import Sweep
from gfoi_jax.tilt import Scaling, Tilt, check_scaling

MAX_SAMPLES = 2**24
# Folded into a step's key to give its noise key. The samplers' counters never get this far.
_NOISE = 2**32 - 1
# With no `chunk_size`, a step holds at most this many random numbers: 64 MiB of float32.
_MAX_NUMBERS_HELD = 2**24
# A family's own choice of N is raised to this for a noisy objective, to average over more.
_MIN_NOISY_SAMPLES = 32


class Stepper(Node):
    """The options of `Search` that say how to step."""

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

    @classmethod
    def check(cls, **options: Any) -> dict[str, Any]:
        """All the options, checked and tidied."""
        options = dict(vars(cls(**options)))
        family, scaling = options["family"], check_scaling(options["scaling"])
        if not isinstance(family, Family):
            raise TypeError(
                f"family={family!r} is not allowed: it must be an instance of a Family, such as "
                "gfoi.Gaussian()."
            )
        checks.one_of("sampler", options["sampler"], SAMPLERS)
        checks.one_of("projection", options["projection"], ("moment", "proximal"))
        devices.check_mesh(options["mesh"])
        for name in ("antithetic", "noisy", "vectorized"):
            checks.one_of(name, options[name], (True, False))
        for name, minimum in (("num_samples", 2), ("chunk_size", 1)):
            if options[name] is not None:
                options[name] = checks.integer(name, options[name], minimum, MAX_SAMPLES)
        if options["sampler"] == "quadrature" and (scaling == "rank" or family.adapts):
            raise ValueError(
                "sampler='quadrature' integrates exp(−λ·l), so it takes neither scaling='rank' nor "
                "an AdaptiveGaussian. Pass family=gfoi.Gaussian(), or use sampler='sobol'."
            )
        if options["projection"] == "proximal":
            proximal.check(family, scaling)
        return options | {"scaling": scaling}

    @property
    def batches_per_step(self) -> int:
        return proximal.NUM_BATCHES if self.projection == "proximal" else 1

    @jax.jit(static_argnames="num_constraints")
    def init(self, start: PyTree, num_constraints: int | None = None) -> State:
        """The first state, from what the family's `prepare` returned."""
        family = self._family
        params = family.init(start)
        # Explicit dtypes: a weakly typed leaf would make the second step trace again.
        dtype, zero = jax.dtypes.canonicalize_dtype(float), jnp.zeros((), jnp.int32)
        inf, penalty = jnp.array(jnp.inf, dtype), Penalty()
        if num_constraints is not None:
            penalty = Lagrangian(jnp.zeros(num_constraints, dtype))
        phase = zero if self.batches_per_step > 1 else None
        mode, scale = family.mode(params), jnp.ones((), dtype)
        packing = Packing.of(mode)
        return State(params, packing.pack(mode), packing, inf, inf, zero, phase, scale, penalty)

    def step(self, state: State, key: jax.Array, objective: Objective) -> tuple[State, Info]:
        """Ask, evaluate, tell. With a mesh, call it under `devices.on_each`."""

        def one_batch(state: State, _: None = None) -> tuple[State, Info]:
            batch = self.ask(state, key)
            outputs = self._sweep(state, batch).map(
                lambda chunk: objective(chunk.x, batch.noise_key)
            )
            return self.tell(state, batch, outputs)

        if self.batches_per_step == 1:
            return one_batch(state)
        state, infos = jax.lax.scan(one_batch, state, length=self.batches_per_step)
        return state, infos.merged()

    @jax.jit
    def ask(self, state: State, key: jax.Array) -> Batch:
        """Sample."""
        noise_key = jax.random.fold_in(key, _NOISE)
        request = self._request(state.params)
        point_set = point_set_type(self.sampler, request).draw(key, request)
        points = point_set.rows(0, point_set.num_samples)
        gamma = self._family.dispersion(state.params, state.count)
        x = self._family.sample(state.params, gamma, points)
        return Batch(x, noise_key, state.count, gamma, points, point_set)

    @jax.jit
    def tell(self, state: State, batch: Batch, outputs: Outputs) -> tuple[State, Info]:
        """Tilt and project."""
        family, old = self._family, state.params
        merit, penalty = state.penalty.apply(*outputs)
        masses, mirrored = batch.point_set.masses, batch.point_set.antithetic
        tilt = Tilt(merit, self.scaling, state.count, state.scale, masses, state.phase, mirrored)
        weights, best = family.weigh(old, tilt), state.penalty.best(*outputs)
        statistics, best_packed = self._sweep(state, batch).sum(
            lambda chunk: (
                family.statistics(old, chunk.points, chunk.x, chunk.share(weights)),
                chunk.pick(state.packing.pack(chunk.x), best.row),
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
        count = state.count + (1 if phase is None else phase == 0)
        return State(
            new, best_packed, state.packing, value, violation, count, phase, info.scale, penalty
        ), info

    def batch_size(self, state: State) -> int:
        """N. The state may be abstract."""
        return SAMPLERS[self.sampler].size(self._request(state.params))

    def held_size(self, state: State) -> int:
        """The most candidates in memory at a time."""
        size = self.batch_size(state)
        if self.chunk_size or self.vectorized:
            return min(self.chunk_size or size, size)
        return min(max(2, _MAX_NUMBERS_HELD // self._family.variates(state.params).size), size)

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
        )

    def _sweep(self, state: State, batch: Batch) -> Sweep:
        sample = functools.partial(self._family.sample, state.params, batch.gamma)
        return Sweep(batch, sample, self.held_size(state), self.mesh)
