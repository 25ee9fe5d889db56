"""Models of the kind that scientists fit, in SI units. The data are made from them, with noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.problems.least_squares import Problem

NOISE = 0.02


class Model(NamedTuple):
    """`curve(places, *parameters)` gives what is measured."""

    curve: Callable
    places: np.ndarray
    truth: tuple

    def problem(self, name, seed):
        """Noise of 2% of the data's spread, and a start that is off by a factor from 2 to 100 in
        every coordinate. `least` is the value at the minimum next to the truth."""
        rng, truth = np.random.default_rng([seed, *name.encode()]), np.array(self.truth, float)
        exact = self.curve(self.places, *truth)
        data = exact + NOISE * exact.std() * rng.normal(size=exact.shape)
        factors = np.exp(rng.uniform(np.log(2), np.log(100), len(truth)))
        start = truth * factors ** rng.choice([-1, 1], len(truth))
        problem = Problem(name, lambda p: self.curve(self.places, *p) - data, start, 0.0)
        return Problem(name, problem.residuals, start, problem.value(problem.polished(truth)))


def integrated(slope, state, times):
    """The last variable of an ODE at evenly spaced times, by Runge and Kutta's classical rule."""
    step, state, path = times[1] - times[0], np.array(state), []
    for _ in times:
        path.append(state[-1])
        a = slope(*state)
        b = slope(*(state + step / 2 * a))
        c = slope(*(state + step / 2 * b))
        state = state + step / 6 * (a + 2 * b + 2 * c + slope(*(state + step * c)))
    return np.array(path)


def intermediate(times, amount, first_rate, second_rate):
    """B, in the reactions 2A → B → C."""

    def slope(a, b):
        return np.array([-2 * first_rate * a * a, first_rate * a * a - second_rate * b])

    return integrated(slope, [amount, 0.0], times)


def infected(times, first_cases, contact_rate, recovery_rate):
    def slope(well, ill):
        cases = contact_rate * well * ill
        return np.array([-cases, cases - recovery_rate * ill])

    return integrated(slope, [1e6, first_cases], times)


# The library's rules were chosen with these in view.
TUNING = {
    "a capacitor's discharge": Model(
        lambda t, charge, capacitance, offset: (
            charge / capacitance * np.exp(-t / (1e6 * capacitance)) + offset
        ),
        np.linspace(0, 1.5e-3, 40),
        (1.5e-9, 3e-10, 0.2),
    ),
    "a spectral line": Model(
        lambda x, height, centre, width, base: (
            height * np.exp(-(((x - centre) / width) ** 2) / 2) + base
        ),
        np.linspace(2e-7, 1.2e-6, 80),
        (4e-13, 5.9e-7, 6e-8, 5e-14),
    ),
    "Michaelis and Menten's rate": Model(
        lambda c, most, half: most * c / (half + c), np.geomspace(1e-4, 1, 20), (3e-8, 2e-2)
    ),
    "logistic growth": Model(
        lambda t, capacity, first, rate: (
            capacity / (1 + (capacity / first - 1) * np.exp(-rate * t))
        ),
        np.linspace(0, 6e4, 40),
        (2e15, 1e13, 2e-4),
    ),
    "Gompertz's growth": Model(
        lambda t, volume, lag, rate: volume * np.exp(-lag * np.exp(-rate * t)),
        np.linspace(0, 5e6, 30),
        (2e-6, 5.0, 1e-6),
    ),
    "stress against strain": Model(
        lambda e, modulus, hardening, a, b: (
            (modulus * e + hardening * e**2) / (1 + a * e + b * e**2)
        ),
        np.linspace(0, 0.02, 50),
        (2e11, 1e13, 150, 3e4),
    ),
    "a reaction's intermediate": Model(intermediate, np.linspace(0, 600, 16), (2e-3, 2.0, 5e-3)),
}
# These were first run when the rules were fixed.
HELD_OUT = {
    "two lifetimes": Model(
        lambda t, a, short, b, long: a * np.exp(-t / short) + b * np.exp(-t / long),
        np.linspace(0, 2e-8, 80),
        (3e4, 8e-10, 1e4, 5e-9),
    ),
    "a resonance": Model(
        lambda f, power, centre, width, base: power / (1 + ((f - centre) / width) ** 2) + base,
        np.linspace(1e9, 9e9, 80),
        (2e-9, 4.2e9, 4e8, 1e-10),
    ),
    "Hill's binding curve": Model(
        lambda c, most, half, power: most / (1 + (half / c) ** power),
        np.geomspace(1e-8, 1e-3, 30),
        (6e-10, 4e-6, 1.8),
    ),
    "Weibull's growth": Model(
        lambda t, mass, time, shape: mass * (1 - np.exp(-((t / time) ** shape))),
        np.linspace(1e5, 3e7, 30),
        (4e-4, 9e6, 2.2),
    ),
    "Planck's spectrum": Model(
        lambda x, gain, kelvins, base: gain / x**5 / np.expm1(1.4388e-2 / (x * kelvins)) + base,
        np.linspace(3e-7, 3e-6, 50),
        (1e-36, 3.2e3, 5e-10),
    ),
    "a filter's gain": Model(
        lambda w, gain, a, b: gain / (1 + a * w**2 + b * w**4),
        np.geomspace(1e4, 1e7, 50),
        (40.0, 2e-12, 5e-24),
    ),
    "an epidemic": Model(infected, np.linspace(0, 6e6, 24), (500.0, 4e-12, 1.2e-6)),
}
