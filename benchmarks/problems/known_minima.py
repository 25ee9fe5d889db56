"""Small problems whose minima are known, of several kinds that each make one batch.

A kind's `draw(rng)` gives one problem's data as a dictionary of arrays, with its start under "x0"
and its minimiser under "answer". Its functions take `(x, data, xp)`, so that JAX can solve a
problem and NumPy can judge the result in float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import gfoi_jax as gfoi
from benchmarks.problems import curves

SIZE = 5
SHAPES = list(curves.CURVES.values())


class Kind(NamedTuple):
    """With `has_residuals`, `fun` returns those. Data with "lower" and "upper" have bounds."""

    draw: Callable
    fun: Callable
    constraint: Callable | None = None
    has_residuals: bool = False

    def batch(self, count, seed, dtype=np.float32):
        """The data of this many problems, stacked."""
        each = [self.draw(np.random.default_rng([seed, n])) for n in range(count)]
        return {name: np.array([data[name] for data in each], dtype) for name in each[0]}

    def solve(self, data, key):
        """One call of `solve`, with no settings."""

        def fun(x):
            output = self.fun(x, data, jnp)
            return gfoi.Evaluation(residuals=output) if self.has_residuals else output

        bounds = (data["lower"], data["upper"]) if "lower" in data else None
        constraints = self.constraint and (lambda x: self.constraint(x, data, jnp))
        return gfoi.solve(fun, data["x0"], key=key, bounds=bounds, constraints=constraints)

    def value(self, x, data):
        with np.errstate(all="ignore"):
            output = self.fun(x, data, np)
        return np.sum(output**2) if self.has_residuals else output

    def is_feasible(self, x, data):
        """The constraint's terms are of order 1, and may be off by the rounding of float32."""
        is_within = np.all((data.get("lower", x) <= x) & (x <= data.get("upper", x)))
        return is_within and (self.constraint is None or self.constraint(x, data, np) <= 1e-5)


def _valley(rng, stretch):
    """A rotated valley whose axes differ by up to `stretch`. Each variable has units of its own."""
    basis, _ = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))
    units = 10 ** rng.uniform(-4, 4, SIZE)
    answer = units * rng.normal(size=SIZE)
    return {
        "x0": answer + units * rng.normal(size=SIZE),
        "answer": answer,
        "units": units,
        "matrix": np.geomspace(1 / stretch, 1, SIZE)[:, None] * basis,
        "factor": 10 ** rng.uniform(-6, 6),
    }


def _offset(x, data):
    return (x - data["answer"]) / data["units"]


def _bowl(x, data, xp):
    return data["factor"] * xp.sum((data["matrix"] @ _offset(x, data)) ** 2)


def _kinks(x, data, xp):
    return data["factor"] * xp.sum(xp.abs(data["matrix"] @ _offset(x, data)))


def _tilted_bowl(x, data, xp):
    """It is convex, and has the gradient `slope` at the answer."""
    return _bowl(x, data, xp) + data["factor"] * (data["slope"] @ _offset(x, data))


def _in_a_box(rng):
    """The answer lies on one lower and one upper bound, and the slope points out through both."""
    data = _valley(rng, 10)
    side = rng.permutation([1, -1] + [0] * (SIZE - 2))
    below, above = data["units"] * rng.uniform(0.5, 3, (2, SIZE))
    lower = data["answer"] - below * (side != 1)
    upper = data["answer"] + above * (side != -1)
    slope = side * rng.uniform(0.1, 1, SIZE)
    return data | {"x0": rng.uniform(lower, upper), "lower": lower, "upper": upper, "slope": slope}


def _on_a_ball(rng):
    """The answer lies on a ball whose centre is uphill, so it meets the KKT conditions."""
    data = _valley(rng, 10)
    slope = rng.normal(size=SIZE)
    return data | {"slope": slope / np.linalg.norm(slope)}


def _outside_ball(x, data, xp):
    """The ball has radius 2, and its centre is at an offset of twice the slope."""
    offset = _offset(x, data)
    return xp.sum(offset**2) / 4 - data["slope"] @ offset


def _heights(p, data, xp):
    """The data choose among the curves, so that all of them share one program."""
    index = data["shape"].astype(np.int32)
    return xp.stack([curve.heights(p, xp) for curve in SHAPES])[index]


def _exact_curve(rng):
    data = {"x0": curves.X0, "answer": curves.X0 + rng.uniform(-0.4, 0.4, len(curves.X0))}
    data["shape"] = rng.integers(len(SHAPES))
    return data | {"heights": _heights(data["answer"], data, np)}


def _curve_with_outlier(rng):
    """The outlier is not among the first or last points, which one parameter could fit alone."""
    data = _exact_curve(rng)
    data["heights"][rng.integers(8, len(curves.TIMES) - 8)] += 3
    return data


def _errors(p, data, xp):
    return _heights(p, data, xp) - data["heights"]


def _mean_error(p, data, xp):
    return xp.mean(xp.abs(_errors(p, data, xp)))


KINDS = {
    "bowls": Kind(lambda rng: _valley(rng, 1_000), _bowl),
    "kinks": Kind(lambda rng: _valley(rng, 30), _kinks),
    "bounds": Kind(_in_a_box, _tilted_bowl),
    "constraint": Kind(_on_a_ball, _tilted_bowl, constraint=_outside_ball),
    "curves": Kind(_curve_with_outlier, _mean_error),
    "residuals": Kind(_exact_curve, _errors, has_residuals=True),
}
