"""The adaptive family's learning rates, which follow from d and N alone."""

import functools
import math
from typing import NamedTuple, Self

import numpy as np

# Where the rates depart from CMA-ES's. Tuned on BBOB's instances from 6 up. The first three apply
# in full up to `_FEW` samples, and fade beyond: whoever takes many samples wants care, not haste.
_FEW = 8
_RANK_MU_FACTOR = 2.5
_DAMPING_FACTOR = 0.6
_MOMENTUM = 0.5
_SHAPE_PATH_FACTOR = 0.75
_STEP_PATH_FACTOR = 1.4
# Many samples see any slope at all, and σ would grow faster than the mean can follow, until the
# search is lost. So with many samples, log σ grows by little more than this in a step.
_CAREFUL_GROWTH = 0.1
# On a sharp ridge σ falls to nothing before the shape has turned along it. So on a kink, log σ
# falls by at most this over d in a step of `_FEW` samples: about a sixth of its pace on a sphere.
_KINK_FALL = 0.15
# In many dimensions the axes' scales are learnt faster, and the step path is longer. Both set in
# from the first size to the second, and fade with more samples than the third.
MAX_SMALL, _LARGE, _FEW_WHEN_LARGE = 64, 200, 16
_AXIS_FACTOR, _MAX_AXIS_RATE = 3.0, 0.1


class Rates(NamedTuple):
    """Each field is given with its name in Table 1 of Hansen's tutorial (arXiv:1604.00772)."""

    effective_size: float  # μ_eff
    step_path: float  # c_σ
    step_size: float  # c_σ / d_σ
    shape_path: float  # c_c
    rank_one: float  # c_1
    rank_mu: float  # c_μ
    axis_one: float  # Not in CMA-ES: c_1 and c_μ for a scale for each axis.
    axis_mu: float
    negative: float  # The size of the negative weights' sum.
    normal_length: float  # E‖N(0, I)‖
    max_growth: float  # Not in CMA-ES: the most that log σ grows in a step.
    kink_fall: float  # Not in CMA-ES: the most that it falls, on a kink.
    momentum: float  # Not in CMA-ES: the mean also moves by this much of the shape path.

    @classmethod
    @functools.lru_cache(maxsize=256)
    def of(cls, size: int, num_samples: int, is_full: bool) -> Self:
        utilities = np.log((num_samples + 1) / 2 / np.arange(1, num_samples + 1))
        better, worse = (
            float(part.sum() ** 2 / (part @ part))
            for part in (utilities[utilities > 0], utilities[utilities < 0])
        )
        haste = min(1, _FEW / num_samples)
        step_path = min(1, _STEP_PATH_FACTOR * (better + 2) / (size + better + 5))
        excess = math.sqrt((better - 1) / (size + 1)) - 1
        damping = _DAMPING_FACTOR**haste * (1 + step_path + 2 * max(0, excess))
        shape_path = _SHAPE_PATH_FACTOR * (4 + better / size) / (size + 4 + 2 * better / size)
        largeness = float(np.interp(math.log(size), np.log([MAX_SMALL, _LARGE]), [0, 1]))
        largeness *= min(1, _FEW_WHEN_LARGE / num_samples)

        def shape_rates(speed_up: float) -> tuple[float, float, float]:
            one = speed_up * 2 / ((size + 1.3) ** 2 + better)
            mu = speed_up * 2 * (better + 1 / better - 1.75) / ((size + 2) ** 2 + better)
            mu = min(_RANK_MU_FACTOR**haste * mu, 1 - one)
            limits = 1 + one / mu, 1 + 2 * worse / (better + 2), (1 - one - mu) / (size * mu)
            return one, mu, min(limits)

        rank_one, rank_mu, negative = shape_rates(1)
        axis_one, axis_mu, axis_negative = shape_rates((size + 2) / 3)
        fastest = max(axis_mu, min(_AXIS_FACTOR * axis_mu, _MAX_AXIS_RATE))
        if is_full:
            axis_one, axis_mu = largeness * axis_one, largeness * min(fastest, _MAX_AXIS_RATE)
        else:
            axis_mu += largeness * (fastest - axis_mu)
            negative = axis_negative + largeness * (1 - axis_negative)
        return cls(
            effective_size=better,
            step_path=(1 - largeness / 2) * step_path,
            step_size=step_path / damping,
            shape_path=shape_path,
            rank_one=rank_one,
            rank_mu=rank_mu,
            axis_one=axis_one,
            axis_mu=axis_mu,
            negative=negative,
            normal_length=math.sqrt(2)
            * math.exp(math.lgamma((size + 1) / 2) - math.lgamma(size / 2)),
            max_growth=min(1, _CAREFUL_GROWTH + haste**2),
            kink_fall=_KINK_FALL / (haste * size),
            # With this root, the total that a move adds to the later ones is the same at every d.
            momentum=haste * _MOMENTUM * math.sqrt(shape_path),
        )
