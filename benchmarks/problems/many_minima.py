"""Twenty-four published functions with many local minima in a box.

The formulas, boxes and minimisers are those collected by Jamil and Yang (2013) and by Surjanovic
and Bingham's Virtual Library of Simulation Experiments. Trefethen's is problem 4 of the SIAM
100-digit challenge. Every second function is held out: no default was chosen by looking at it.
"""

import functools

import numpy as np
import scipy.optimize
from numpy import cos, exp, pi, sin, sqrt

SHEKEL = np.array(
    [
        *([4, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7]),
        *([2, 9, 2, 9], [5, 5, 3, 3], [8, 1, 8, 1], [6, 2, 6, 2], [7, 3.6, 7, 3.6]),
    ]
)
SHEKEL_WIDTHS = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10
HARTMANN_SCALES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
FOXHOLES = 16.0 * np.array([(a, b) for b in range(-2, 3) for a in range(-2, 3)])
LANGERMANN = np.array([[3, 5], [5, 2], [2, 1], [1, 4], [7, 9]])
FIVE = np.arange(1, 6)


def ackley(x):
    return -20 * exp(-0.2 * sqrt(np.mean(x**2))) - exp(np.mean(cos(2 * pi * x)))


def rastrigin(x):
    return np.sum(x**2 - 10 * cos(2 * pi * x))


def griewank(x):
    return x @ x / 4000 - np.prod(cos(x / sqrt(1 + np.arange(len(x)))))


def schwefel(x):
    return -x @ sin(sqrt(abs(x)))


def levy(x):
    w = (x - 1) / 4
    middle = w[:-1] ** 2 @ (1 + 10 * sin(pi * (w[:-1] + 1) + 1) ** 2)
    return sin(pi * w[0]) ** 2 + middle + w[-1] ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


def michalewicz(x):
    return -sin(x) @ sin((1 + np.arange(len(x))) * x**2 / pi) ** 20


def styblinski_tang(x):
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


def shubert(x):
    return np.prod(cos((FIVE + 1) * x[:, None] + FIVE) @ FIVE)


def eggholder(x):
    a, b = x[0], x[1] + 47
    return -b * sin(sqrt(abs(b + a / 2))) - a * sin(sqrt(abs(a - b)))


def holder_table(x):
    return -abs(sin(x[0]) * cos(x[1]) * exp(abs(1 - sqrt(x @ x) / pi)))


def drop_wave(x):
    return -(1 + cos(12 * sqrt(x @ x))) / (x @ x / 2 + 2)


def schaffer(x):
    return (sin(x[0] ** 2 - x[1] ** 2) ** 2 - 0.5) / (1 + x @ x / 1000) ** 2


def langermann(x):
    squares = ((x - LANGERMANN) ** 2).sum(axis=1)
    return exp(-squares / pi) * cos(pi * squares) @ [1, 2, 5, 2, 3]


def shekel(count, x):
    return -np.sum(1 / (((x - SHEKEL[:count]) ** 2).sum(axis=1) + SHEKEL_WIDTHS[:count]))


def hartmann(x):
    return -exp(-(HARTMANN_SCALES * (x - HARTMANN_CENTRES) ** 2).sum(axis=1)) @ [1, 1.2, 3, 3.2]


def goldstein_price(x):
    s, t = x[0] + x[1], 2 * x[0] - 3 * x[1]
    return (1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s**2)) * (30 + t**2 * (18 - 16 * t + 3 * t**2))


def cross_in_tray(x):
    return -1e-4 * (abs(sin(x[0]) * sin(x[1]) * exp(abs(100 - sqrt(x @ x) / pi))) + 1) ** 0.1


def foxholes(x):
    return 1 / (0.002 + np.sum(1 / (np.arange(1, 26) + ((x - FOXHOLES) ** 6).sum(axis=1))))


def alpine(x):
    return -np.prod(sqrt(abs(x)) * sin(x))


def salomon(x):
    return sqrt(x @ x) / 10 - cos(2 * pi * sqrt(x @ x))


def trefethen(x):
    a, b = x
    waves = exp(sin(50 * a)) + sin(60 * exp(b)) + sin(70 * sin(a)) + sin(sin(80 * b))
    return waves - sin(10 * (a + b)) + x @ x / 4


def bird(x):
    a, b = x
    return sin(a) * exp((1 - cos(b)) ** 2) + cos(b) * exp((1 - sin(a)) ** 2) + (a - b) ** 2


# Each function with the ends of its box, and its published minimiser.
FUNCTIONS = {
    "Ackley": (ackley, -32.768, 32.768, [0] * 5),
    "Griewank": (griewank, -600, 600, [0] * 10),
    "Rastrigin": (rastrigin, -5.12, 5.12, [0] * 5),
    "Schwefel": (schwefel, -500, 500, [420.9687] * 5),
    "Michalewicz": (michalewicz, 0, pi, [2.2029, 1.5708, 1.285, 1.9231, 1.7205]),
    "Styblinski-Tang": (styblinski_tang, -5, 5, [-2.9035] * 8),
    "Levy": (levy, -10, 10, [1] * 8),
    "Alpine 2": (alpine, 0, 10, [7.917] * 4),
    "Shekel 5": (functools.partial(shekel, 5), 0, 10, [4] * 4),
    "Shekel 10": (functools.partial(shekel, 10), 0, 10, [4] * 4),
    "Hartmann 6": (hartmann, 0, 1, [0.2017, 0.15, 0.4769, 0.2753, 0.3117, 0.6573]),
    "Salomon": (salomon, -100, 100, [0] * 3),
    "Shubert": (shubert, -10, 10, [-7.0835, 4.858]),
    "Trefethen": (trefethen, -1, 1, [-0.0244, 0.2106]),
    "Eggholder": (eggholder, -512, 512, [512, 404.2319]),
    "Hölder table": (holder_table, -10, 10, [8.055, 9.6646]),
    "Drop-wave": (drop_wave, -5.12, 5.12, [0, 0]),
    "Schaffer 2": (schaffer, -100, 100, [0, 0]),
    "Langermann": (langermann, 0, 10, [2.7934, 1.5972]),
    "Foxholes": (foxholes, -65.536, 65.536, [-32, -32]),
    "Goldstein-Price": (goldstein_price, -2, 2, [0, -1]),
    "Cross-in-tray": (cross_in_tray, -10, 10, [1.3494, 1.3494]),
    "Bird": (bird, -2 * pi, 2 * pi, [4.701, 3.1529]),
    "Griewank 2": (griewank, -100, 100, [0, 0]),
}
HELD_OUT = list(FUNCTIONS)[1::2]


@functools.cache
def least(name):
    """The value at the published minimiser, polished to all its digits."""
    function, low, high, x = FUNCTIONS[name]
    simplex = np.array(x) - 1e-4 * np.eye(len(x) + 1, len(x), -1)
    options = {"initial_simplex": simplex, "xatol": 1e-10, "fatol": 0, "maxfev": 5_000}
    bounds = [(low, high)] * len(x)
    return scipy.optimize.minimize(
        function, x, (), "Nelder-Mead", bounds=bounds, options=options
    ).fun


def case(name, seed):
    """The function, its box, its median value there, and a random start.

    Many minima lie in the very middle of the published box, which `direct` tries first. So on each
    axis, one bound moves up to half of the way towards the minimiser.
    """
    function, low, high, x = FUNCTIONS[name]
    rng, size = np.random.default_rng([seed, list(FUNCTIONS).index(name)]), len(x)
    shares = rng.uniform(-0.5, 0.5, size)
    lower = low + np.maximum(shares, 0) * (np.array(x) - low)
    upper = high + np.minimum(shares, 0) * (high - np.array(x))
    points = rng.uniform(lower, upper, (201, size))
    median = np.median([function(point) for point in points])
    return function, scipy.optimize.Bounds(lower, upper), median, points[0]
