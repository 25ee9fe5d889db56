"""The calls behind the stored files. They use the released interface alone, so never edit one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gfoi_jax as gfoi

X0 = np.array([1.0, -1.0, 2.0])


def sphere(x):
    return sum(jnp.sum((leaf.astype(float) - 0.3) ** 2) for leaf in jax.tree.leaves(x))


def weighted(x):
    """No two patterns of bits or choices tie, so that rounding cannot reorder them."""
    return jnp.sum(jnp.sqrt(2.0 + jnp.arange(x.size)) * (x.ravel() - 0.8) ** 2)


def noisy(x, key):
    return sphere(x) + 0.1 * jax.random.normal(key)


def in_numpy(x, goal, options):
    return float(np.sum(np.abs(np.asarray(x, float) - goal)) * options["factor"])


def above(x):
    return 0.5 - x[:2]


class Call(NamedTuple):
    """A call of `minimize` that wrote a checkpoint with `budget`, and went on with `more`."""

    fun: Any
    x0: Any
    options: dict
    budget: dict = {"num_steps": 6}  # noqa: RUF012
    more: dict = {"num_steps": 9}  # noqa: RUF012
    x64: bool = False

    def __call__(self, budget, **options):
        with jax.enable_x64(self.x64):
            return gfoi.minimize(self.fun, self.x0, **self.options | budget | options)


FEW = {"num_samples": 8}
CHECKPOINTS = {
    "gaussian": Call(
        sphere,
        X0,
        {"family": gfoi.Gaussian(), "bounds": (-2, 3), "num_restarts": 2, "record_mean": True}
        | FEW,
    ),
    "proximal": Call(
        sphere,
        X0,
        {"family": gfoi.Gaussian(optax.linear_schedule(0.2, 0.1, 20)), "projection": "proximal"}
        | FEW,
    ),
    "wishart": Call(sphere, np.eye(2), {"family": gfoi.Wishart()} | FEW),
    "bernoulli": Call(weighted, np.full(9, 0.5), {"family": gfoi.Bernoulli()} | FEW),
    "categorical": Call(weighted, np.full((5, 4), 0.25), {"family": gfoi.Categorical()} | FEW),
    "product": Call(
        sphere,
        {"w": np.ones(2, jnp.bfloat16), "on": [0.5, 0.5]},
        {"family": gfoi.Product({"w": gfoi.AdaptiveGaussian(), "on": gfoi.Bernoulli()})} | FEW,
    ),
    "diagonal": Call(
        sphere,
        {"a": X0, "b": 1.0},
        {"family": gfoi.AdaptiveGaussian(0.5, covariance="diagonal"), "key": 7},
        x64=True,
    ),
    "rounds": Call(
        sphere,
        X0,
        {"bounds": (-2, 2), "constraints": above, "record_mean": True},
        {"max_evals": 4_000},
        {"max_evals": 4_200},
    ),
    "noise": Call(noisy, X0, {"noisy": True}),
    "python": Call(
        in_numpy,
        X0,
        {"args": (np.arange(3.0), {"factor": 2, "name": "a"}), "jit": False},
        {"max_evals": 1_500},
        {"max_evals": 1_600},
    ),
}


def rastrigin(x):
    return float(np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x))))


def on_a_plane(x):
    return x.sum() - 1


def steps(stored, more):
    return {"num_steps": stored}, {"num_steps": more}


# Version 2 also stored a run in each of its phases, and with each of its new options.
CHECKPOINTS_2 = CHECKPOINTS | {
    "scaling": Call(sphere, 1e3 * X0, {}, *steps(1, 9)),
    "verifying": Call(sphere, X0, {"sigma": 0.5}, *steps(59, 62)),
    "finished": Call(sphere, X0, {}, {}, {"max_evals": 1_500}),
    "model": Call(rastrigin, X0, {"jit": False, "num_restarts": 2}, *steps(12, 15)),
    "scan": Call(rastrigin, 2 * X0, {"jit": False, "max_evals": 3_000}, *steps(93, 96)),
    "kinds": Call(
        sphere,
        {"n": [3, 5], "rate": 0.01},
        {"bounds": (1e-4, 9), "integrality": {"n": True}, "log_scale": {"rate": True}},
        *steps(12, 15),
    ),
    "equalities": Call(sphere, X0, {"equalities": on_a_plane, "jit": False}, *steps(12, 15)),
    "limited": Call(
        sphere, np.ones(12), {"family": gfoi.AdaptiveGaussian(0.5, covariance="limited")}
    ),
}

# The paper's families, whose paths are kept: the loss, the start, the family and the options.
PATHS = {
    "gaussian": (sphere, X0, gfoi.Gaussian(), {}),
    "gaussian, mc": (sphere, X0, gfoi.Gaussian(0.1), {"sampler": "mc", "scaling": "never"}),
    "gaussian, unmirrored": (
        sphere,
        np.ones(12),
        gfoi.Gaussian(),
        {"antithetic": False, "num_samples": 16, "scaling": 2, "bounds": (0, 2)},
    ),
    "gaussian, ranks": (sphere, X0, gfoi.Gaussian(), {"scaling": "rank", "num_samples": 9}),
    "wishart": (sphere, np.eye(3), gfoi.Wishart(), {}),
    "bernoulli": (weighted, np.full(20, 0.5), gfoi.Bernoulli(), {"num_samples": 16}),
    "categorical": (weighted, np.full((6, 4), 0.25), gfoi.Categorical(), {"num_samples": 16}),
}


def path(name):
    """The mean and the least value of five steps."""
    fun, x0, family, options = PATHS[name]
    search = gfoi.Search(fun, family, **options)
    state, infos = search.run(search.init(x0), jax.random.key(3), 5)
    return {"mean": np.ravel(state.mean).tolist(), "min_value": infos.min_value.tolist()}


def optimiser():
    return optax.chain(gfoi.smoothed_gradient(sphere, gamma=0.01, key=5), optax.adam(0.1))


def trained(state, num_steps):
    """The optax state after more updates at one point, and the last update."""
    update = jax.jit(optimiser().update)
    for _ in range(num_steps):
        updates, state = update(None, state, jnp.asarray(X0))
    return state, updates


def examples():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(40, 3))
    return features, np.where(features @ [1, -1, 0.5] > 0, "yes", "no")


# The rest is new in version 3.

PAIR = np.array([1.0, -1.0])
TIMES, DATA = np.arange(5.0), np.array([2.03, 1.19, 0.75, 0.44, 0.28])


def bowl(x):
    return float(np.sum([1, 3] * (x - 0.3) ** 2))


def kinked(x):
    return float(np.sum(np.abs(x - 0.3)))


def valley(x):
    return float(10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)


def levelling(x):
    """It falls towards 1, and has no minimum."""
    return 1 + jnp.exp(-x[0])


def mixed(x):
    """With a whole x[0] and a sum of at most 2.5, the least value is 0.41, at (2, 0.5)."""
    return float((x[0] - 2.4) ** 2 + (x[1] - 1) ** 2)


def small_sum(x):
    return x.sum() - 2.5


def simulation(x):
    """The least feasible value is 0.08, where `a` is (0.5, 0.5) and `b` is 0.3."""
    a, b = x["a"], x["b"]
    value = np.sum((a - 0.3) ** 2) + (b - 0.3) ** 2
    return gfoi.Evaluation(value, constraints=0.5 - a[0], equalities=a[0] - a[1])


def misfit(p):
    return p[0] * np.exp(-p[1] * TIMES) - DATA


def fit(p):
    return gfoi.Evaluation(residuals=misfit(p))


def line(p):
    return gfoi.Evaluation(residuals=p[0] + p[1] * TIMES - DATA)


def two_wells(x):
    return jnp.sum((x**2 - 1) ** 2 + 0.1 * x)


def anywhere(key):
    return jax.random.uniform(key, (2,), minval=-2, maxval=2)


class FitCall(Call):
    """The same for `least_squares`."""

    def __call__(self, budget, **options):
        return gfoi.least_squares(self.fun, self.x0, **self.options | budget | options)


# A file now holds every call of a Python objective, so the two longest such runs are cut short.
CHECKPOINTS_3 = CHECKPOINTS_2 | {
    "python": CHECKPOINTS["python"]._replace(budget={"max_evals": 150}, more={"max_evals": 250}),
    "scan": Call(rastrigin, PAIR, {"jit": False, "max_evals": 3_000}, *steps(9, 12)),
    "in_asymptote": Call(levelling, np.ones(1), {}, {"num_steps": 169}, {}),
    "restarts": Call(two_wells, anywhere, {"num_restarts": 4}, {}, {"max_evals": 6_000}),
    "final_draws": Call(
        noisy, PAIR, {"noisy": True, "jit": False}, {"max_evals": 100}, {"max_evals": 300}
    ),
    "fit": FitCall(
        misfit,
        np.ones(2),
        {"jit": False, "loss": "soft_l1", "f_scale": 0.1},
        {},
        {"max_evals": 200},
    ),
}


class Loop(NamedTuple):
    """A `Minimizer` that was closed after `num_told` trials, with `num_pending` more still out.

    Attributes:
        least: The least value of `fun`.
        phase: The phase in the middle of which the file was left, if that is why it is stored.
        noise: The standard deviation of the noise that is added to `fun`.
    """

    fun: Any
    x0: Any
    options: dict
    least: float
    num_told: int
    phase: str | None = None
    num_pending: int = 0
    noise: float = 0.0

    def open(self, path):
        return gfoi.Minimizer(self.x0, checkpoint=path, **self.options)

    def value(self, trial):
        if not self.noise:
            return self.fun(trial.x)
        seed = trial.id if trial.key is None else jax.random.key_data(trial.key).tolist()
        return self.fun(trial.x) + self.noise * np.random.default_rng(seed).normal()


BOX, ROUGHLY = {"bounds": (-2, 2)}, {"surrogate": False, "xtol": 1e-2}
WHOLE = {"integrality": [True, False], "constraints": small_sum, "xtol": 1e-2}
NOISY = {"noisy": "independent", "max_evals": 400}
# SciPy's `least_squares` gives this sum of squares for `misfit`.
LEAST_MISFIT = 0.00130323
LOOPS = {
    "in_bayesian_search": Loop(valley, PAIR, BOX | {"max_evals": 100}, 0, 10, "bayesian search"),
    "in_multistart": Loop(bowl, PAIR, BOX | {"max_evals": 510}, 0, 168, "multistart"),
    "in_trust_region": Loop(valley, PAIR, {}, 0, 18, "trust region"),
    "in_scale_estimation": Loop(kinked, PAIR, ROUGHLY, 0, 12, "scale estimation"),
    "in_evolution": Loop(kinked, PAIR, ROUGHLY, 0, 60, "evolution"),
    "in_neighbours": Loop(mixed, np.zeros(2), WHOLE, 0.41, 143, "neighbours"),
    "in_verification": Loop(kinked, PAIR, ROUGHLY, 0, 174, "verification"),
    "in_error_bars": Loop(fit, np.ones(2), {}, LEAST_MISFIT, 26, "error bars"),
    "in_coordinate_search": Loop(
        rastrigin, 1.4 * PAIR, BOX | {"max_evals": 510}, 0, 48, "coordinate search"
    ),
    "in_regression": Loop(bowl, PAIR, NOISY, 0, 125, "regression", noise=0.05),
    "found_noise": Loop(bowl, PAIR, {"max_evals": 400}, 0, 35, noise=0.05),
    "pending": Loop(
        simulation, {"a": PAIR, "b": 1.0}, {"num_restarts": 2}, 0.08, 30, num_pending=4
    ),
    "pending_keys": Loop(bowl, PAIR, NOISY | {"noisy": True}, 0, 20, num_pending=3, noise=0.05),
    # This one was never closed, so its file has trials that no snapshot covers.
    "killed": Loop(valley, PAIR, {}, 0, 20, num_pending=1),
}


def distances(x):
    """The front is that of the segment from (0, 0) to (1, 1)."""
    return (x**2).sum(), ((x - 1) ** 2).sum()


class ParetoCall(Call):
    """The same for `pareto`."""

    def __call__(self, budget, **options):
        return gfoi.pareto(self.fun, self.x0, **self.options | budget | options)


FRONTS = {
    "pareto_python": ParetoCall(
        distances,
        PAIR,
        {"jit": False, "constraints": small_sum},
        {"max_evals": 60},
        {"max_evals": 200},
    ),
    "pareto_compiled": ParetoCall(
        distances, PAIR, {"jit": True}, {"max_evals": 400}, {"max_evals": 1_500}
    ),
}

PARAMS = {"w": np.array([[1, -1], [2, 0.5]], np.float32), "b": np.array([0.5, 1.5], np.float32)}
AUX = {"size": np.float32(0), "count": np.int32(0)}


def with_aux(params):
    return sphere(params), {"size": jnp.abs(params["w"]).sum(), "count": jnp.int32(7)}


TRANSFORMS = {
    "gradient": gfoi.smoothed_gradient(sphere, gamma=0.01, key=5, **FEW),
    "gradient_monitor": gfoi.smoothed_gradient(sphere, gamma=0.01, key=5, monitor=True, **FEW),
    "gradient_aux": gfoi.smoothed_gradient(with_aux, gamma=0.01, key=5, aux_like=AUX, **FEW),
    "adam": gfoi.smoothed_adam(sphere, key=5, num_samples=16),
    "adam_aux": gfoi.smoothed_adam(
        with_aux, key=5, num_samples=16, aux_like=AUX, mask={"w": True, "b": False}
    ),
}
UPDATES = {name: jax.jit(transform.update) for name, transform in TRANSFORMS.items()}


def suggested(sampler):
    """The parameters of a short Optuna study."""
    import optuna

    study = optuna.create_study(sampler=sampler)
    study.optimize(lambda trial: (trial.suggest_float("x", -10, 10) - 2) ** 2, n_trials=6)
    return [trial.params["x"] for trial in study.trials]
