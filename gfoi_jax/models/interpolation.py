"""Quadratics that pass through nearby evaluations, for any number of outputs at once.

About the centre, each output is taken to be its Taylor series,

    y(u) = y(0) + g·u + ½·uᵀ(H₀ + ΔH)u + a cubic term,

where H₀ is the last model's Hessian. ΔH and the cubic term get Gaussian priors, and g gets none.
Without the cubic term, the posterior mean is Powell's least-change interpolant (NEWUOA, 2006). With
it, a distant point counts for less, so the set of points needs no upkeep. The covariance of g does
not depend on the outputs. It says in which direction the slope is least certain, and so does the
work of Powell's Lagrange polynomials.

The k coordinates u are whitened, and the trust region is |u| ≤ 1.
"""

import numpy as np

from gfoi_jax.models.quadratic import Quadratic

_EPS = np.finfo(float).eps
# The cubic term is expected to match the quadratic one at this many trust radii.
_REACH = 50
# The share of the cubic term's variance that stands for higher terms, and so is each point's own.
_UNEXPLAINED = 0.3
# A point's error is also this share of its change of value. So the steep walls of a narrow valley,
# if they are not quite quadratic, do not drown its floor. BBOB's ellipsoids need that.
_RELATIVE_ERROR = 0.01


class Interpolation:
    """What a fit needs to know of the points.

    Args:
        moves: Each point's u (n, k).
        rises: Each point's value, less the centre's (n,).
        finest: The distance under which rounding hides a slope.
        eps: The precision of the evaluations.

    Attributes:
        is_used: (n,). The centre itself is not used, and nor is a point that is very far away.
        axes: With `certainties` (k,), the principal axes (k, k) of the covariance of g, as rows.
            The error of g along one goes as 1/certainty, and the last is the least certain.
    """

    def __init__(self, moves: np.ndarray, rises: np.ndarray, finest: float, eps: float) -> None:
        squares = np.vecdot(moves, moves)
        self.is_used = (squares > (eps * max(finest, 1)) ** 2) & (squares < eps**-1.5)
        self._moves = moves = moves[self.is_used]
        squares = squares[self.is_used]
        count, size = moves.shape

        products = moves @ moves.T
        covariance = products / _REACH**2
        covariance += 1
        covariance *= products
        covariance *= products
        steepness = _steepness(abs(rises[self.is_used]) / squares, eps)
        errors = _UNEXPLAINED * squares / _REACH**2 + (_RELATIVE_ERROR * steepness) ** 2
        variances = covariance.diagonal() + errors * squares**2 + finest**4
        # The ridge keeps the matrix positive definite in spite of rounding.
        np.fill_diagonal(covariance, variances * (1 + 16 * count * eps))
        self._cholesky = np.linalg.cholesky(covariance)

        equations = self._whitened(moves)
        if count < size:
            equations = np.concatenate([equations, np.zeros((size - count, size))])
        left, certainties, self.axes = np.linalg.svd(equations, full_matrices=False)
        least = 16 * _EPS * max(certainties[0], 1)
        self._left = left[:count] * (certainties > least)
        self.certainties = np.maximum(certainties, least)

    @property
    def resolution(self) -> float:
        """The step of a finite difference that is as wrong as the fit's least certain slope."""
        return 1 / self.certainties[-1]

    def uncertainties(self, moves: np.ndarray) -> np.ndarray:
        """For each move, how uncertain the slope leaves the change that it makes."""
        return np.linalg.norm(moves @ self.axes.T / self.certainties, axis=1)

    def jacobian(self, changes: np.ndarray) -> np.ndarray:
        """The slopes alone (k, outputs), from the used points' changes (used, outputs)."""
        weights = self._whitened(self._left, transposed=True)
        return (self.axes.T / self.certainties) @ weights.T @ changes

    def fit(self, changes: np.ndarray, hessians: np.ndarray) -> Quadratic:
        """The quadratics for the used points' changes (used, outputs), given H₀ (outputs, k, k)."""
        moves = self._moves
        seen = self._whitened(changes)
        expected = self._whitened(np.vecdot(moves @ hessians, moves).T / 2)
        kept = _shares_kept(self._beyond_slopes(seen), self._beyond_slopes(expected))
        targets = seen - kept * expected
        gradients = (targets.T @ self._left / self.certainties) @ self.axes
        weights = self._whitened(self._beyond_slopes(targets), transposed=True)
        updates = 2 * (weights.T[:, None] * moves.T) @ moves
        return Quadratic(np.zeros(len(kept)), gradients, kept[:, None, None] * hessians + updates)

    def _whitened(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve with the covariance's Cholesky factor, or with its transpose."""
        # SciPy's `solve_triangular` takes five times as long to check its small arguments.
        from scipy.linalg.blas import dtrsm

        # The factor's transpose is in Fortran's order, so it need not be copied.
        return dtrsm(1.0, self._cholesky.T, columns, trans_a=not transposed)

    def _beyond_slopes(self, targets: np.ndarray) -> np.ndarray:
        """The part of some whitened columns that no gradient explains."""
        return targets - self._left @ (self._left.T @ targets)


def _steepness(curvatures: np.ndarray, eps: float) -> np.ndarray:
    """The curvature that each point's value implies, over the median one."""
    median = np.sort(curvatures)[len(curvatures) // 2] if len(curvatures) else 0
    if median == 0:
        return np.zeros_like(curvatures)
    return np.fmin(curvatures / median, eps**-0.5)


def _shares_kept(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For each output, the share of H₀ that fits best. Without it, one huge value would spoil the
    Hessian long after its point had gone."""
    scaled = expected / abs(expected).max(axis=0, initial=0)
    shares = np.vecdot(seen.T, scaled.T) / np.vecdot(expected.T, scaled.T)
    # The share is NaN if H₀ expects nothing, and is then taken as 1.
    return np.maximum(np.fmin(shares, 1), 0)
