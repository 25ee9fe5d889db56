"""Published problems with bounds, constraints and known optima.

Those named g are from the CEC 2006 set (Liang et al., 2006). The spring and the three-bar truss are
classic designs, and hs71 is from Hock and Schittkowski (1981). Those with integers are Sandgren's
pressure vessel (1990), with its plates in sixteenths of an inch, Golinski's speed reducer (1970),
and a process synthesis (Yuan et al., 1988). Each function takes a vector, and works on NumPy's and
JAX's arrays alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize


class Problem(NamedTuple):
    fun: Callable
    constraints: Callable | None
    lower: list[float]
    upper: list[float]
    optimum: float
    equalities: Callable | None = None
    integrality: tuple[bool, ...] = ()


def goal(problem):
    """The value at or under which a feasible point solves the problem."""
    return problem.optimum + 1e-6 * abs(problem.optimum)


def domain(problem):
    """The problem's domain, as options of `minimize`."""
    return {
        "bounds": scipy.optimize.Bounds(problem.lower, problem.upper),
        "integrality": problem.integrality or False,
        "constraints": problem.constraints,
        "equalities": problem.equalities,
    }


def start(problem, seed):
    return rounded(problem, np.random.default_rng(seed).uniform(problem.lower, problem.upper))


def rounded(problem, x):
    return np.where(problem.integrality or False, np.round(x), x)


def _g01(x):
    return [
        2 * x[0] + 2 * x[1] + x[9] + x[10] - 10,
        2 * x[0] + 2 * x[2] + x[9] + x[11] - 10,
        2 * x[1] + 2 * x[2] + x[10] + x[11] - 10,
        *(x[9 + i] - 8 * x[i] for i in range(3)),
        *(x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)),
    ]


def _g04(x):
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def _g07_fun(x):
    factors, centres = np.array([1, 4, 1, 2, 5, 7, 2, 1]), np.array([10, 5, 3, 1, 0, 11, 10, 7])
    first = x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1]
    return first + (factors * (x[2:] - centres) ** 2).sum() + 45


def _g07(x):
    a, b, c, d, e, f, g, h, i, j = x
    return [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def _g09_fun(x):
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    return first + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _g09(x):
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def _g10(x):
    a, b, c, d, e, f, g, h = x
    return [
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        -a * f + 833.33252 * d + 100 * a - 83333.333,
        -b * g + 1250 * e + b * d - 1250 * d,
        -c * h + 1250000 + c * e - 2500 * e,
    ]


def _g24(x):
    a, b = x
    return [
        -2 * a**4 + 8 * a**3 - 8 * a**2 + b - 2,
        -4 * a**4 + 32 * a**3 - 88 * a**2 + 96 * a + b - 36,
    ]


def _spring(x):
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def _truss(x):
    a, b, root = *x, 2**0.5
    area = root * a**2 + 2 * a * b
    return [2 * (root * a + b) / area - 2, 2 * b / area - 2, 2 / (a + root * b) - 2]


def _g05(x):
    a, b, c, d = x
    sin = x.__array_namespace__().sin
    return [
        1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
        1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
        1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8,
    ]


def _g14_fun(x):
    energies = -np.array(
        [6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179]
    )
    return (x * (energies + x.__array_namespace__().log(x / x.sum()))).sum()


def _g14(x):
    a, b, c, d, e, f, g, h, i, j = x
    return [a + 2 * b + 2 * c + f + j - 2, d + 2 * e + f + g - 1, c + g + h + 2 * i + j - 1]


def _vessel_fun(x):
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    plates = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return plates + shell**2 * (3.1661 * length + 19.84 * radius)


def _vessel(x):
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]


def _reducer_fun(x):
    a, b, c, d, e, f, g = x
    gears = 0.7854 * a * b**2 * (3.3333 * c**2 + 14.9334 * c - 43.0934)
    shafts = 7.4777 * (f**3 + g**3) + 0.7854 * (d * f**2 + e * g**2)
    return gears - 1.508 * a * (f**2 + g**2) + shafts


def _reducer(x):
    a, b, c, d, e, f, g = x
    ratios = [
        27 / (a * b**2 * c),
        397.5 / (a * b**2 * c**2),
        1.93 * d**3 / (b * c * f**4),
        1.93 * e**3 / (b * c * g**4),
        ((745 * d / (b * c)) ** 2 + 16.9e6) ** 0.5 / (110 * f**3),
        ((745 * e / (b * c)) ** 2 + 157.5e6) ** 0.5 / (85 * g**3),
        b * c / 40,
        5 * b / a,
        a / (12 * b),
        (1.5 * f + 1.9) / d,
        (1.1 * g + 1.9) / e,
    ]
    return [ratio - 1 for ratio in ratios]


def _synthesis_fun(x):
    squares = ((x[:6] - np.array([1, 2, 3, 1, 2, 1])) ** 2).sum()
    return squares - x.__array_namespace__().log(x[6] + 1)


def _synthesis(x):
    a, b, c, p, q, r, s = x
    return [
        p + q + r + a + b + c - 5,
        r**2 + a**2 + b**2 + c**2 - 5.5,
        *(p + a - 1.2, q + b - 1.8, r + c - 2.5, s + a - 1.2),
        *(q**2 + b**2 - 1.64, r**2 + c**2 - 4.25, q**2 + c**2 - 4.64),
    ]


PROBLEMS = {
    "g01": Problem(
        lambda x: 5 * (x[:4] - x[:4] ** 2).sum() - x[4:].sum(),
        _g01,
        [0] * 13,
        [1] * 9 + [100] * 3 + [1],
        -15,
    ),
    "g04": Problem(
        lambda x: 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141,
        _g04,
        [78, 33, 27, 27, 27],
        [102, 45, 45, 45, 45],
        -30665.53867178,
    ),
    "g06": Problem(
        lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3,
        lambda x: [
            100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2,
            (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81,
        ],
        [13, 0],
        [100, 100],
        -6961.81387558,
    ),
    "g07": Problem(_g07_fun, _g07, [-10] * 10, [10] * 10, 24.30620907),
    "g09": Problem(_g09_fun, _g09, [-10] * 7, [10] * 7, 680.63005737),
    "g10": Problem(
        lambda x: x[:3].sum(),
        _g10,
        [100, 1000, 1000] + [10] * 5,
        [10000] * 3 + [1000] * 5,
        7049.24802053,
    ),
    "g24": Problem(lambda x: -x.sum(), _g24, [0, 0], [3, 4], -5.50801327),
    "spring": Problem(
        lambda x: (x[2] + 2) * x[1] * x[0] ** 2, _spring, [0.05, 0.25, 2], [2, 1.3, 15], 0.01266523
    ),
    "truss": Problem(lambda x: 100 * (8**0.5 * x[0] + x[1]), _truss, [0, 0], [1, 1], 263.89584338),
}
WITH_EQUALITIES = {
    "g03": Problem(lambda x: -1e5 * x.prod(), None, [0] * 10, [1] * 10, -1, lambda x: x @ x - 1),
    "g05": Problem(
        lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3,
        lambda x: [x[2] - x[3] - 0.55, x[3] - x[2] - 0.55],
        [0, 0, -0.55, -0.55],
        [1200, 1200, 0.55, 0.55],
        5126.4981096,
        _g05,
    ),
    "g11": Problem(
        lambda x: x[0] ** 2 + (x[1] - 1) ** 2,
        None,
        [-1, -1],
        [1, 1],
        0.75,
        lambda x: x[1] - x[0] ** 2,
    ),
    "g13": Problem(
        lambda x: x.__array_namespace__().exp(x.prod()),
        None,
        [-2.3] * 2 + [-3.2] * 3,
        [2.3] * 2 + [3.2] * 3,
        0.0539498478,
        lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1],
    ),
    "g14": Problem(_g14_fun, None, [1e-6] * 10, [10] * 10, -47.7610909, _g14),
    "g15": Problem(
        lambda x: 1000 - x @ x - x[1] ** 2 - x[0] * (x[1] + x[2]),
        None,
        [0] * 3,
        [10] * 3,
        961.7151721,
        lambda x: [x @ x - 25, 8 * x[0] + 14 * x[1] + 7 * x[2] - 56],
    ),
    "hs71": Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        lambda x: 25 - x.prod(),
        [1] * 4,
        [5] * 4,
        17.0140173,
        lambda x: x @ x - 40,
    ),
}
WITH_INTEGERS = {
    "vessel": Problem(
        _vessel_fun,
        _vessel,
        [1, 1, 10, 10],
        [99, 99, 200, 200],
        6059.714335,
        integrality=(True, True, False, False),
    ),
    "reducer": Problem(
        _reducer_fun,
        _reducer,
        [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
        [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
        2994.471066,
        integrality=tuple(np.arange(7) == 2),
    ),
    "synthesis": Problem(
        _synthesis_fun,
        _synthesis,
        [0] * 7,
        [1.2, 1.8, 2.5] + [1] * 4,
        4.5795824,
        integrality=tuple(np.arange(7) > 2),
    ),
}


def sides(problem, x):
    """The values of the inequalities, and of the equalities."""
    return [np.ravel(f(x) if f else []) for f in (problem.constraints, problem.equalities)]


def is_feasible(problem, x):
    below, equal = sides(problem, x)
    return np.all(below <= 0) and np.all(np.abs(equal) <= 1e-6)


def is_improvable(problem, x):
    """Whether SLSQP gains a relative 1e-4 by moving the reals up to 1% of their ranges."""
    is_real = ~np.broadcast_to(problem.integrality or False, x.shape)
    reach = is_real * np.subtract(problem.upper, problem.lower) / 100
    found = scipy.optimize.minimize(
        problem.fun,
        x,
        method="SLSQP",
        bounds=np.clip([x - reach, x + reach], problem.lower, problem.upper).T,
        constraints=[
            {"type": "ineq", "fun": lambda x: -sides(problem, x)[0] - 1e-8},
            {"type": "eq", "fun": lambda x: sides(problem, x)[1]},
        ],
        tol=1e-10,
    )
    return is_feasible(problem, found.x) and problem.fun(x) - found.fun > 1e-4 * abs(found.fun)
