"""What evaluating a point is expected to gain, by Gaussian processes. It is NumPy alone.

A point's *score* is the log of its expected improvement (Ament et al., 2023), plus the log of its
chance of meeting each constraint and of giving a value at all (Gardner et al., 2014). Each of those
has a process of its own. A pending point counts as if it had given what the processes predict, so
that the next point goes elsewhere (Ginsbourger et al., 2010).
"""

from typing import NamedTuple, Self

import numpy as np

from gfoi_jax.models import gaussian_process
from gfoi_jax.models.gaussian_process import GaussianProcess, Hyperparameters

# Past this many constraints, one process models the greatest of them all.
_MAX_CONSTRAINTS = 8
# The deviation of the logarithm of the values to which the worse half is limited.
_TAIL = 1.5


class Condition(NamedTuple):
    """The condition that a process's next observation, with its noise, is at most `limit`."""

    process: GaussianProcess
    limit: float

    def log_chance(self, x: np.ndarray) -> np.ndarray:
        from scipy import special

        means, deviations = self.process.predict(x)
        deviations = np.sqrt(deviations**2 + self.process.noise[0])
        return special.log_ndtr((self.limit - means) / deviations)


class Acquisition(NamedTuple):
    """The processes of one moment.

    Attributes:
        value: The process of the `warped` values.
        least: Its least mean at a known or pending point that is feasible, or else +inf.
        logs: The logarithms of the hyperparameters, with a row for the value, one for whether
            a call gives a value, and one for each constraint.
    """

    value: GaussianProcess
    conditions: list[Condition]
    least: float
    logs: np.ndarray

    @classmethod
    def fit(
        cls,
        x: np.ndarray,
        outputs: np.ndarray,
        groups: np.ndarray,
        pessimism: float,
        logs: np.ndarray,
        tunes: bool,
    ) -> Self:
        """Fit to evaluations, of which at least one must be valid.

        Args:
            outputs: A row for each point, with its value and its constraints, or with +inf.
            groups: For each column of `x`, the number of its length.
            pessimism: Far from all data, the value is expected at this quantile of those seen.
            logs: Those of the last fit. They are kept unless it `tunes`.
        """
        is_valid, logs = outputs[:, 0] < np.inf, logs.copy()

        def process(row: int, x: np.ndarray, y: np.ndarray) -> GaussianProcess:
            if tunes:
                logs[row] = gaussian_process.tuned(x, y, groups, logs[row])
            lengths, amplitude, noise = Hyperparameters.from_logs(logs[row])
            return GaussianProcess.fit(x, y, lengths[groups], amplitude, np.full(len(y), noise))

        def condition(row: int, x: np.ndarray, y: np.ndarray) -> Condition:
            scale = y.std() or 1.0
            return Condition(process(row, x, (y - y.mean()) / scale), -y.mean() / scale)

        y = warped(outputs[is_valid, 0])
        value = process(0, x[is_valid], y - np.quantile(y, pessimism))
        columns = enumerate(_constraints(outputs[is_valid, 1:]).T, 2)
        conditions = [condition(row, x[is_valid], y) for row, y in columns]
        if not is_valid.all():
            conditions.append(condition(1, x, np.where(is_valid, -1.0, 1.0)))
        new = cls(value, conditions, np.inf, logs)
        new = new._replace(least=new._least_mean(x[is_valid]))
        # Where calls have failed there is nothing to gain, however little is known of the value.
        means = np.maximum(value.predict(x[~is_valid])[0], np.nan_to_num(new.least, posinf=0))
        return new._replace(value=value.given(x[~is_valid], means))

    def scores(self, x: np.ndarray) -> np.ndarray:
        """While no point is feasible, only the chances count."""
        scores = sum((own.log_chance(x) for own in self.conditions), np.zeros(len(x)))
        if self.least == np.inf:
            return scores
        means, deviations = self.value.predict(x)
        return scores + np.log(deviations) + log_improvement((self.least - means) / deviations)

    def given_pending(self, x: np.ndarray) -> Self:
        if not len(x):
            return self

        def believing(process: GaussianProcess) -> GaussianProcess:
            return process.given(x, process.predict(x)[0])

        conditions = [own._replace(process=believing(own.process)) for own in self.conditions]
        least = min(self.least, self._least_mean(x))
        return self._replace(value=believing(self.value), conditions=conditions, least=least)

    def means(self, x: np.ndarray) -> np.ndarray:
        """The means of the warped value, or +inf where a condition more likely fails than holds."""
        means = self.value.predict(x)[0]
        for own in self.conditions:
            means[own.log_chance(x) < np.log(1 / 2)] = np.inf
        return means

    def _least_mean(self, x: np.ndarray) -> float:
        return self.means(x).min()


def warped(values: np.ndarray) -> np.ndarray:
    """Values in the same order, with no outlier and with a standard deviation of 1.

    The better half stays much as it is, and the worse half is squeezed by its ranks, so that a
    diverged run does not flatten all that matters. The idea is Vizier's (Song et al., 2024).
    """
    from scipy import special

    gaps = values / 2 - values.min() / 2  # Halved, since the difference could overflow.
    if not gaps.any():
        return gaps
    with np.errstate(over="ignore"):
        gaps = gaps / np.quantile(gaps[gaps > 0], 1 / 2)
    # The worse half may lie no higher than log-normal values of the same ranks would.
    ranks = (np.searchsorted(np.sort(gaps), gaps) + 1 / 2) / len(gaps)
    y = np.log1p(np.minimum(gaps, np.exp(_TAIL * np.maximum(special.ndtri(ranks), 0))))
    return y / y.std()


def first_logs(num_lengths: int) -> np.ndarray:
    """`Acquisition.logs` before any tuning."""
    return np.tile(gaussian_process.prior(num_lengths)[0], (2 + _MAX_CONSTRAINTS, 1))


def log_improvement(z: np.ndarray) -> np.ndarray:
    """log E[max(z − Z, 0)] for a standard normal Z, which is log(φ(z) + z·Φ(z)).

    Far below 0 the two terms cancel, so there φ(z) is taken out of the sum.
    """
    from scipy import special

    below, above = np.clip(z, -1e4, 0), np.maximum(z, 0)
    ratio = np.sqrt(np.pi / 2) * special.erfcx(-below / np.sqrt(2))  # Φ(z)/φ(z)
    low = np.log1p(below * ratio) - (z**2 + np.log(2 * np.pi)) / 2
    high = np.log(np.exp(-(above**2) / 2) / np.sqrt(2 * np.pi) + above * special.ndtr(above))
    return np.where(z < 0, low, high)


def _constraints(columns: np.ndarray) -> np.ndarray:
    """Each constraint in units of its usual size, with huge values squeezed and its sign kept."""
    sizes = np.quantile(abs(columns), 1 / 2, axis=0)
    sizes = np.where(sizes > 0, sizes, np.maximum(abs(columns).max(axis=0), 1e-300))
    with np.errstate(over="ignore"):
        columns = np.arcsinh(np.clip(columns / sizes, -1e3, 1e3))
    # A constraint that is only ever 0 where it holds, such as a flag, must hold clearly there.
    columns = np.where((columns == 0) & (columns.min(axis=0) == 0), -1 / 2, columns)
    return columns if columns.shape[1] <= _MAX_CONSTRAINTS else columns.max(axis=1, keepdims=True)
