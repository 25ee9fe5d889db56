"""`Options`: the arguments of a call, checked, with all that follows from them worked out once."""

import contextlib
import dataclasses
import enum
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import Mesh

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree, count
from gfoi_jax.families.adaptive import is_adaptive_gaussian
from gfoi_jax.families.base import Family
from gfoi_jax.families.tilt import Scaling
from gfoi_jax.models import surrogate
from gfoi_jax.models.choice import has_surrogate, obstacle
from gfoi_jax.phases.axes import has_axes
from gfoi_jax.phases.state import Scope
from gfoi_jax.phases.tolerances import Tolerances
from gfoi_jax.run.options.budget import Budget
from gfoi_jax.run.options.scope import scope_of
from gfoi_jax.run.settings import Settings
from gfoi_jax.run.workers import Option as Workers
from gfoi_jax.sampling import keys
from gfoi_jax.step.problem import Problem
from gfoi_jax.step.state import State
from gfoi_jax.step.stepper import INDEPENDENT, MAX_SAMPLES, Stepper
from gfoi_jax.strategy import streams
from gfoi_jax.trials.loss import Loss

# Rounds after this many keep the last number of samples, since each doubling gains less.
MAX_DOUBLINGS = 9
# The most numbers that all restarts' states and candidates may hold: 32 GiB of float32.
_MAX_NUMBERS = 2**33
# From this many restarts on, compiling brief work takes less time than looping over them.
MANY_RESTARTS = 256


class Mode(enum.Enum):
    """How the objective is called: in Python, compiled by a loop on the host, or by `solve`."""

    PYTHON, COMPILED, TRACED = range(3)


class UnderTraceError(TypeError):
    """`minimize` was called under one of JAX's transformations."""


def refuse_tracers(tree: PyTree) -> None:
    """A run on the host decides by values, which a tracer does not have."""
    if checks.is_traced(tree):
        raise UnderTraceError(
            "minimize cannot run under jax.jit, vmap, grad or scan: it steers its run from Python. "
            "Use gfoi.solve there, which takes the same function and is pure."
        )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The fields are the arguments of `minimize`, and those below. Other calls take some of them.

    On the host, read the properties inside `with options.searching()`.

    Attributes:
        loss: With one, `fun` returns residuals.
        is_expensive: Gives the Bayesian search whatever the budget or the box.
        has_found_noise: Whether the objective has turned out to be noisy, although it was not
            declared so. `stepper` then has it as noisy, and `problem` does not.
        users: The user's own settings of JAX.
    """

    fun: Callable[..., Any] | None = None
    x0: PyTree
    args: tuple[Any, ...] = ()
    key: int | jax.Array = 0
    family: Family | None = None
    sigma: PyTree = None
    num_steps: int | None = None
    max_evals: int | None = None
    target: Any = None
    xtol: Any = None
    ftol: Any = None
    num_restarts: int = 1
    jit: bool | None = None
    workers: Workers = None
    asynchronous: bool = False
    on_error: str = "raise"
    timeout: float | None = None
    trials: Any = None
    callback: Callable[[Any], Any] | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    record_mean: bool = False
    surrogate: bool | None = None
    num_samples: int | None = None
    sampler: str = "sobol"
    antithetic: bool = True
    scaling: Scaling | None = None
    projection: str = "moment"
    noisy: bool | str = False
    vectorized: bool = False
    bounds: Any = None
    integrality: PyTree = False
    log_scale: PyTree = False
    constraints: Any = None
    equalities: Callable[..., Any] | None = None
    equality_tol: float = 1e-6
    chunk_size: int | None = None
    mesh: Mesh | None = None
    loss: Loss | None = None
    is_expensive: bool = False
    mode: Mode = Mode.PYTHON
    has_found_noise: bool = False
    users: Settings = dataclasses.field(default_factory=Settings.present)

    def __post_init__(self) -> None:
        if self.mode != Mode.TRACED:
            numbers = self.key, self.sigma, self.target, self.xtol, self.ftol
            refuse_tracers((self.x0, self.args, self.family, self.bounds, numbers))
        self.problem  # noqa: B018  # It checks the options that `Search` has too.
        checks.one_of("record_mean", self.record_mean, (True, False))
        limits = {"num_steps": self.num_steps, "max_evals": self.max_evals}
        # The record is frozen, so the checked values go straight into its dictionary.
        vars(self).update(
            {name: checks.integer(name, n, 1) for name, n in limits.items() if n is not None},
            num_restarts=checks.integer("num_restarts", self.num_restarts, 1),
            target=_checked_target(self.target),
            xtol=_checked_tolerance("xtol", self.xtol),
            ftol=_checked_tolerance("ftol", self.ftol),
        )

    def replace(self, **fields: Any) -> Self:
        with self.users.applied():
            return dataclasses.replace(self, **fields)

    def with_found_noise(self) -> Self:
        """The same call, as if it had declared `noisy="independent"`."""
        options = self.replace(has_found_noise=True)
        with options.searching():
            options.budget  # noqa: B018  # A study reads it outside `searching`.
        return options

    @contextlib.contextmanager
    def searching(self) -> Iterator[None]:
        """Put our own settings of JAX and NumPy in force."""
        with self._ours.applied(), np.errstate(all="ignore"):
            yield

    # The problem, and how to step.

    @property
    def is_python(self) -> bool:
        return self.mode == Mode.PYTHON

    @functools.cached_property
    def problem(self) -> Problem:
        return Problem.of_call(vars(self))

    @functools.cached_property
    def stepper(self) -> Stepper:
        """The first round's step, as the host takes it, or as `solve` does."""
        stepper = self.problem.stepper
        if self.mode == Mode.TRACED:
            return stepper
        if self.has_found_noise:
            stepper = stepper._replace(noisy=INDEPENDENT, min_noisy_samples=0)
        # With the random numbers of float32, a Python objective follows the compiled one's path.
        has_short_words = self.is_python and not self.users.has_x64
        return stepper._replace(
            on_host=True, mesh=None, chunk_size=None, has_short_words=has_short_words
        )

    @property
    def search_key(self) -> keys.Key:
        """The call's key, in NumPy if its generator allows."""
        return keys.from_data(self.key_data, self.key_impl)

    @functools.cached_property
    def key_data(self) -> np.ndarray:
        return self._host_key[0]

    @functools.cached_property
    def key_impl(self) -> Any:
        """The name of JAX's generator for all keys."""
        if self.mode == Mode.TRACED:
            return jax.random.key_impl(checks.as_key(self.key, allow_seed=True))
        return self._host_key[1]

    @property
    def draws_starts(self) -> bool:
        """Whether `x0` is a function of a key. A callable model is a start, if it holds arrays."""
        if self.mode == Mode.TRACED or not callable(self.x0):
            return False
        return jax.tree_util.all_leaves([self.x0]) or isinstance(self.x0, functools.partial)

    def drawn_x0(self, round: int, restart: int) -> PyTree:
        key = streams.key_of(self.search_key, streams.of_starts(round), restart)
        with self.users.applied():
            return self.x0(keys.to_jax(key))

    @functools.cached_property
    def first_x0(self) -> PyTree:
        return self.drawn_x0(0, 0) if self.draws_starts else self.x0

    @functools.cached_property
    def first_start(self) -> PyTree:
        """The first restart's `x0`, as the family has prepared it."""
        return self.problem.prepare(self.first_x0)

    @functools.cached_property
    def like(self) -> State:
        """One restart's state of the step, with shapes for leaves."""
        return self.problem.stepper.abstract_state(self.first_start)

    # When the search ends.

    @property
    def tolerances(self) -> Tolerances | None:
        """None if neither was given, or if noise makes them meaningless."""
        is_given = self.xtol is not None or self.ftol is not None
        return Tolerances(self.xtol, self.ftol) if is_given and not self.stepper.noisy else None

    @property
    def has_budget(self) -> bool:
        return self.max_evals is not None or self.num_steps is not None

    @property
    def ends_by_budget(self) -> bool:
        """Whether only the budget ends a search that makes no progress, which is then a success."""
        is_on_schedule = not self.stepper.family.adapts
        has_aim = self.has_budget or self.target is not None
        return self._only_averages or (is_on_schedule and has_aim)

    @functools.cached_property
    def has_rounds(self) -> bool:
        """Whether a search that has ended is followed by another round."""
        if self.stepper.noisy:
            # Rounds must leave a share of `max_evals` to the regression, and their values must
            # compare, which values with different keys do not.
            is_comparable = not (self._only_averages or self.stepper.shares_keys)
            return self.max_evals is not None and is_comparable
        has_aim = self.max_evals is not None or self.target is not None
        return has_aim and self.stepper.family.adapts and self.mode != Mode.TRACED

    @property
    def gives_up(self) -> bool:
        """Whether a search that crawls is ended. A budget or rounds let it go on."""
        return not (self.has_budget or self.has_rounds or self.stepper.noisy)

    @functools.cached_property
    def budget(self) -> Budget:
        return Budget.of(
            self.num_steps,
            self.max_evals,
            num_restarts=self.num_restarts,
            step_cost=self.least_cost(0),
            stepper=self.stepper,
        )

    def batch_size(self, doublings: int) -> int:
        """N, after this many rounds with an evolution. More samples smooth over more local minima,
        so each doubles it, as in the IPOP scheme of Auger and Hansen (2005)."""
        return min(self._first_batch_size << min(doublings, MAX_DOUBLINGS), MAX_SAMPLES)

    def step_cost(self, doublings: int) -> int:
        """One restart's evaluations in one step."""
        return self.batch_size(doublings) * self.stepper.batches_per_step

    def least_cost(self, doublings: int) -> int:
        """The evaluations that must be left for a step to begin. On a small budget the last step
        may be cut short, unless the user has asked for whole batches."""
        may_cut_short = self.scope == Scope.BAYESIAN and not self.has_fixed_batches
        return 1 if may_cut_short else self.step_cost(doublings)

    # Which parts of the strategy it has.

    @property
    def has_fixed_batches(self) -> bool:
        """Whether every batch must be whole, since the objective or the user counts on its size."""
        return self.vectorized or self.num_samples is not None

    @functools.cached_property
    def looks_for_noise(self) -> bool:
        """Only a Python objective can hide noise, and only adaptive reals can then average it."""
        return self.is_python and not self.stepper.noisy and has_axes(self.stepper.family)

    @functools.cached_property
    def has_surrogate(self) -> bool:
        # The Gaussian process also serves searches that can have no quadratic model.
        if self.surrogate is True and self.scope == Scope.BAYESIAN:
            return obstacle(self.stepper, self.like) is None
        return has_surrogate(self.surrogate, self.stepper, self.like, self.is_python)

    @functools.cached_property
    def scope(self) -> Scope:
        return scope_of(self)

    @property
    def stacks_restarts(self) -> bool:
        """Whether the restarts' states are one stack, which compiled programs read and change."""
        return not self.is_python and self.num_restarts >= MANY_RESTARTS

    @functools.cached_property
    def reuses_points(self) -> bool:
        """Whether a point that is asked for again gets its old value, and costs no call.

        That matters only with integers, bits or choices. A vectorized objective is owed whole
        batches, and a family on a schedule would step on for ever among known points.
        """
        stepper, family = self.stepper, self.stepper.family
        is_discrete = family.adapts and family.num_neighbours(self.like.params) > 0
        return self.is_python and is_discrete and not (stepper.noisy or stepper.vectorized)

    def check_size(self) -> None:
        """Refuse a run that cannot fit in memory, before anything is allocated."""
        stepper = self.problem.stepper._replace(on_host=self.is_python)
        size = self.stepper.variates(self.like).size
        held = stepper.held_size(self.like) * size // (stepper.mesh.size if stepper.mesh else 1)
        held += self.has_surrogate * surrogate.capacity(size) ** 2
        if (total := self.num_restarts * (held + count(self.like))) > _MAX_NUMBERS:
            raise ValueError(
                f"num_restarts={self.num_restarts:,} would hold {total:.1e} numbers, and the "
                f"limit is {_MAX_NUMBERS:.1e}. Lower num_restarts or chunk_size, or use a limited "
                "covariance."
            )

    @property
    def _only_averages(self) -> bool:
        """With noise, only the default family has a regression that can judge its answer."""
        return bool(self.stepper.noisy) and not is_adaptive_gaussian(self.stepper.family)

    @functools.cached_property
    def _first_batch_size(self) -> int:
        return self.stepper.batch_size(self.like)

    @functools.cached_property
    def _host_key(self) -> tuple[np.ndarray, Any]:
        """The words of a seed depend on the precision, so they are made under the user's."""
        with self.users.applied():
            return keys.on_host(self.key)

    @functools.cached_property
    def _ours(self) -> Settings:
        uses_jax = not (self.stepper.runs_on_numpy and self.key_impl == keys.THREEFRY)
        return self.users.for_search(self.is_python, uses_jax)


def _checked_target(target: Any) -> Any:
    if target is None or (checks.is_traced(target) and getattr(target, "shape", None) == ()):
        return target
    if isinstance(target, str) or np.ndim(target) or not math.isfinite(target):
        raise ValueError(f"target={target!r} is not allowed: it must be a finite number.")
    return float(target)


def _checked_tolerance(name: str, value: Any) -> Any:
    """A tolerance of 0 asks for all the digits, as None does."""
    if value is None:
        return None
    if np.ndim(value := checks.positive(name, value, or_zero=True)):
        raise ValueError(f"{name}={value} is not allowed: it is relative, so it is one number.")
    return value if checks.is_traced(value) or value > 0 else None
