"""Put raw features on a common footing, in a way that a few wild values cannot upset."""

from typing import NamedTuple

import numpy as np

# Values count as at most this many typical deviations from the median. For normal data that is 4σ.
_REACH = 6.0


class Whitening(NamedTuple):
    """`(features - centre) @ matrix` is roughly white, and `tamed` is that without wild values."""

    centre: np.ndarray
    matrix: np.ndarray
    tamed: np.ndarray


def whiten(features: np.ndarray, weights: np.ndarray, ridge: float) -> Whitening:
    """Standardise the columns, then multiply by (correlations + ridge·I)^(−1/2).

    The ridge keeps directions in which the data barely vary from being blown up. Those in which
    they do not vary at all, such as a constant column, are dropped.
    """
    centre = np.array([_median(column, weights) for column in features.T])
    offsets = features - centre
    # Zeros are left out, or a column that is mostly one value would have no size.
    units = np.array([_median(np.abs(c[c != 0]), weights[c != 0]) for c in offsets.T])
    tamed = np.clip(offsets / np.where(units > 0, units, 1), -_REACH, _REACH)
    tamed -= np.average(tamed, axis=0, weights=weights)
    stds = np.sqrt(np.average(tamed**2, axis=0, weights=weights))
    tamed *= _reciprocal(stds)
    variances, axes = np.linalg.eigh(tamed.T * (weights / weights.sum()) @ tamed)
    root = axes * _reciprocal(np.sqrt(np.where(variances > 1e-12, variances + ridge, 0))) @ axes.T
    return Whitening(centre, _reciprocal(units * stds)[:, None] * root, tamed @ root)


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return np.quantile(values, 0.5, weights=weights, method="inverted_cdf") if len(values) else 0.0


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
