"""Batches of small least-squares fits with noisy data: smooth curves, rough ones, and an ODE."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.curves import CURVES, TIMES, X0


class Model(NamedTuple):
    """Each true parameter lies within `spread` of the start, and the data have this `noise`.

    Attributes:
        heights: The curve that is fitted, as a JAX function of the parameters.
        exact: The curve that makes the data, if `heights` only approximates it.
    """

    title: str
    heights: Callable
    start: np.ndarray = X0
    spread: float = 0.4
    noise: float = 0.02
    exact: Callable | None = None

    def drawn(self, size, seed):
        """The true parameters of this many fits, and a row of data for each."""
        rng = np.random.default_rng(seed)
        shifts = rng.uniform(-self.spread, self.spread, (size, len(self.start)))
        truths = (self.start + shifts).astype(np.float32)
        exact = np.asarray(jax.jit(jax.vmap(self.exact or self.heights))(truths))
        return truths, (exact + self.noise * rng.normal(size=exact.shape)).astype(np.float32)

    def residuals(self, p, data):
        return self.heights(p) - data


def populations(p, rtol=1e-3):
    """Lotka and Volterra's prey and predators at 20 times, by an adaptive solver."""
    import diffrax

    def rates(t, y, p):
        return jnp.array([p[0] * y[0] - p[1] * y[0] * y[1], p[2] * y[0] * y[1] - p[3] * y[1]])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        t0=0.0,
        t1=8.0,
        dt0=0.1,
        y0=jnp.array([2.0, 1.0]),
        args=p,
        saveat=diffrax.SaveAt(ts=jnp.linspace(0, 8, 20)),
        stepsize_controller=diffrax.PIDController(rtol, 1e-6),
        max_steps=128,
        throw=False,
        adjoint=diffrax.ForwardMode(),
    ).ys.ravel()


def _of_many_fits(name):
    return Model(CURVES[name].title, lambda p: CURVES[name].heights(p, jnp))


def _floats(*numbers):
    return np.array(numbers, np.float32)


# The rules of the Gauss-Newton step were chosen with these in view.
TUNING = {
    "peak": _of_many_fits("peak"),
    "decays": _of_many_fits("decays"),
    "saturation": Model(
        "Saturation", lambda p: p[0] * TIMES / (p[1] + TIMES) + p[2], _floats(1, 1, 0)
    ),
    "hinge": Model(
        "A hinge",
        lambda p: p[0] * jnp.maximum(TIMES - 2 * p[1], 0) + p[2] * TIMES + p[3],
    ),
    "pulse": Model(
        "A pulse with sharp edges",
        lambda p: p[0] * (abs(TIMES - 2 * p[1]) < p[2]) + p[3],
    ),
    "ode": Model(
        "Prey and predators, by diffrax",
        populations,
        _floats(1, 1, 1, 1),
        spread=0.15,
        noise=0.05,
        exact=lambda p: populations(p, 1e-6),
    ),
}
# These were first run when the rules were fixed.
HELD_OUT = {
    "ringing": _of_many_fits("ringing"),
    "dose": _of_many_fits("dose"),
    "growth": Model(
        "Logistic growth",
        lambda p: p[0] / (1 + jnp.exp(-3 * p[1] * (TIMES - 2 * p[2]))),
        _floats(1, 1, 1),
    ),
    "resonance": Model(
        "A resonance on a slope",
        lambda p: p[0] / (1 + (2 * (TIMES - 2 - p[1]) / p[2]) ** 2) + p[3] + p[4] * TIMES / 4,
        _floats(1, 0, 1, 0, 0),
    ),
    "power": Model("A power law", lambda p: p[0] * (TIMES / 2 + 0.1) ** p[1], _floats(1, 1)),
    "clipped": Model(
        "A clipped wave",
        lambda p: jnp.minimum(2 * p[0] * jnp.sin(TIMES + p[3]), 0.7 * p[1]) + p[2],
    ),
}
MODELS = TUNING | HELD_OUT
