"""What the model does for a search, and how it earns the right to.

Before each step it is fitted again, and gives `Advice`. It then has to rank that step's candidates,
which it has not seen. While it ranks them well, the search takes *free steps*, with the model as
its objective. While it ranks them fairly, it reshapes the search and *proposes* one candidate.
Otherwise it does nothing, and is fitted ever more rarely. A few candidates can be ranked well by
luck, so it must have a *record* of that too.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from gfoi_jax.core.arrays import dot, library
from gfoi_jax.families.adapted import Adapted
from gfoi_jax.space.box import Space
from gfoi_jax.space.constraints import Columns
from gfoi_jax.surrogate import lattice
from gfoi_jax.surrogate.archive import Archive
from gfoi_jax.surrogate.model import Model

MAX_FREE_STEPS = 3
# The row of a batch that a proposal takes.
ROW = 1
# Kendall's τ for a good ranking and for a fair one, over at most this many candidates.
_GOOD, _FAIR, _JUDGED = 0.7, 0.3, 32
# The record is a running mean of τ. Its rate, and the least that is not put down to luck.
_RECORD_RATE, _MIN_RECORD = 0.1, 0.15
# A proposal that is the best point so far earns this many more.
_CREDIT = 4
_MAX_REST = 7
# It advises a leg for this many steps, or d² if that is more.
_MAX_STEPS = 1_000
# A proposal's reach is counted in √d standard deviations.
_FIRST_REACH, _MIN_REACH, _MAX_REACH = 2.0, 0.6, 200.0
# Reshaping takes no coordinate past this many first widths. A flat direction would grow for ever.
_MAX_WIDTH = 4.0
# While proposals win, a first scale that was only found narrows by this log a step, up to a total.
_NARROWING, _SLACK = 0.5, 5.0
# The lengths of a survey's proposals, as multiples of the first.
_MULTIPLES = (1.0, 0.3, 2.5, 0.08)


class Memory(NamedTuple):
    """What is kept from step to step.

    Attributes:
        agreement: The last τ, or 0 if its record is poor.
        record: The running mean of τ, from 1.
        free_steps: The number that has been earned, before it is rounded down.
        reach: How far a proposal may lie from the best point.
        credit: The steps for which it may propose whatever its τ.
        has_won: Whether the search is yet to move to a proposal that won.
        doubt: The steps since it last had a fair τ or any credit. It proposes only while 0.
        slack: The log of the factor by which it may still narrow the search.
    """

    archive: Archive
    agreement: Any
    record: Any
    free_steps: Any
    reach: Any
    credit: Any
    has_won: Any
    doubt: Any
    slack: Any

    @classmethod
    def start(cls, x: Any, value: Any, columns: Columns | None) -> Self:
        """For raveled points like `x`, and values like `value`."""
        return cls._fresh(Archive.empty(x, value, columns))

    @classmethod
    def _fresh(cls, archive: Archive) -> Self:
        xp, shape = library(archive), archive.outputs.shape[:-2]
        zero, count = xp.zeros(shape, archive.outputs.dtype), xp.zeros(shape, np.int32)
        record, reach = zero + 1, zero + _FIRST_REACH
        return cls(archive, zero, record, zero, reach, count, count > 0, count, zero)

    def is_awake(self, is_patient: Any, count: Any) -> Any:
        """Whether a fit is due at a leg's step `count`: in doubt, after rests of 1, 3 and then 7.

        On a kink the search must narrow slowly, so there it never is. Nor is it late in a leg:
        small wins along a ridge would keep the search from stalling, and so from being checked.
        """
        archive, doubt, size = self.archive, self.doubt, self.archive.points.shape[1]
        is_due = (doubt <= 2) | (doubt == 4) | (doubt % (_MAX_REST + 1) == 0)
        is_early = count < max(_MAX_STEPS, size**2)
        return is_due & is_early & ~is_patient & (archive.count >= size + 2)

    def for_leg(self, is_check: Any, is_found: Any) -> "Memory":
        """For the steps after a survey, which may have found the first scale. A check must not lean
        on what the search believed, so it forgets it all. It takes leading axes."""
        xp, (points, outputs) = library(self.reach, is_check), self.archive
        fresh = self._fresh(Archive(points, xp.where(is_check[..., None, None], np.inf, outputs)))
        has_won = self.has_won & ~is_check
        return fresh._replace(
            has_won=has_won,
            credit=xp.where(has_won, _CREDIT, fresh.credit),
            slack=xp.where(is_found & ~is_check, _SLACK, fresh.slack),
        )

    def including(self, x: Any, outputs: Any, size: Any) -> "Memory":
        return self._replace(archive=self.archive.including(x, outputs, size))

    def rested(self) -> "Memory":
        """After a step for which it was not awake."""
        return self._replace(doubt=self.doubt + (self.doubt > 0))


class Cloud(NamedTuple):
    """A search's centre and factor, and the standard deviations that it began with."""

    centre: Any
    factor: Any
    first_stds: Any

    @classmethod
    def of(cls, params: Adapted) -> Self:
        return cls(params.centre, params.factor.array, params.first_stds)


class Advice(NamedTuple):
    """For one step.

    Attributes:
        cloud: The search to go on from.
        proposal: A raveled point to evaluate in `ROW`, if it `proposes`.
        length: Its distance from the best point, in the units of `reach`.
    """

    model: Model
    cloud: Cloud
    free_steps: Any
    proposes: Any
    proposal: Any
    length: Any


def advise(memory: Memory, space: Space, cloud: Cloud) -> Advice:
    """With constraints the least value is not the aim, so there are only free steps."""
    xp = library(memory.reach, cloud.centre)
    centre, signs = space.upright(cloud.centre)
    factor = cloud.factor * signs
    model = Model.fit(memory.archive, space, factor)
    free_steps = (model.is_sound * memory.free_steps).astype(np.int32)
    if memory.archive.is_constrained:
        return Advice(model, cloud, free_steps, xp.zeros((), bool), cloud.centre, memory.reach)

    bowl, unit = model.bowl(), math.sqrt(len(centre))
    step = bowl.least_within(unit * memory.reach)
    least = (model.origin + dot(step, model.basis)).astype(centre.dtype)
    if space.layout.is_integer.any():
        axes = bowl.axes / xp.sqrt(bowl.damped(unit * memory.reach))[:, None]
        least = lattice.rounded(least, dot(axes, model.basis), space.layout)
    proposal = space.lowered(least)
    is_fair = model.is_sound & (memory.agreement >= _FAIR)
    proposes = model.is_sound & (memory.doubt == 0) & xp.isfinite(proposal).all()

    reshaped = model.reshaped(factor, bowl)
    room = xp.maximum(_MAX_WIDTH * cloud.first_stds, xp.abs(factor).max(axis=0))
    factor = xp.where(is_fair & (xp.abs(reshaped) <= room).all(), reshaped, factor)
    factor = xp.where(_narrows(memory), math.exp(-_NARROWING) * factor, factor)
    centre = xp.where(memory.has_won, model.origin.astype(centre.dtype), centre)
    length = xp.sqrt((step * step).sum()) / unit
    return Advice(
        model, Cloud(centre, factor, cloud.first_stds), free_steps, proposes, proposal, length
    )


def predicted(advice: Advice, space: Space, x: Any) -> Any:
    """A free step's table of outputs, for raveled points. A constant in the value changes no step,
    so it is left out."""
    model = advice.model
    is_constraint = np.arange(len(model.offsets)) > 0
    return model.gaps(space.lifted(x)) + library(model.offsets).where(
        is_constraint, model.offsets, 0
    )


def neutral(advice: Advice, values: Any, size: Any) -> Any:
    """The values for the step itself. It did not draw the proposal, so that row gets the median."""
    xp, head = library(advice.proposes, values), values[:_JUDGED]
    is_drawn = _is_drawn(advice, len(head), size)
    median = xp.sort(xp.where(is_drawn & (head < np.inf), head, np.inf))[is_drawn.sum() // 2]
    return xp.where(advice.proposes & (np.arange(len(values)) == ROW), median, values)


def judged(memory: Memory, advice: Advice, space: Space, x: Any, outputs: Any, size: Any) -> Memory:
    """The memory after the advised step, but for its archive. `size` rows are in use."""
    xp, truth = library(memory.reach, outputs), outputs[:_JUDGED]
    is_drawn = _is_drawn(advice, len(truth), size)
    agreement = _agreement(predicted(advice, space, x[:_JUDGED]), truth, is_drawn)
    record = memory.record + _RECORD_RATE * (agreement - memory.record)
    is_proven = record >= _MIN_RECORD
    agreement = xp.where(is_proven, agreement, 0)
    value, values = outputs[ROW, 0], outputs[:, 0]
    gains = advice.proposes & (value < memory.archive.outputs[:, 0].min()) & (value > -np.inf)
    has_won = is_proven & gains & ~((values < value) & (np.arange(len(values)) < size)).any()
    reach = xp.clip(xp.where(gains, 2, 0.3) * advice.length, _MIN_REACH, _MAX_REACH)
    credit = xp.where(has_won, _CREDIT, xp.maximum(memory.credit - 1, 0))
    more, fewer = xp.minimum(1.5 * memory.free_steps + 1, MAX_FREE_STEPS), memory.free_steps / 3
    return memory._replace(
        agreement=agreement,
        record=record,
        free_steps=xp.where(agreement >= _GOOD, more, fewer),
        reach=xp.where(advice.proposes, reach, memory.reach).astype(memory.reach.dtype),
        credit=credit,
        has_won=has_won,
        doubt=xp.where((agreement >= _FAIR) | (credit > 0), 0, memory.doubt + 1),
        slack=xp.where(_narrows(memory), memory.slack - _NARROWING, memory.slack),
    )


def in_survey(memory: Memory, space: Space, stds: Any, first: Any, size: int) -> tuple[Any, Any]:
    """Raveled points for a survey's batch, and the rows to take them: spare ones, from `first`."""
    xp, space = library(memory.reach, stds), space.unfolded()
    model = Model.fit(memory.archive, space, xp.diag(stds))
    bowl = model.bowl()
    step = bowl.least_within(math.sqrt(len(stds)) * memory.reach)
    length = xp.sqrt((step * step).sum())
    steps = xp.stack([m * step if m >= 1 else bowl.least_within(m * length) for m in _MULTIPLES])
    proposals = space.lowered((model.origin + dot(steps, model.basis)).astype(stds.dtype))
    places = np.arange(size, dtype=np.int32) - first
    is_taken = (places >= 0) & (places < len(steps)) & model.is_sound & xp.isfinite(proposals).all()
    return proposals[xp.clip(places, 0, len(steps) - 1)], is_taken


def surveyed(memory: Memory, x: Any, outputs: Any, is_taken: Any) -> Memory:
    """The memory after a survey's batch."""
    xp = library(memory.reach, outputs)
    values = xp.where(xp.isfinite(outputs[:, 0]), outputs[:, 0], np.inf)
    gains = values.min() < memory.archive.outputs[:, 0].min()
    has_won = xp.where(gains, is_taken[values.argmin()], memory.has_won)
    return memory._replace(has_won=has_won).including(x, outputs, len(x))


def _narrows(memory: Memory) -> Any:
    return (memory.credit > 0) & (memory.slack > 0)


def _is_drawn(advice: Advice, count: int, size: Any) -> Any:
    rows = np.arange(count)
    return (rows < size) & ~(advice.proposes & (rows == ROW))


def _agreement(guess: Any, truth: Any, is_used: Any) -> Any:
    """The least τ of the value and of each constraint that some point breaks, or is said to.

    A tie counts for nothing, so a plateau earns no trust. What is not valid is the worst.
    """
    xp = library(guess, truth)
    truth = xp.where(truth < np.inf, truth, np.inf)
    pairs = (truth[:, None] < truth) & (is_used[:, None] & is_used)[..., None]
    score = (pairs & (guess[:, None] < guess)).sum(axis=(0, 1))
    score -= (pairs & (guess[:, None] > guess)).sum(axis=(0, 1))
    count = is_used.sum()
    is_broken = (is_used[:, None] & ((truth > 0) | (guess > 0))).any(axis=0)
    matters = is_broken | (np.arange(len(score)) == 0)
    return xp.where(matters, score / (count * (count - 1) // 2), 1).min().astype(truth.dtype)
