"""The step: sample, evaluate, tilt, project.

To minimise l, keep a search distribution. Draw N candidates from it, weigh each by exp(−λ·l), and
move to the member of the family that is nearest to the weighted sample. This is *Gradient-free
optimisation via integration* (Andrieu, Chopin, Fincato and Gerber, arXiv:2408.00888).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from gfoi_jax.core import checks, devices, stretches, transfers
from gfoi_jax.core.pytree import Node, PyTree, hold, static
from gfoi_jax.core.strictness import exempt
from gfoi_jax.families.base import Family
from gfoi_jax.families.gaussian import Gaussian
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.step import loop, order
from gfoi_jax.step.problem import Problem
from gfoi_jax.step.returned import as_values
from gfoi_jax.step.state import Batch, Info, State, register_with_flax
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.trials.evaluation import Evaluations

PAPER_FAMILY = Gaussian()


class Search(Node):
    """A minimiser whose step is a pure function: `jit`, `lax.scan` and `vmap` take it as it is.

    A `Search` is a pytree. Its family's numbers and its `args` are leaves, so new values compile
    nothing. As with `jax.jit`, what `fun` reads from elsewhere is fixed when it is first traced.
    Each new `Search` sees what the objects in its `args` hold by then.

    Args:
        fun: `fun(x, *args)` returns one number. NaN and +inf mean "not here". Leave it None to use
            `ask` and `tell` alone.
        family: The search distribution. The default is the paper's Gaussian.
        args: More arguments for `fun`, `constraints` and `equalities`.
        num_samples: Candidates a step, from 2 to 2²⁴. None is the family's choice.
        sampler: `"sobol"` for randomised Sobol points, `"mc"` for independent ones, or
            `"quadrature"` for the ideal algorithm, on a grid of at most `num_samples` nodes.
        antithetic: Whether random candidates come in mirrored pairs.
        scaling: How the weights exp(−λ·l) get their λ. `"always"` is 1/std(l) at every step, an
            integer k is that for the first k steps, and `"never"` is 1. `"rank"` weighs by rank
            instead. None is `"rank"` for `AdaptiveGaussian`, and otherwise `"always"`.
        projection: `"moment"`, or `"proximal"` to reverse the KL divergence. That needs a
            `Gaussian`, and evaluates ten batches a step.
        noisy: If true, the call is `fun(x, key, *args)`, with one key for a whole step.
        vectorized: If true, those three functions take a stack of candidates.
        bounds: `(lower, upper)`, each a number, None or a pytree prefix of `x0`; or a `(low, high)`
            pair for each coordinate; or a `scipy.optimize.Bounds`. They take effect in `init`.
        integrality: Which coordinates are integers: a pytree prefix of `x0` that holds bools or
            arrays of them. A leaf that is all integers reaches `fun` with an integer dtype.
        log_scale: Which are searched by their logarithm, given in the same way. They keep the sign
            of `x0`. Only `sigma` and `gamma` are in units of the natural logarithm.
        constraints: `constraints(x, *args)` returns numbers that must be ≤ 0. Or SciPy's dicts,
            `LinearConstraint` and `NonlinearConstraint`, alone or in a list, with SciPy's signs.
        equalities: `equalities(x, *args)` returns numbers that must be 0.
        equality_tol: How far from 0 they may be, in their own units.
        chunk_size: The most candidates to hold in memory at a time. None chooses by their size.
        mesh: Devices that share each step's candidates. `ask` and `tell` do not use it.

    Examples:
        >>> import jax.numpy as jnp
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
    projection: str = static(default="moment")
    noisy: bool = static(default=False)
    vectorized: bool = static(default=False)
    bounds: Any = None
    integrality: PyTree = static(default=False)
    log_scale: PyTree = static(default=False)
    constraints: Any = None
    equalities: Callable[..., Any] | None = None
    equality_tol: float = static(default=1e-6)
    chunk_size: int | None = static(default=None)
    mesh: Mesh | None = static(default=None)

    def __post_init__(self) -> None:
        checks.one_of("noisy", self.noisy, (True, False))
        objective, domain, stepper = self._problem.checked()
        self._set(args=hold(objective.args), **domain._asdict(), **stepper.options)
        self._set(constraints=objective.constraints, equality_tol=objective.equality_tol)
        for name in ("fun", "constraints", "equalities"):
            if not jax.tree_util.all_leaves([function := getattr(self, name)]):
                self._set(**{name: hold(function)})

    @exempt
    def init(self, x0: PyTree) -> State:
        """The state before the first step. `x0` is a scalar, an array or any pytree."""
        register_with_flax()
        objective, _, stepper = problem = self._problem
        start = problem.prepare(x0)
        return stepper.init(start, objective.count_constraints(stepper, start))

    def step(self, state: State, key: jax.Array) -> tuple[State, Info]:
        """Take one step: `ask`, evaluate, `tell`."""
        return transfers.with_scalars_placed(self)._step_on_mesh(state, key)

    @exempt
    def run(self, state: State, key: jax.Array, num_steps: int) -> tuple[State, Info]:
        """Take `num_steps` steps in one compiled loop, and stack their infos.

        A step's key is `fold_in(key, state.count)`, so two short runs with the same key equal one
        long run.
        """
        num_steps = checks.integer("num_steps", num_steps, 0)
        return transfers.with_scalars_placed(self)._run(state, _one_key(state, key), num_steps)

    @exempt
    def ask(self, state: State, key: jax.Array) -> Batch:
        """Draw a step's candidates, to be evaluated by the caller."""
        batch = self._single_batch_stepper().ask(state, _one_key(state, key))
        return batch._replace(marks=order.marks(batch.x), asked=batch.x)

    @exempt
    def tell(self, state: State, batch: Batch, values: Any) -> tuple[State, Info]:
        """Finish a step, given a value for each candidate of the batch that `ask` drew.

        The points in `batch.x` may have been reordered, or rounded or repaired, but not both. To
        tell single points, or points that were never asked for, use `Minimizer`.
        """
        stepper = self._single_batch_stepper()
        if not checks.is_traced((state.count, batch.count)) and batch.count != state.count:
            raise ValueError(
                f"batch was drawn for step {batch.count}, but state is at step {state.count}. "
                "Tell a batch to the state that it was asked of."
            )
        batch, values = order.as_asked(batch, as_values(values, (batch.points.size,), "values is"))
        return stepper.tell(
            state, batch, Evaluations(values, self._problem.objective.constrain(batch.x))
        )

    @jax.jit(static_argnames="num_steps")
    def _run(self, state: State, key: jax.Array, num_steps: int) -> tuple[State, Info]:
        # Even a run of no steps traces one, which needs a key.
        keys = loop.step_keys(key, state.count, max(num_steps, 1))

        def steps(self: Search, state: State, keys: jax.Array) -> tuple[State, Info]:
            return loop.iterate(
                lambda s, i: self._step(s, stretches.row(keys, i)), state, num_steps
            )

        return devices.on_each(self.mesh, steps, self, state, keys)

    @jax.jit
    @exempt
    def _step_on_mesh(self, state: State, key: jax.Array) -> tuple[State, Info]:
        return devices.on_each(self.mesh, type(self)._step, self, state, _one_key(state, key))

    @jax.jit
    def _step(self, state: State, key: jax.Array) -> tuple[State, Info]:
        return self._problem.stepper.step(state, key, self._problem.objective)

    @property
    def _problem(self) -> Problem:
        return Problem.of(vars(self))

    def _single_batch_stepper(self) -> Stepper:
        if self.projection == "proximal":
            raise ValueError(
                "projection='proximal' solves for each step over several batches, so one ask and "
                "one tell cannot make a step. Use step, run or minimize."
            )
        return self._problem.stepper._replace(mesh=None)


def _one_key(state: State, key: Any) -> jax.Array:
    if state.count.ndim:
        raise ValueError("state holds several restarts: step them under jax.vmap.")
    return checks.as_key(key)
