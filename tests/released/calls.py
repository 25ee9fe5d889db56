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
