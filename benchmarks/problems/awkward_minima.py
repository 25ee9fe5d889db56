"""Random problems with known answers, posed as awkwardly as users pose them.

Each variable has units of its own, between 1e-6 and 1e6, and so has the loss. Half of the losses
hold a large constant. A quarter of the answers lie up to 1,000 units from 0. A start may be near
the answer, 0, partly 0, far too small, or on bounds. A bound may be near, distant or absent.

The data choose among the losses in `LOSSES`, so that all of them share one program.
"""

import functools

import numpy as np

from benchmarks.problems import curves
from benchmarks.problems.known_minima import KINDS, Kind

# Each is a function of rotated offsets from the answer, and of the array library. With it goes the
# greatest ratio between the lengths of its valley's axes.
LOSSES = {
    "smooth": (lambda y, xp: xp.sum(xp.sqrt(1 + y**2) - 1 + y**2 / 4), 10),
    "ill-conditioned": (lambda y, xp: xp.sum(y**2), 1_000),
    "L1": (lambda y, xp: xp.sum(xp.abs(y)), 30),
    "max": (lambda y, xp: xp.max(xp.abs(y)), 30),
    "narrow well": (lambda y, xp: -xp.exp(-xp.sum(y**2)), 3),
    "no minimum": (lambda y, xp: xp.exp(-y[0]) + xp.sum(y[1:] ** 2), 3),
}
NAMES = list(LOSSES)
CONVEX = NAMES[:4]
NUM_RESIDUALS = 24


def _offset(x, data):
    return (x - data["answer"]) / data["units"]


def _loss(x, data, xp):
    """The slope at the answer is balanced by the active bounds or by the constraint."""
    offset = _offset(x, data)
    shapes = xp.stack([shape(data["matrix"] @ offset, xp) for shape, _ in LOSSES.values()])
    value = shapes[data["loss"].astype(np.int32)] + data["slope"] @ offset
    return data["factor"] * (data["constant"] + value)


def _start(rng, answer, units):
    near = answer + units * rng.normal(size=len(units))
    starts = [near, near, 0 * near, near * rng.integers(2, size=len(near)), 1e-6 * near]
    return starts[rng.integers(len(starts))]


def _free(rng, size, digits, names=NAMES):
    """A problem with no limits. Its constant takes up to 60% of the floats' `digits`."""
    name = rng.choice(names)
    stretch = LOSSES[name][1] ** rng.uniform(0.5, 1)
    basis, _ = np.linalg.qr(rng.normal(size=(size, size)))
    units = 10 ** rng.uniform(-6, 6, size)
    is_remote = rng.uniform() < (1 if name == "narrow well" else 1 / 4) and name != "no minimum"
    answer = units * rng.normal(size=size) * 10 ** (is_remote * rng.uniform(0, 3))
    x0 = _start(rng, answer, units)
    if name == "narrow well":  # Outside the well there is nothing to follow.
        x0 = answer + units * basis[0] * rng.uniform(0.1, 2)
    return {
        "x0": x0,
        "answer": answer,
        "units": units,
        "matrix": np.geomspace(1 / stretch, 1, size)[:, None] * basis,
        "factor": 10 ** rng.uniform(-8, 8),
        "constant": rng.choice([0, 0, 1, -1]) * 10 ** rng.uniform(0, 0.6 * digits),
        "slope": np.zeros(size),
        "loss": NAMES.index(name),
    }


def _with_bounds(rng, data, side):
    """The answer is on its lower bound where `side` is 1, and on its upper one where it is −1."""
    shape = 2, len(side)
    gaps = [rng.uniform(0.5, 3, shape), 10 ** rng.uniform(1, 12, shape), np.full(shape, np.inf)]
    below, above = data["units"] * np.choose(rng.integers(3, size=shape), gaps)
    lower = data["answer"] - np.where(side == 1, 0, below)
    upper = data["answer"] + np.where(side == -1, 0, above)
    slope = side * rng.uniform(0.1, 1, len(side))
    x0 = np.clip(data["x0"], lower, upper)
    if rng.uniform() < 1 / 4 and NAMES[data["loss"]] in CONVEX:
        x0 = np.where(below < 3 * data["units"], lower, x0)
        x0 = np.where(above < 3 * data["units"], upper, x0)
    return data | {"x0": x0, "lower": lower, "upper": upper, "slope": slope}


def _in_bounds(rng, size, digits):
    """In half of the convex problems, some of the bounds are active."""
    data = _free(rng, size, digits, [*CONVEX, "narrow well"])
    is_active = rng.uniform() < 1 / 2 and NAMES[data["loss"]] in CONVEX
    return _with_bounds(rng, data, is_active * rng.permutation(np.resize([1, 0, -1, 0], size)))


def _on_a_ball(rng, size, digits):
    """The answer lies on a ball whose centre is uphill, so it meets the KKT conditions."""
    slope = rng.normal(size=size)
    return _free(rng, size, digits, CONVEX) | {"slope": slope / np.linalg.norm(slope)}


def _linear_fit(rng, size, digits):
    """The noise is orthogonal to the columns, so it does not move the answer."""
    data = _free(rng, size, digits, ["ill-conditioned"])
    basis, _ = np.linalg.qr(rng.normal(size=(NUM_RESIDUALS, size + 1)))
    noise = np.sqrt(abs(data["constant"])) * basis[:, -1]
    data |= {"matrix": basis[:, :-1] @ data["matrix"], "noise": noise}
    return _with_bounds(rng, data, np.zeros(size))


def _linear_errors(x, data, xp):
    return xp.sqrt(data["factor"]) * (data["matrix"] @ _offset(x, data) + data["noise"])


def _curve_fit(rng):
    data = KINDS["residuals"].draw(rng)
    units = 10 ** rng.uniform(-6, 6, len(curves.X0))
    data |= {"x0": units * data["x0"], "answer": units * data["answer"]}
    return data | {"units": units, "factor": 10 ** rng.uniform(-8, 8)}


def _curve_errors(x, data, xp):
    return xp.sqrt(data["factor"]) * KINDS["residuals"].fun(x / data["units"], data, xp)


def kinds(size, dtype):
    """The kinds that have this many variables, by their names. The curves have four."""

    def sized(draw):
        return functools.partial(draw, size=size, digits=-np.log10(np.finfo(dtype).eps))

    found = {
        "No limits": Kind(sized(_free), _loss),
        "Bounds": Kind(sized(_in_bounds), _loss),
        "A constraint": Kind(sized(_on_a_ball), _loss, KINDS["constraint"].constraint),
    }
    if size == len(curves.X0):
        return found | {"Residuals of curves": Kind(_curve_fit, _curve_errors, has_residuals=True)}
    linear = Kind(sized(_linear_fit), _linear_errors, has_residuals=True)
    return found | {"Linear residuals, in bounds": linear}
