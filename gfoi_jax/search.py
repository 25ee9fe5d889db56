"""The step: sample, evaluate, tilt, project.

To minimise l, keep a search distribution. Draw N candidates from it, weigh each by exp(−λ·l), and
move to the member of the family that is nearest to the weighted sample. This is *Gradient-free
optimisation via integration* (Andrieu, Chopin, Fincato and Gerber, arXiv:2408.00888).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gfoi_jax import checks, loop
from gfoi_jax.families.base import Family
from gfoi_jax.families.gaussian import Gaussian
from gfoi_jax.objective import as_values
from gfoi_jax.pytree import Node, PyTree, hold, release, select, static
from gfoi_jax.sampling import SAMPLERS
from gfoi_jax.state import Batch, Info, State
from gfoi_jax.sweep import Sweep
from gfoi_jax.tilt import Scaling, Tilt, check_scaling

PAPER_FAMILY = Gaussian()
# Folded into a step's key to give its noise key. The samplers' counters never get this far.
_NOISE = 2**32 - 1
# With no `chunk_size`, a step holds at most this many random numbers: 64 MiB of float32.
_MAX_NUMBERS_HELD = 2**24


class Search(Node):
    """A minimiser whose step is a pure function: `jit`, `lax.scan` and `vmap` take it as it is.

    A `Search` is a pytree. Its family's numbers and its `args` are leaves, so new values compile
    nothing. As with `jax.jit`, what `fun` reads from elsewhere is fixed when it is first traced.

    Args:
        fun: `fun(x, *args)` returns one number. NaN and +inf mean "not here". Leave it None to use
            `ask` and `tell` alone.
        family: The search distribution. The default is the paper's Gaussian.
        args: More arguments for `fun`.
        num_samples: Candidates a step, 2 or more. None is the family's choice.
        sampler: `"sobol"` for randomised Sobol points, or `"mc"` for independent ones.
        antithetic: Whether candidates come in mirrored pairs.
        scaling: How the weights exp(−λ·l) get their λ. `"always"` is 1/std(l) at every step, an
            integer k is that for the first k steps, and `"never"` is 1. `"rank"` weighs by rank
            instead. None is the family's choice.
        noisy: If true, the call is `fun(x, key, *args)`, with one key for a whole step.
        vectorized: If true, `fun` takes a stack of candidates and returns a value for each.
        chunk_size: The most candidates to hold in memory at a time. None chooses by their size.

    Examples:
        >>> search = Search(lambda x: jnp.sum(jnp.abs(x - 0.3)))
        >>> state, infos = search.run(search.init(jnp.zeros(3)), jax.random.key(0), 200)
        >>> bool(state.best_value < 0.02)
        True
    """

    fun: Callable[..., Any] | None = None
    family: Family = PAPER_FAMILY
    _: dataclasses.KW_ONLY
    args: tuple[Any, ...] = ()
    num_samples: int | None = static(default=None)
    sampler: str = static(default="sobol")
    antithetic: bool = static(default=True)
    scaling: Scaling | None = static(default=None)
    noisy: bool = static(default=False)
    vectorized: bool = static(default=False)
    chunk_size: int | None = static(default=None)

    def __post_init__(self) -> None:
        if not (self.fun is None or callable(self.fun)):
            raise TypeError(f"fun={self.fun!r} is not allowed: it must be a function, or None.")
        if not isinstance(self.family, Family):
            raise TypeError(
                f"family={self.family!r} is not allowed: it must be an instance of a Family, "
                "such as gfoi.Gaussian()."
            )
        checks.one_of("sampler", self.sampler, SAMPLERS)
        for name in ("antithetic", "noisy", "vectorized"):
            checks.one_of(name, getattr(self, name), (True, False))
        for name, minimum in (("num_samples", 2), ("chunk_size", 1)):
            if getattr(self, name) is not None:
                self._set(**{name: checks.integer(name, getattr(self, name), minimum)})
        args = self.args if type(self.args) is tuple else (self.args,)
        self._set(args=hold(args), scaling=check_scaling(self.scaling))
        if not jax.tree_util.all_leaves([self.fun]):
            self._set(fun=hold(self.fun))

    def init(self, x0: PyTree) -> State:
        """The state before the first step. `x0` is a scalar, an array or any pytree."""
        return self._bare._init(self.family.prepare(x0))

    @jax.jit
    def step(self, state: State, key: jax.Array) -> tuple[State, Info]:
        """Take one step: `ask`, evaluate, `tell`."""
        return self._step(state, key)

    def run(self, state: State, key: jax.Array, num_steps: int) -> tuple[State, Info]:
        """Take `num_steps` steps in one compiled loop, and stack their infos.

        A step's key is `fold_in(key, state.count)`, so two short runs with the same key equal one
        long run.
        """
        return self._run(state, checks.as_key(key), checks.integer("num_steps", num_steps, 0))

    def ask(self, state: State, key: jax.Array) -> Batch:
        """Draw a step's candidates, to be evaluated by the caller."""
        if state.count.ndim:
            raise ValueError("state holds several restarts: step them under jax.vmap.")
        return self._bare._ask(state, checks.as_key(key))

    def tell(self, state: State, batch: Batch, values: Any) -> tuple[State, Info]:
        """Finish a step, given a value for each candidate of the batch that `ask` drew."""
        if not checks.is_traced((state.count, batch.count)) and batch.count != state.count:
            raise ValueError(
                f"batch was drawn for step {batch.count}, but state is at step {state.count}. "
                "Tell a batch to the state that it was asked of."
            )
        values = as_values(values, (batch.points.size,), "values is")
        return self._bare._tell(state, batch, values)

    @property
    def _bare(self) -> "Search":
        """This search with no objective, so that all objectives share the parts that ignore it."""
        return self._replace(fun=None, args=())

    def _step(self, state: State, key: jax.Array) -> tuple[State, Info]:
        batch = self.ask(state, key)
        return self.tell(state, batch, self._evaluate(state, batch))

    @jax.jit
    def _init(self, start: PyTree) -> State:
        params = self.family.init(start)
        # Explicit dtypes: a weakly typed leaf would make the second step trace again.
        dtype = jax.dtypes.canonicalize_dtype(float)
        best_value, scale = jnp.array(jnp.inf, dtype), jnp.ones((), dtype)
        return State(params, self.family.mode(params), best_value, jnp.zeros((), "int32"), scale)

    @jax.jit(static_argnames="num_steps")
    def _run(self, state: State, key: jax.Array, num_steps: int) -> tuple[State, Info]:
        return loop.iterate(self.step, state, loop.step_keys(key, state.count, num_steps))

    @jax.jit
    def _ask(self, state: State, key: jax.Array) -> Batch:
        family, params, size = self.family, state.params, self._batch_size(state)
        noise_key = jax.random.fold_in(key, _NOISE)
        point_set = SAMPLERS[self.sampler].draw(key, size, self.antithetic, family.variates(params))
        points = point_set.rows(0, size)
        gamma = family.dispersion(params, state.count)
        x = family.sample(params, gamma, points)
        return Batch(x, noise_key, state.count, gamma, points, point_set)

    @jax.jit
    def _tell(self, state: State, batch: Batch, values: jax.Array) -> tuple[State, Info]:
        family, old = self.family, state.params
        tilt = Tilt(values, self.scaling, state.count, state.scale)
        weights, best = family.weigh(old, tilt), jnp.argmin(tilt.values)
        statistics, best_x = self._sweep(state, batch).sum(
            lambda chunk: (
                family.statistics(old, chunk.points, chunk.x, chunk.share(weights)),
                chunk.pick(best),
            )
        )
        new = family.project(old, batch.gamma, statistics, tilt)

        shown = tilt.weigh(family.default_scaling)
        gamma = batch.gamma.astype(values.dtype)
        info = Info(
            min_value=tilt.least,
            max_value=tilt.greatest,
            gamma=gamma,
            scale=shown.scale,
            grad_norm=family.distance(old, new) / jnp.maximum(gamma, jnp.finfo(gamma.dtype).tiny),
            ess=shown.ess,
            num_invalid=jnp.sum(~tilt.valid, dtype="int32"),
        )
        best_x, best_value = select(
            tilt.least < state.best_value, (best_x, tilt.least), (state.best_x, state.best_value)
        )
        return State(new, best_x, best_value, state.count + 1, shown.scale), info

    def _evaluate(self, state: State, batch: Batch) -> jax.Array:
        return self._sweep(state, batch).map(lambda chunk: self._call(chunk.x, batch.noise_key))

    def _call(self, x: PyTree, noise_key: jax.Array) -> jax.Array:
        """`fun` on a stack of points."""
        if self.fun is None:
            raise ValueError("fun is None, so there is nothing to evaluate: use ask and tell.")
        fun, args = release(self.fun), release(self.args)
        if self.noisy:
            args = (noise_key, *args)
        if self.vectorized:
            return jnp.asarray(as_values(fun(x, *args), jax.tree.leaves(x)[0].shape[:1]))
        return jax.vmap(lambda point: as_values(fun(point, *args), ()))(x)

    def _sweep(self, state: State, batch: Batch) -> Sweep:
        sample = functools.partial(self.family.sample, state.params, batch.gamma)
        return Sweep(batch, sample, self._chunk_size(state))

    def _chunk_size(self, state: State) -> int:
        if self.chunk_size or self.vectorized:
            return self.chunk_size or self._batch_size(state)
        return max(2, _MAX_NUMBERS_HELD // self.family.variates(state.params).size)

    def _batch_size(self, state: State) -> int:
        return self.num_samples or self.family.default_num_samples(state.params)
