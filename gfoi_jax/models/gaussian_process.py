"""A Gaussian process with a Matérn-5/2 kernel, for a few hundred points. It is NumPy alone.

The covariance of the values at two points is

    amplitude · (1 + s + s²/3) · exp(−s),    s² = 5 · Σⱼ (xⱼ − x′ⱼ)² / lengthⱼ²,

and each observed value also has independent noise. The hyperparameters maximise the marginal
likelihood times a prior, as in chapters 2 and 5 of Rasmussen and Williams (2006). The prior expects
points in the unit cube and values that scatter by about 1. Its lengths grow as √d, as Hvarfner,
Hellsten and Nardi (2024) advise, so that points do not all become unrelated in many dimensions.
"""

from typing import NamedTuple, Self

import numpy as np

# The prior of each hyperparameter is log-normal: its median, and the deviation of its logarithm.
_LENGTH, _AMPLITUDE, _NOISE = (0.3, 1.0), (1.0, 1.0), (1e-3, 3.0)
# No logarithm goes further than this many deviations from its median. So there is always enough
# noise for Cholesky's method, even if points repeat.
_REACH = 4.0
# Each tuning starts where the last one ended, so it needs few iterations.
_MAX_ITERATIONS = 10


class Hyperparameters(NamedTuple):
    """`amplitude` and `noise` are variances. Several features may share one of the `lengths`."""

    lengths: np.ndarray
    amplitude: float
    noise: float

    @classmethod
    def from_logs(cls, logs: np.ndarray) -> Self:
        return cls(np.exp(logs[:-2]), *np.exp(logs[-2:]))


def prior(num_lengths: int) -> tuple[np.ndarray, np.ndarray]:
    """The means and the standard deviations of the hyperparameters' logarithms."""
    length = _LENGTH[0] * num_lengths**0.5, _LENGTH[1]
    medians, deviations = np.array([length] * num_lengths + [_AMPLITUDE, _NOISE]).T
    return np.log(medians), deviations


class GaussianProcess(NamedTuple):
    """The posterior of a process whose prior mean is 0.

    Attributes:
        x: The observed points, with their values `y` and the `noise` variance of each.
        lengths: One for each column of `x`.
        whitening: The inverse of the Cholesky factor of the observations' covariance.
        weights: That covariance's inverse, times `y`.
    """

    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray
    lengths: np.ndarray
    amplitude: float
    whitening: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(
        cls, x: np.ndarray, y: np.ndarray, lengths: np.ndarray, amplitude: float, noise: np.ndarray
    ) -> Self:
        covariance = amplitude * _matern(_distances(x / lengths, x / lengths))
        whitening = _inverse_factor(covariance + np.diag(noise))
        return cls(x, y, noise, lengths, amplitude, whitening, whitening.T @ (whitening @ y))

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and the standard deviations at these points, without the noise."""
        covariances = self.amplitude * _matern(_distances(x / self.lengths, self.x / self.lengths))
        explained = covariances @ self.whitening.T
        variances = self.amplitude - np.einsum("ij,ij->i", explained, explained)
        return covariances @ self.weights, np.sqrt(np.maximum(variances, 1e-14 * self.amplitude))

    def given(self, x: np.ndarray, y: np.ndarray) -> Self:
        """The posterior if the values at these points were also known, all but exactly."""
        if not len(x):
            return self
        noise = np.append(self.noise, np.full(len(x), 1e-8 * self.amplitude))
        x, y = np.concatenate([self.x, x]), np.append(self.y, y)
        return self.fit(x, y, self.lengths, self.amplitude, noise)


def tuned(x: np.ndarray, y: np.ndarray, groups: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Improve the logarithms of the hyperparameters. `groups` names each column's length."""
    from scipy import optimize

    means, deviations = prior(len(logs) - 2)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_likelihood(x, y, groups, Hyperparameters.from_logs(logs))
        scores = (logs - means) / deviations
        return scores @ scores / 2 - value, scores / deviations - gradient

    bounds = optimize.Bounds(means - _REACH * deviations, means + _REACH * deviations)
    options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-4}
    return optimize.minimize(cost, logs, jac=True, bounds=bounds, options=options).x


def log_likelihood(
    x: np.ndarray, y: np.ndarray, groups: np.ndarray, hyperparameters: Hyperparameters
) -> tuple[float, np.ndarray]:
    """The log of the marginal likelihood, and its gradient by the hyperparameters' logarithms."""
    lengths, amplitude, noise = hyperparameters
    x = x / lengths[groups]
    s = _distances(x, x)
    covariance = amplitude * _matern(s)
    whitening = _inverse_factor(covariance + noise * np.eye(len(y)))
    inverse = whitening.T @ whitening
    weights = inverse @ y
    value = np.log(whitening.diagonal()).sum() - (y @ weights + len(y) * np.log(2 * np.pi)) / 2

    # A change dK of the covariance changes the value by the sum of pull · dK.
    pull = (np.outer(weights, weights) - inverse) / 2
    pairs = pull * (5 / 3 * amplitude) * (1 + s) * np.exp(-s)
    by_column = 2 * (pairs.sum(axis=1) @ x**2 - ((pairs @ x) * x).sum(axis=0))
    by_length = np.bincount(groups, by_column, len(lengths))
    return value, np.append(by_length, [(pull * covariance).sum(), noise * pull.trace()])


def _distances(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The kernel's s, between the rows of two arrays that have been divided by the lengths."""
    squares = (one**2).sum(axis=1)[:, None] + (other**2).sum(axis=1) - 2 * one @ other.T
    return np.sqrt(5 * np.maximum(squares, 0))


def _matern(s: np.ndarray) -> np.ndarray:
    return (1 + s * (1 + s / 3)) * np.exp(-s)


def _inverse_factor(covariance: np.ndarray) -> np.ndarray:
    """If rounding has made the matrix indefinite, its diagonal is raised until it is not."""
    from scipy.linalg import lapack

    for jitter in (0, *np.logspace(-10, 0, 6)):
        factor, failed = lapack.dpotrf(covariance + np.diag(jitter * covariance.diagonal()), True)
        if not failed:
            return lapack.dtrtri(factor, True)[0]
    raise np.linalg.LinAlgError("The Gaussian process was given points that are not finite.")
