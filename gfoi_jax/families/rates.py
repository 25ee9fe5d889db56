"""The adaptive family's learning rates, which follow from d and N alone."""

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
_PATIENT_FALL = 0.15


class Rates(NamedTuple):
    """Each field is given with its name in Table 1 of Hansen's tutorial (arXiv:1604.00772)."""

    effective_size: float  # μ_eff
    step_path: float  # c_σ
    step_size: float  # c_σ / d_σ
    shape_path: float  # c_c
    rank_one: float  # c_1
    rank_mu: float  # c_μ
    negative: float  # The size of the negative weights' sum.
    normal_length: float  # E‖N(0, I)‖
    max_growth: float  # Not in CMA-ES: the most that log σ grows in a step.
    patient_fall: float  # Not in CMA-ES: the most that it falls, on a kink.
    momentum: float  # Not in CMA-ES: the mean also moves by this much of the shape path.

    @classmethod
    def of(cls, size: int, num_samples: int, speed_up: float) -> Self:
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
        rank_one = speed_up * 2 / ((size + 1.3) ** 2 + better)
        rank_mu = speed_up * 2 * (better + 1 / better - 1.75) / ((size + 2) ** 2 + better)
        rank_mu = min(_RANK_MU_FACTOR**haste * rank_mu, 1 - rank_one)
        negative = min(
            1 + rank_one / rank_mu,
            1 + 2 * worse / (better + 2),
            (1 - rank_one - rank_mu) / (size * rank_mu),
        )
        return cls(
            effective_size=better,
            step_path=step_path,
            step_size=step_path / damping,
            shape_path=shape_path,
            rank_one=rank_one,
            rank_mu=rank_mu,
            negative=negative,
            normal_length=math.sqrt(2)
            * math.exp(math.lgamma((size + 1) / 2) - math.lgamma(size / 2)),
            max_growth=min(1, _CAREFUL_GROWTH + haste**2),
            patient_fall=_PATIENT_FALL / (haste * size),
            # With this root, the total that a move adds to the later ones is the same at every d.
            momentum=haste * _MOMENTUM * math.sqrt(shape_path),
        )
