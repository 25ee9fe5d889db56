"""The stopping rules. They run inside the compiled loop, so chunking cannot move a stop.

No rule has an absolute tolerance: each compares values with values, and widths with the floats'
precision, so the same rules suit float32 and float64 and a loss of any size.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import library
from gfoi_jax.core.pytree import Node, select, static
from gfoi_jax.families.base import Family
from gfoi_jax.solver.goal import Goal
from gfoi_jax.solver.status import Status
from gfoi_jax.step.state import Info, State
from gfoi_jax.step.stepper import Stepper
from gfoi_jax.surrogate.guide import Memory

# Steps in a row with no valid value, or with one value only, after which a search gives up.
MAX_BLIND_STEPS = 100
# A round is given up when its values span less than this share of their gap to an earlier best.
_HOPELESS = 0.1
# It takes this many steps that find the same least value again to tell a plateau.
_FEW_REPEATS = 5
# A search with discrete moves is at rest after this many evaluations for each, with no gain.
_EVALS_A_NEIGHBOUR = 25


class Window(NamedTuple):
    """The range of the values over some steps, and the sum of each step's least."""

    least: jax.Array
    greatest: jax.Array
    total: jax.Array

    @classmethod
    def empty(cls, like: Any) -> "Window":
        xp = library(like)
        return cls(xp.full_like(like, jnp.inf), xp.full_like(like, -jnp.inf), xp.zeros_like(like))

    def including(self, info: Info) -> "Window":
        greatest = jnp.where(info.min_value < jnp.inf, info.max_value, -jnp.inf)
        return Window(
            jnp.minimum(self.least, info.min_value),
            jnp.maximum(self.greatest, greatest),
            self.total + info.min_value,
        )


class Watch(NamedTuple):
    """What the rules remember of one restart's round."""

    status: jax.Array
    last_valid: jax.Array
    last_gain: jax.Array
    least: jax.Array
    greatest: jax.Array
    window: Window
    # The least `total` of any finished window.
    trend: jax.Array
    # Steps since the last gain that saw worse values, but none better than the least again.
    num_repeats: jax.Array
    # The best value of the earlier rounds.
    rival: jax.Array
    # In a check, the values that count as the answer's own. Otherwise it is empty: +inf to −inf.
    band: jax.Array
    # Whether this is the check of an answer that lies on a kink.
    is_patient: jax.Array

    @classmethod
    def start(cls, rival: Any) -> "Watch":
        """In NumPy or in JAX, shaped like `rival`."""
        xp = library(rival)
        zero, inf = xp.zeros(rival.shape, "int32"), xp.full_like(rival, jnp.inf)
        running, window = zero + np.int32(Status.RUNNING), Window.empty(rival)
        band = xp.stack([inf, -inf], axis=-1)
        return cls(
            running,
            zero,
            zero,
            inf,
            -inf,
            window,
            inf,
            zero,
            rival,
            band,
            xp.zeros(rival.shape, bool),
        )


class Watched(NamedTuple):
    """A search's state, what the stopping rules have seen of it, and what its model has."""

    state: State
    watch: Watch
    memory: Memory | None = None


class Rules(Node):
    """When a restart's round is over.

    Attributes:
        target: The value that is good enough, or −inf.
        window: The steps over which values are compared.
        patience: The steps without a gain that make a stall, if they are also a fifth of the round.
        max_repeats: The steps at the bottom of one plateau that make a stall, beyond a fifth of
            the round.
        rest: If the family has discrete moves, the steps at one least value that show that the
            search has converged. Otherwise None.
        persists: If true, only the budget ends a search that makes no progress.
        noisy: If true, no single value can be trusted to have reached the target.
    """

    target: float
    window: int
    patience: int
    max_repeats: int
    rest: int | None
    persists: bool = static()
    noisy: bool = static()

    @classmethod
    def of(
        cls, stepper: Stepper, like: State, num_samples: int, goal: Goal, constrained: bool
    ) -> Self:
        """`like` is a state, which may be abstract."""
        size, family = stepper.variates(like).size, stepper.family
        # The lengths are those that Hansen's tutorial gives for CMA-ES. Constraints call for more
        # patience, because values rise while the multipliers grow.
        steps = 30 * size // num_samples
        patience = (120 + steps) * (5 if constrained else 1)
        # A round with more samples gets off a plateau sooner than this one would.
        max_repeats = _FEW_REPEATS + steps // 3 if goal.relaunches else 2**31 - 1
        rest = None
        if family.adapts and (count := family.num_neighbours(like.params)):
            rest = min(2 * _FEW_REPEATS + _EVALS_A_NEIGHBOUR * count // num_samples, 2**29)
            patience = max(patience, 2 * rest)
        return cls(goal.target, 10 + steps, patience, max_repeats, rest, goal.persists, goal.noisy)

    def update(self, watch: Watch, family: Family, state: State, info: Info) -> Watch:
        """Look at the step that led to `state`."""
        count, width = state.count, family.width(state.params)
        whole = Window(watch.least, watch.greatest, watch.trend).including(info)
        watch = watch._replace(
            last_valid=jnp.where(info.min_value < jnp.inf, count, watch.last_valid),
            last_gain=jnp.where(whole.least < watch.least, count, watch.last_gain),
            num_repeats=self._repeats(watch, info, width.is_collapsed),
            least=whole.least,
            greatest=whole.greatest,
        )
        rules = [
            (jnp.minimum(info.min_value, state.best_value) == -jnp.inf, Status.UNBOUNDED),
            (self._has_reached(state), Status.TARGET),
            (watch.status != Status.RUNNING, watch.status),
            (count - watch.last_valid >= MAX_BLIND_STEPS, Status.NO_VALID_VALUE),
        ]
        if family.adapts:
            is_falling = (count - watch.last_gain < self.window) & (watch.least < watch.greatest)
            rules += [(width.is_exploded & is_falling, Status.UNBOUNDED)]
        if not self.persists:
            is_varied = watch.least < watch.greatest
            if self.rest is None:
                low, high = watch.band
                is_back = jnp.minimum(info.min_value, state.best_value) >= low
                is_back &= info.max_value <= high
                is_narrow = is_back | (width.is_collapsed & is_varied)
            else:
                # The discrete moves make the greater values, so only the least tell.
                info = info._replace(max_value=info.min_value)
                is_narrow = (watch.num_repeats >= self.rest) & is_varied
            watch, more = self._progress(watch, family, count, info)
            rules += [(is_narrow, Status.CONVERGED), *more]
        status = jnp.int32(Status.RUNNING)
        for holds, outcome in reversed(rules):
            status = jnp.where(holds, jnp.int32(outcome), status)
        return watch._replace(status=status)

    def after_probes(self, watch: Watch, state: State) -> Watch:
        """Look at a batch of a survey, in NumPy or in JAX."""
        xp = library(watch, state)
        status = xp.where(self._has_reached(state), Status.TARGET, watch.status)
        status = xp.where(state.best_value == -jnp.inf, Status.UNBOUNDED, status)
        return watch._replace(status=status.astype(watch.status.dtype))

    def _repeats(self, watch: Watch, info: Info, is_collapsed: jax.Array | bool) -> jax.Array:
        value = info.min_value
        if self.rest is None:
            is_gain = value < watch.least
            is_repeat = (value == watch.least) & (info.max_value > watch.least)
        else:
            # Reals go on gaining in the last digits, and penalties change: so it is the recent
            # least that counts, to within rounding or a check's tolerance.
            least, (low, high) = watch.window.least, watch.band
            slack = jnp.maximum(_rounding(least), high - low)
            is_gain = (value < least - slack) & ~jnp.asarray(is_collapsed)
            is_repeat = ((value <= least + slack) & (least < jnp.inf)) | is_collapsed
        return jnp.where(is_gain, 0, watch.num_repeats + is_repeat)

    def _has_reached(self, state: State) -> jax.Array:
        return (state.best_value <= self.target) & (state.best_violation == 0) & (not self.noisy)

    def _progress(
        self, watch: Watch, family: Family, count: jax.Array, info: Info
    ) -> tuple[Watch, list[tuple[jax.Array, Status]]]:
        window, is_full = watch.window.including(info), count % self.window == 0
        # One lucky value can stand for long, so a window that is better on average is a gain too.
        is_gain = is_full & (window.total < watch.trend)
        watch = watch._replace(
            window=select(is_full, Window.empty(watch.least), window),
            trend=jnp.where(is_gain, window.total, watch.trend),
            last_gain=jnp.where(is_gain, count, watch.last_gain),
        )
        rules = [
            ((watch.least == watch.greatest) & (count >= MAX_BLIND_STEPS), Status.FLAT),
            (count - watch.last_gain > jnp.maximum(self.patience, count // 5), Status.STALLED),
        ]
        if family.adapts:
            # A span of exactly 0 is a plateau, on which the family widens.
            span = jnp.where(
                is_full & (window.greatest > window.least), window.greatest - window.least, jnp.inf
            )
            if self.rest is None:
                rules += [
                    (span < _rounding(window.least), Status.CONVERGED),
                    (watch.num_repeats - count // 5 >= self.max_repeats, Status.STALLED),
                ]
            rules += [(span < _HOPELESS * (window.least - watch.rival), Status.STALLED)]
        return watch, rules


def _rounding(value: jax.Array) -> jax.Array:
    return max(1e-12, 8 * float(jnp.finfo(value.dtype).eps)) * jnp.abs(value)


def is_decisive(status: Any) -> Any:
    """Whether one restart with this status ends the whole run."""
    return (status == Status.TARGET) | (status == Status.UNBOUNDED)


def is_settled(status: Any) -> Any:
    """Whether a search with this status came to rest by itself."""
    return (status == Status.CONVERGED) | (status == Status.STALLED)


def is_on_plateau(watch: Watch) -> Any:
    """Whether a search has stalled at the bottom of a plateau, whose sides it has seen."""
    return (watch.status == Status.STALLED) & (watch.num_repeats >= _FEW_REPEATS)


def is_over(status: Any) -> Any:
    """Whether restarts with these statuses should stop. Until then all of them step together."""
    return is_decisive(status).any() | (status != Status.RUNNING).all()
