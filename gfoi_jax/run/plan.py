"""`Plan`: a call of `minimize` or `Minimizer`, checked. It holds all that stays fixed in a run.

A search that has ended with budget left starts a new *round* with twice the samples, since more
samples smooth over more local minima. This is the IPOP scheme of Auger and Hansen (2005). The plan
gives each round its strategy, its starts and its keys.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.core.pytree import PyTree, count
from gfoi_jax.models import surrogate
from gfoi_jax.models.choice import has_surrogate, obstacle
from gfoi_jax.phases.axes import has_axes
from gfoi_jax.phases.state import Scope
from gfoi_jax.run.settings import Settings
from gfoi_jax.sampling import keys
from gfoi_jax.step.problem import Problem
from gfoi_jax.step.state import State
from gfoi_jax.step.stepper import INDEPENDENT, MAX_SAMPLES, Stepper
from gfoi_jax.strategy import streams
from gfoi_jax.strategy.budget import Budget
from gfoi_jax.strategy.goal import Goal
from gfoi_jax.strategy.scope import scope_of
from gfoi_jax.strategy.strategy import Strategy
from gfoi_jax.trials.evaluation import Widths

# Rounds after this many keep the last number of samples, since each doubling gains less.
MAX_DOUBLINGS = 9
# The most numbers that all restarts' states and candidates may hold: 32 GiB of float32.
_MAX_NUMBERS = 2**33
# From this many restarts on, compiling brief work takes less time than looping over them.
MANY_RESTARTS = 256


class UnderTraceError(TypeError):
    """`minimize` was called under one of JAX's transformations."""


def refuse_tracers(tree: PyTree) -> None:
    """A run on the host decides by values, which a tracer does not have."""
    if checks.is_traced(tree):
        raise UnderTraceError(
            "minimize cannot run under jax.jit, vmap, grad or scan: it steers its run from Python. "
            "Use gfoi.solve there, which takes the same function and is pure."
        )


@dataclasses.dataclass(frozen=True)
class Plan:
    """Use its properties and methods inside `with plan.searching()`.

    Attributes:
        options: The call's arguments, by name.
        key_data: The words of the call's key, with the name of its generator in `key_impl`.
        users: The user's own settings of JAX.
        is_python: Whether the objective is called in Python, as opposed to compiled.
        has_found_noise: Whether the objective has turned out to be noisy, although it was not
            declared so. `stepper` and `goal` then have it as noisy, and `problem` does not.
    """

    options: Mapping[str, Any]
    problem: Problem
    goal: Goal
    key_data: np.ndarray
    key_impl: Any
    num_restarts: int
    users: Settings
    is_python: bool
    has_found_noise: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any], problem: Problem, is_python: bool) -> Self:
        names = ("x0", "args", "key", "family", "sigma", "target", "bounds", "xtol", "ftol")
        refuse_tracers([options[name] for name in names])
        checks.one_of("record_mean", options["record_mean"], (True, False))
        key_data, key_impl = keys.on_host(options["key"])
        num_restarts = checks.integer("num_restarts", options["num_restarts"], 1)
        goal, users = Goal.of(problem.stepper, options), Settings.present()
        return cls(options, problem, goal, key_data, key_impl, num_restarts, users, is_python)

    def with_found_noise(self) -> Self:
        """The plan of the same call, as if it had declared `noisy="independent"`."""
        goal = Goal.of(self.problem.stepper._replace(noisy=INDEPENDENT), self.options)
        plan = dataclasses.replace(self, goal=goal, has_found_noise=True)
        with plan.searching():
            plan.budget  # noqa: B018  # A study reads it outside `searching`.
        return plan

    @functools.cached_property
    def looks_for_noise(self) -> bool:
        """Only a Python objective can hide noise. The paper's families keep their paths."""
        return self.is_python and not self.stepper.noisy and has_axes(self.stepper.family)

    @contextlib.contextmanager
    def searching(self) -> Iterator[None]:
        """Put our own settings of JAX and NumPy in force."""
        with self._ours.applied(), np.errstate(all="ignore"):
            yield

    @property
    def key(self) -> Any:
        return keys.from_data(self.key_data, self.key_impl)

    @functools.cached_property
    def stepper(self) -> Stepper:
        """The first round's step, as the host takes it."""
        # With the random numbers of float32, a Python objective follows the compiled one's path.
        has_short_words = self.is_python and not self.users.has_x64
        own: dict[str, Any] = {"on_host": True, "mesh": None, "chunk_size": None}
        own |= {"noisy": INDEPENDENT, "min_noisy_samples": 0} if self.has_found_noise else {}
        return self.problem.stepper._replace(has_short_words=has_short_words, **own)

    @functools.cached_property
    def first_x0(self) -> PyTree:
        return self._drawn(0, 1)[0] if self.draws_starts else self.options["x0"]

    @functools.cached_property
    def first_start(self) -> PyTree:
        """The first restart's `x0`, as the family has prepared it."""
        return self.problem.prepare(self.first_x0)

    @functools.cached_property
    def like(self) -> State:
        """One restart's state of the step, with shapes for leaves."""
        return self.problem.stepper.abstract_state(self.first_start)

    @functools.cached_property
    def has_surrogate(self) -> bool:
        option = self.options["surrogate"]
        # The Gaussian process also serves searches that can have no quadratic model.
        if option is True and self.scope == Scope.BAYESIAN:
            return obstacle(self.stepper, self.like) is None
        return has_surrogate(option, self.stepper, self.like, self.is_python)

    @functools.cached_property
    def scope(self) -> Scope:
        if not self.is_python or self.num_restarts > 1:
            return Scope.LOCAL
        return scope_of(self.options, self.problem.stepper._replace(on_host=True), self.first_start)

    @functools.cached_property
    def budget(self) -> Budget:
        return Budget.of(
            self.options["num_steps"],
            self.options["max_evals"],
            num_restarts=self.num_restarts,
            step_cost=self.least_cost(0),
            stepper=self.stepper,
        )

    @property
    def stacks_restarts(self) -> bool:
        """Whether the restarts' states are one stack, which compiled programs read and change."""
        return not self.is_python and self.num_restarts >= MANY_RESTARTS

    @property
    def draws_starts(self) -> bool:
        """Whether `x0` is a function of a key. A callable model is a start, if it holds arrays."""
        x0 = self.options["x0"]
        return callable(x0) and (
            jax.tree_util.all_leaves([x0]) or isinstance(x0, functools.partial)
        )

    @functools.cached_property
    def reuses_points(self) -> bool:
        """Whether a point that is asked for again gets its old value, and costs no call.

        That matters only with integers, bits or choices. The paper's families keep their counts,
        and a vectorized objective is owed whole batches.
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

    def num_samples(self, doublings: int) -> int:
        return min(self._first_num_samples << min(doublings, MAX_DOUBLINGS), MAX_SAMPLES)

    def step_cost(self, doublings: int) -> int:
        """One restart's evaluations in one step."""
        return self.num_samples(doublings) * self.stepper.batches_per_step

    def least_cost(self, doublings: int) -> int:
        """The evaluations that must be left for a step to begin. On a small budget the last step
        may be cut short, unless the user has asked for whole batches."""
        may_cut_short = self.scope == Scope.BAYESIAN and not self.stepper.has_fixed_batches
        return 1 if may_cut_short else self.step_cost(doublings)

    def strategy(self, doublings: int, widths: Widths | None) -> Strategy:
        stepper = self.stepper
        if doublings:
            stepper = stepper._replace(num_samples=self.num_samples(doublings))
        is_constrained = widths is not None and widths.columns is not None
        setup = self.goal.setup(
            stepper, self.like, self.key_impl, is_constrained, self.has_surrogate
        )
        probe_key = np.asarray(streams.probe_key(self.key))
        own = {"looks_for_noise": self.looks_for_noise, "scope": self.scope}
        own["has_free_batches"] = self.is_python and not self.stepper.has_fixed_batches
        return Strategy(setup._replace(probe_key=probe_key, **own))

    def starts(self, round: int) -> list[PyTree]:
        """Each restart's prepared start."""
        if not self.draws_starts:
            return [self.first_start] * self.num_restarts
        return [self.problem.prepare(x0) for x0 in self._drawn(round, self.num_restarts)]

    def step_keys(self, round: int) -> np.ndarray:
        """A row for each restart, with the words of its key for this round."""
        stream = keys.fold_in(self.key, streams.of_steps(round))
        return keys.fold_in_each(stream, self.num_restarts)

    def _drawn(self, round: int, size: int) -> list[PyTree]:
        each = [streams.key_of(self.key, streams.of_starts(round), n) for n in range(size)]
        with self.users.applied():
            return [self.options["x0"](keys.to_jax(key)) for key in each]

    @functools.cached_property
    def _first_num_samples(self) -> int:
        return self.stepper.batch_size(self.like)

    @functools.cached_property
    def _ours(self) -> Settings:
        uses_jax = not (self.stepper.runs_on_numpy and isinstance(self.key, np.ndarray))
        return self.users.for_search(self.is_python, uses_jax)
