"""Optuna's distributions as the options of a search, and its parameters as rows."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial

from gfoi_jax.families.adaptive import AdaptiveGaussian
from gfoi_jax.families.discrete import Categorical
from gfoi_jax.families.product import Product

# A parameter with more steps than this is searched as a real, and rounded afterwards.
_MAX_STEPS = 10**6


def union(trials: Iterable[FrozenTrial]) -> dict[str, BaseDistribution]:
    """Every parameter that any trial has had, with the widest range that it has had.

    A trial that does not use a conditional parameter simply ignores the value that it was offered.
    """
    found: dict[str, Any] = {}
    for trial in trials:
        for name, new in trial.distributions.items():
            old = found.get(name)
            found[name] = new if old is None or old == new else _hull(old, new)
    return {name: found[name] for name in sorted(found) if not found[name].single()}


def _hull(one: Any, other: Any) -> BaseDistribution:
    """Trials from another study may have had other choices or scales. The later ones then count."""
    is_alike = type(one) is type(other) and hasattr(one, "log") and one.log == other.log
    if not is_alike:
        return other
    low, high = min(one.low, other.low), max(one.high, other.high)
    if one.step == other.step and one.low == other.low:
        return max(one, other, key=lambda own: own.high)
    kind = IntDistribution if isinstance(one, IntDistribution) else FloatDistribution
    return kind(low, high, log=one.log)


def nearest(value: Any, distribution: Any) -> Any:
    """The nearest number that a distribution of integers or floats allows."""
    low, high, step = distribution.low, distribution.high, distribution.step
    if step is not None:
        value = low + step * round((value - low) / step)
    return type(low)(min(max(value, low), high))


@dataclasses.dataclass(frozen=True)
class _NumericParameter:
    """A number as one coordinate: a count of steps, an integer on a log scale, or a share."""

    distribution: Any

    @property
    def is_integer(self) -> bool:
        own = self.distribution
        return own.step is not None and (own.high - own.low) / own.step <= _MAX_STEPS

    @property
    def is_log(self) -> bool:
        return self.is_integer and self.distribution.log

    @property
    def limits(self) -> tuple[float, float]:
        return self.coordinate(self.distribution.low), self.coordinate(self.distribution.high)

    @property
    def middle(self) -> float:
        low, high = self.limits
        middle = math.sqrt(low * high) if self.is_log else (low + high) / 2
        return round(middle) if self.is_integer else middle

    def coordinate(self, value: Any) -> float:
        own = self.distribution
        if self.is_integer:
            return value if self.is_log else round((value - own.low) / own.step)
        value, low, high = (math.log(a) if own.log else a / 2 for a in (value, own.low, own.high))
        return (value - low) / (high - low) if high > low else 0.0

    def value(self, coordinate: float) -> Any:
        own = self.distribution
        if self.is_integer:
            return nearest(coordinate if self.is_log else own.low + coordinate * own.step, own)
        if own.log:
            return nearest(own.low ** (1 - coordinate) * own.high**coordinate, own)
        return nearest((1 - coordinate) * own.low + coordinate * own.high, own)


class ParameterSpace:
    """A row holds the numbers' coordinates, and then the index of each choice."""

    def __init__(self, distributions: Mapping[str, BaseDistribution]) -> None:
        self.distributions = dict(distributions)
        self._choices = {
            name: own
            for name, own in distributions.items()
            if isinstance(own, CategoricalDistribution)
        }
        self._ranges = {
            name: _NumericParameter(own)
            for name, own in distributions.items()
            if name not in self._choices
        }

    def options(self, start: np.ndarray) -> dict[str, Any]:
        """The options of a search whose first point has this row."""
        ranges, counts = self._ranges.values(), [len(c.choices) for c in self._choices.values()]
        # Each choice starts as probabilities that are all but even, with their mode at the start.
        pairs = zip(counts, start[len(ranges) :], strict=True)
        choices = [
            (100 + (np.arange(count) == index)) / (100 * count + 1) for count, index in pairs
        ]
        if not ranges:
            return {"x0": choices, "family": Categorical()}
        lower, upper = np.array([own.limits for own in ranges], float).T
        integers, logs = np.array([(own.is_integer, own.is_log) for own in ranges]).T
        options: dict[str, Any] = {
            "x0": {"numbers": start[: len(ranges)]},
            "bounds": ({"numbers": lower}, {"numbers": upper}),
            "integrality": {"numbers": integers},
            "log_scale": {"numbers": logs},
        }
        if choices:  # A dictionary's leaves come in the order of its keys.
            options["x0"]["unordered"] = choices
            options["family"] = Product({"numbers": AdaptiveGaussian(), "unordered": Categorical()})
        return options

    @property
    def middle(self) -> np.ndarray:
        """The row with the middle of each range, and the first of each choice."""
        return np.array(
            [own.middle for own in self._ranges.values()] + [0] * len(self._choices), float
        )

    def row(self, params: Mapping[str, Any]) -> np.ndarray | None:
        """The row of a trial's parameters, or None if one lies outside the space.

        A parameter that the trial did not use is as in `middle`.
        """
        row = self.middle
        for column, name in enumerate([*self._ranges, *self._choices]):
            if name not in params:
                continue
            own: Any = self.distributions[name]
            try:
                number = own.to_internal_repr(params[name])
            except ValueError:
                return None
            if name in self._ranges and not own.low <= number <= own.high:
                return None
            row[column] = self._ranges[name].coordinate(number) if name in self._ranges else number
        return row

    def params(self, row: np.ndarray) -> dict[str, Any]:
        numbers = iter(row.tolist())
        params = {name: own.value(next(numbers)) for name, own in self._ranges.items()}
        return params | {
            name: own.choices[int(next(numbers))] for name, own in self._choices.items()
        }
