"""Problems with several objectives, as pymoo's `Problem`s, and how a front of one is scored.

ZDT (Zitzler, Deb and Thiele, 2000) and DTLZ (Deb, Thiele, Laumanns and Zitzler, 2002) are pymoo's
own, in their usual sizes, and so are four of the constrained problems. The disc brake (Osyczka and
Kundu, 1995) and the speed reducer (Kurpati, Azarm and Wu, 2002) are written here, with their
integers rounded inside the function, so that every method sees the same problem.
"""

import functools

import moocore
import numpy as np
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

# After scaling the ideal point to 0 and the nadir to 1, hypervolumes are measured up to here.
REFERENCE = 1.1


class DiscBrake(Problem):
    """Mass against stopping time."""

    def __init__(self):
        lower, upper = np.array([[55, 75, 1000, 2], [80, 110, 3000, 20]], float)
        super().__init__(n_var=4, n_obj=2, n_ieq_constr=5, xl=lower, xu=upper)

    def _evaluate(self, x, out, *_, **__):
        inner, outer, force, surfaces = *x.T[:3], x[:, 3].round()
        squares, cubes = outer**2 - inner**2, outer**3 - inner**3
        out["F"] = [4.9e-5 * squares * (surfaces - 1), 9.82e6 * squares / force / surfaces / cubes]
        out["G"] = [
            20 - (outer - inner),
            2.5 * (surfaces + 1) - 30,
            force / (3.14 * squares) - 0.4,
            2.22e-3 * force * cubes / squares**2 - 1,
            900 - 2.66e-2 * force * surfaces * cubes / squares,
        ]


class SpeedReducer(Problem):
    """Weight against the stress in the first shaft."""

    def __init__(self):
        lower, upper = [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]
        super().__init__(n_var=7, n_obj=2, n_ieq_constr=11, xl=np.array(lower), xu=np.array(upper))

    def _evaluate(self, x, out, *_, **__):
        width, module, teeth, length_1, length_2, shaft_1, shaft_2 = x.T
        teeth = teeth.round()
        pitch = module * teeth
        weight = (
            0.7854 * width * module**2 * (10 * teeth**2 / 3 + 14.933 * teeth - 43.0934)
            - 1.508 * width * (shaft_1**2 + shaft_2**2)
            + 7.477 * (shaft_1**3 + shaft_2**3)
            + 0.7854 * (length_1 * shaft_1**2 + length_2 * shaft_2**2)
        )
        stress_1 = np.sqrt((745 * length_1 / pitch) ** 2 + 1.69e7) / (0.1 * shaft_1**3)
        stress_2 = np.sqrt((745 * length_2 / pitch) ** 2 + 1.575e8) / (0.1 * shaft_2**3)
        out["F"] = [weight, stress_1]
        out["G"] = [
            1 / (width * module * pitch) - 1 / 27,
            1 / (width * pitch**2) - 1 / 397.5,
            length_1**3 / (pitch * shaft_1**4) - 1 / 1.93,
            length_2**3 / (pitch * shaft_2**4) - 1 / 1.93,
            pitch - 40,
            width / module - 12,
            5 - width / module,
            1.9 - length_1 + 1.5 * shaft_1,
            1.9 - length_2 + 1.1 * shaft_2,
            stress_1 - 1300,
            stress_2 - 1100,
        ]


def _dtlz(number, size):
    return functools.partial(get_problem, f"dtlz{number}", n_var=size, n_obj=3)


PROBLEMS = {
    **{f"ZDT{n}": functools.partial(get_problem, f"zdt{n}") for n in (1, 2, 3, 4, 6)},
    **{f"DTLZ{n}": _dtlz(n, size) for n, size in enumerate((7, 12, 12, 12, 12, 12, 22), 1)},
    "welded beam": functools.partial(get_problem, "welded_beam"),
    "two-bar truss": functools.partial(get_problem, "truss2d"),
    "car side impact": functools.partial(get_problem, "carside"),
    "OSY": functools.partial(get_problem, "osy"),
    "disc brake": DiscBrake,
    "speed reducer": SpeedReducer,
}
HELD_OUT = (
    *("ZDT2", "ZDT6", "DTLZ3", "DTLZ4", "DTLZ5", "DTLZ7"),
    *("two-bar truss", "car side impact", "speed reducer"),
)

# The constrained problems have no known front. These are the ideal point, the nadir and the
# hypervolume of the best points of all the peers' runs, and one of ours with 200,000 evaluations.
BEST_KNOWN = {
    "welded beam": ([2.381, 0.00043904], [36.427, 0.015759], 1.143386),
    "two-bar truss": ([0.004, 8432.7], [0.051387, 100000.0], 1.066268),
    "car side impact": ([23.586, 3.5852, 10.611], [42.768, 4.0, 12.519], 0.873879),
    "OSY": ([-274.0, 4.0], [-42.103, 76.0], 0.968581),
    "disc brake": ([0.1274, 2.071], [2.793, 16.655], 1.085378),
    "speed reducer": ([2771.9, 694.71], [5782.0, 1300.0], 1.180436),
}


def hypervolume(values, ideal, nadir):
    places = (values - ideal) / np.subtract(nadir, ideal)
    return moocore.hypervolume(places, ref=[REFERENCE] * len(ideal))


@functools.cache
def truth(name):
    """The ideal point, the nadir and the hypervolume of a problem's front.

    For ZDT and DTLZ they come from half a million points of the known optimal set.
    """
    if name in BEST_KNOWN:
        return BEST_KNOWN[name]
    problem = PROBLEMS[name]()
    count = 1 if name in ("DTLZ5", "DTLZ6") else problem.n_obj - 1  # Those fronts are curves.
    axes = np.meshgrid(*[np.linspace(0, 1, int(500_000 ** (1 / count)))] * count)
    x = np.full((axes[0].size, problem.n_var), 0.5 * ("DTLZ1" <= name <= "DTLZ5"))
    x[:, :count] = np.stack(axes, axis=-1).reshape(-1, count) ** (0.01 if name == "DTLZ4" else 1)
    # Rounding would keep some points that only tie with another in one objective.
    values = moocore.filter_dominated(problem.evaluate(x).round(12))
    ends = values.min(axis=0), values.max(axis=0)
    return *ends, hypervolume(values, *ends)


def missed(name, values):
    """The share of the front's hypervolume that these values miss."""
    *ends, whole = truth(name)
    return 1 - hypervolume(values, *ends) / whole if len(values) else 1.0


class Recorded(Problem):
    """A problem that keeps the values of its feasible evaluations, whatever the method keeps."""

    def __init__(self, name, budget):
        self.own, self.evals_left, self.values = PROBLEMS[name](), budget, []
        sizes = {size: getattr(self.own, size) for size in ("n_var", "n_obj", "n_ieq_constr")}
        super().__init__(**sizes, xl=self.own.xl, xu=self.own.xu)

    def outputs(self, x):
        with np.errstate(all="ignore"):
            values, constraints = self.own.evaluate(x, return_values_of=["F", "G"])
        counts = (constraints <= 0).all(axis=1) & np.isfinite(values).all(axis=1)
        self.values.append(values[counts & (np.arange(len(x)) < self.evals_left)])
        self.evals_left -= len(x)
        return values, constraints

    def front(self):
        values = np.vstack(self.values)
        return moocore.filter_dominated(values) if len(values) else values

    def _evaluate(self, x, out, *_, **__):
        out["F"], out["G"] = self.outputs(x)
