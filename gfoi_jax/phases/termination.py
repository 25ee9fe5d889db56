"""The termination criteria, which end a local run of the evolution.

They are applied after every step, inside the compiled loop, so the way that a run is cut into
chunks cannot move its end. None has an absolute tolerance. Each compares values with values, or
widths with the floats' precision, so the same criteria suit any dtype and a loss of any size. The
lengths of the window and of the patience are those of Hansen's CMA-ES tutorial (arXiv:1604.00772).
It works in NumPy and in JAX.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gfoi_jax.core.arrays import Array, Count, Flag, absolute, library
from gfoi_jax.core.pytree import Node, static
from gfoi_jax.families.base import Width
from gfoi_jax.phases.status import Status, first_case
from gfoi_jax.step.state import Info

# A search gives up after this many steps in a row with no valid value, or with one value only.
MAX_UNINFORMED_STEPS = 100
# A local run is given up when its values span less than this share of their gap to a value that it
# has to match. That leaves more of the budget to later rounds, which pays on BBOB's multimodal
# functions. It also ends a run that has strayed on to a plateau, as some curve fits do.
_HOPELESS = 0.1
# It takes this many steps that find the same least value again to recognise a plateau.
_FEW_REPEATS = 5
# A search with discrete moves has converged after this many fruitless evaluations for each move.
_EVALS_PER_NEIGHBOUR = 25
# A local run may be judged a crawl after this many times the greater of its patience and d². With
# half as many steps, over one dose-response fit in 100 would be given up.
_CRAWL_LENGTH = 48
# It then is one if its second half gained less than this share of the loss's scale, but more than
# this share of what the quarter before did. Gains that shrink faster than that will soon end.
_CRAWL_GAIN, _CRAWL_RATIO = 1e-2, 1 / 8
# The greatest int32, which no count of steps reaches.
_NEVER = 2**31 - 1


class Termination(NamedTuple):
    """What the criteria remember of a local run. With constraints, its values include the penalty.

    Attributes:
        status: RUNNING, or the reason why the local run has ended.
        last_valid: The last step that had a valid value.
        last_gain: The last step that lowered `least`, or that ended the best window so far.
        least: The least value of this local run.
        greatest: The greatest valid value of this round.
        window_least: The least value in the present window of steps.
        window_greatest: The greatest valid value in that window.
        window_total: The sum of each step's least value in that window.
        best_total: The least `window_total` of any finished window.
        num_repeats: The steps since the last gain that found the least value again.
        mark: What `least` was at the last step whose number was a power of two.
        fall: By how much it had fallen since the power of two before that.
        incumbent: The best feasible value of earlier rounds, or +inf.
        low: With `high`, the band of values that count as equal to an answer which this local run
            is verifying. Otherwise the band is empty: `low` is +inf and `high` is −inf.
        is_on_kink: Whether that answer lies on a kink, where the search must narrow slowly.
    """

    status: Count
    last_valid: Array
    last_gain: Array
    least: Array
    greatest: Array
    window_least: Array
    window_greatest: Array
    window_total: Array
    best_total: Array
    num_repeats: Array
    mark: Array
    fall: Array
    incumbent: Array
    low: Array
    high: Array
    is_on_kink: Array

    @classmethod
    def start(cls, incumbent: Array) -> Self:
        xp = library(incumbent)
        zero, inf = xp.zeros((), np.int32), xp.full_like(incumbent, np.inf)
        return cls(
            status=zero + np.int32(Status.RUNNING),
            last_valid=zero,
            last_gain=zero,
            least=inf,
            greatest=-inf,
            window_least=inf,
            window_greatest=-inf,
            window_total=xp.zeros_like(incumbent),
            best_total=inf,
            num_repeats=zero,
            mark=inf,
            fall=inf,
            incumbent=incumbent,
            low=inf,
            high=-inf,
            is_on_kink=zero > 0,
        )

    def restarted(self) -> "Termination":
        """The state for the next local run of the same round."""
        return self.start(self.incumbent)._replace(greatest=self.greatest)

    def including(self, info: Info) -> "Termination":
        """Widen `least` and `greatest` to hold a batch's values."""
        xp = library(self.least, info.min_value)
        least = xp.minimum(self.least, info.min_value)
        return self._replace(least=least, greatest=xp.maximum(self.greatest, _greatest(info)))

    @property
    def is_flat(self) -> Array:
        return self.least == self.greatest

    @property
    def is_on_plateau(self) -> Array:
        """Whether the run has stalled at the bottom of a plateau, whose sides it has seen."""
        return (self.status == Status.STALLED) & (self.num_repeats >= _FEW_REPEATS)


class Criteria(Node):
    """When a local run is over. The numbers are leaves, so that new ones compile nothing.

    Attributes:
        window: The number of steps over which values are compared.
        patience: The steps without a gain that make a stall, if they are also a fifth of the run.
        max_repeats: The steps at the bottom of one plateau that make a stall, beyond a fifth of
            the run.
        crawl_steps: The steps after which a run that gains next to nothing is given up.
        repeats_to_converge: If the family has discrete moves, its values never come to agree. It
            has then converged once this many steps have repeated the least value. Otherwise None.
        adapts: Whether the family learns its own width, and so can converge.
        ends_by_budget: Whether only the budget ends a search that makes no progress.
    """

    window: int
    patience: int
    max_repeats: int
    crawl_steps: int
    repeats_to_converge: int | None
    adapts: bool = static()
    ends_by_budget: bool = static()

    @classmethod
    def of(
        cls,
        size: int,
        num_samples: int,
        *,
        num_neighbours: int = 0,
        adapts: bool = True,
        is_constrained: bool = False,
        has_rounds: bool = False,
        ends_by_budget: bool = False,
        gives_up: bool = False,
    ) -> Self:
        """For a search in `size` variates, which has `num_neighbours` discrete moves."""
        steps = 30 * size // num_samples
        # Constraints call for more patience, because the values rise while the multipliers grow.
        patience = (120 + steps) * (5 if is_constrained else 1)
        # The next round has more samples, and will leave a plateau sooner than this one would.
        max_repeats = _FEW_REPEATS + steps // 3 if has_rounds else _NEVER
        repeats = None
        if adapts and num_neighbours:
            trying = _EVALS_PER_NEIGHBOUR * num_neighbours // num_samples
            repeats = min(2 * _FEW_REPEATS + trying, _NEVER // 4)
            patience = max(patience, 2 * repeats)
        crawl_steps = min(_CRAWL_LENGTH * max(patience, size**2), _NEVER) if gives_up else _NEVER
        return cls(10 + steps, patience, max_repeats, crawl_steps, repeats, adapts, ends_by_budget)

    def update(
        self,
        old: Termination,
        info: Info,
        count: Array,
        width: Width,
        best_value: Array,
        meets_tolerances: Flag = False,
        has_strayed: Flag = False,
    ) -> Termination:
        """Apply the criteria to a step. Where several hold, the first in the list decides.

        Args:
            count: The number of steps in this local run, with this one.
            width: What the family says of its width after the step.
            best_value: The best value in the archive.
            meets_tolerances: Whether the search is as precise as `xtol` and `ftol` ask.
            has_strayed: Whether the run is far from that best point. It then has to match its
                value, as it has to match the incumbent's.
        """
        xp, value = library(old.least, info.min_value), info.min_value
        is_narrow = width.is_collapsed | meets_tolerances
        new = old.including(info)._replace(
            last_valid=xp.where(value < np.inf, count, old.last_valid),
            last_gain=xp.where(value < old.least, count, old.last_gain),
            num_repeats=self._repeats(old, info, is_narrow),
        )
        is_varied = new.least < new.greatest
        is_falling = is_varied & (count - new.last_gain < self.window)
        cases = [
            (value == -np.inf, Status.UNBOUNDED),
            (old.status != Status.RUNNING, old.status),
            (count - new.last_valid >= MAX_UNINFORMED_STEPS, Status.NO_VALID_VALUE),
            (width.is_exploded & is_falling, Status.UNBOUNDED),
        ]
        if self.ends_by_budget:
            cases.append((meets_tolerances & is_varied, Status.CONVERGED))
            return new._replace(status=first_case(cases, Status.RUNNING))

        if self.repeats_to_converge is None:
            is_in_band = (xp.minimum(value, best_value) >= old.low) & (info.max_value <= old.high)
            has_converged = is_in_band | (is_narrow & is_varied)
        else:
            # The discrete moves cause the greater values, so only the least ones show progress.
            info = info._replace(max_value=value)
            has_converged = (new.num_repeats >= self.repeats_to_converge) & is_varied
        to_match = xp.minimum(old.incumbent, xp.where(has_strayed, best_value, np.inf))
        new, by_progress = self._progress(new, info, count, to_match)
        cases += [(has_converged, Status.CONVERGED), *by_progress]
        return new._replace(status=first_case(cases, Status.RUNNING))

    def _repeats(self, old: Termination, info: Info, is_narrow: Flag) -> Array:
        xp, value = library(old.least, info.min_value), info.min_value
        if self.repeats_to_converge is None:
            is_gain, is_repeat = value < old.least, (value == old.least) & (info.max_value > value)
        else:
            # The reals go on gaining in their last digits, and the penalty changes. So the value is
            # compared with the window's least, to within rounding or the verification's band.
            least = old.window_least
            slack = xp.maximum(_rounding(least), old.high - old.low)
            is_gain = (value < least - slack) & xp.logical_not(is_narrow)
            is_repeat = ((value <= least + slack) & (least < np.inf)) | is_narrow
        return xp.where(is_gain, 0, old.num_repeats + is_repeat)

    def _progress(
        self, old: Termination, info: Info, count: Array, to_match: Array
    ) -> tuple[Termination, list[Any]]:
        """Add the step to the window, and give the cases in which a lack of progress ends a run."""
        xp, is_full = library(old.least, info.min_value), count % self.window == 0
        least = xp.minimum(old.window_least, info.min_value)
        greatest = xp.maximum(old.window_greatest, _greatest(info))
        total = old.window_total + info.min_value
        # One lucky value can stand for long, so a window that is better on average is a gain too.
        is_gain = is_full & (total < old.best_total)
        new = old._replace(
            window_least=xp.where(is_full, np.inf, least),
            window_greatest=xp.where(is_full, -np.inf, greatest),
            window_total=xp.where(is_full, 0, total),
            best_total=xp.where(is_gain, total, old.best_total),
            last_gain=xp.where(is_gain, count, old.last_gain),
        )
        cases = [
            (new.is_flat & (count >= MAX_UNINFORMED_STEPS), Status.FLAT),
            (count - new.last_gain > xp.maximum(self.patience, count // 5), Status.STALLED),
        ]
        if not self.adapts:
            return new, cases
        # A span of exactly 0 is a plateau, on which the family widens by itself.
        span = xp.where(is_full & (greatest > least), greatest - least, np.inf)
        if self.repeats_to_converge is None:
            cases.append((span < _rounding(least), Status.CONVERGED))
            cases.append((new.num_repeats - count // 5 >= self.max_repeats, Status.STALLED))
        cases.append((span < _HOPELESS * (least - to_match), Status.STALLED))
        new, is_crawling = self._crawl(new, count)
        return new, [*cases, (is_crawling, Status.SLOW)]

    def _crawl(self, old: Termination, count: Array) -> tuple[Termination, Array]:
        """Whether the run crawls, as along a bent ridge that leads to infinity.

        Such a run gains at every turn, so it never stalls, but its gains shrink only like a power
        of the time. It is judged whenever its length has doubled.
        """
        xp, has_doubled, fall = library(old.least), count & (count - 1) == 0, old.mark - old.least
        # The range of the values keeps a large constant in the loss from setting the scale.
        scale = xp.minimum(absolute(old.least), old.greatest - old.least)
        is_slow = (fall < _CRAWL_GAIN * scale) & (fall > _CRAWL_RATIO * old.fall)
        new = old._replace(
            mark=xp.where(has_doubled, old.least, old.mark),
            fall=xp.where(has_doubled, fall, old.fall),
        )
        return new, has_doubled & (count >= self.crawl_steps) & is_slow


def _greatest(info: Info) -> Array:
    """A batch's greatest valid value, or −inf if it had none."""
    return library(info.min_value).where(info.min_value < np.inf, info.max_value, -np.inf)


def _rounding(value: Array) -> Array:
    return max(1e-12, 8 * float(jnp.finfo(value.dtype).eps)) * absolute(value)
