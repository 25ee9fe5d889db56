"""The step on the host: in NumPy against the compiled step, and from points it did not draw."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax.core.arrays import library
from gfoi_jax.sampling import keys
from gfoi_jax.space.constraints import Columns
from gfoi_jax.step.problem import Problem
from gfoi_jax.trials.evaluation import Evaluations
from tests.helpers import compilations

KEY = np.array([0, 7], np.uint32)
X0 = np.linspace(1, 2, 6)
IS_LAST = np.arange(6) == 5
KINDS = {"bounds": (0.5, 9), "integrality": np.arange(6) > 3, "log_scale": np.arange(6) % 2 == 1}
TREE = {"a": np.ones((2, 2), np.float32), "b": np.ones(2, jnp.bfloat16), "c": np.float32(2)}
# A start, and options. `columns` stands for constraints.
CASES = {
    "full": (X0, {}),
    "short words": (X0, {"has_short_words": True, "noisy": True}),
    "one coordinate": (1.0, {}),
    "diagonal": (X0, {"covariance": "diagonal", "antithetic": False, "scaling": "always"}),
    "limited": (np.linspace(1, 2, 140), {"covariance": "limited", "num_samples": 130}),
    "large": (np.linspace(1, 2, 70), {"scaling": 3}),
    "past Sobol's columns": (np.linspace(1, 2, 21_300), {"covariance": "diagonal"}),
    "mc": (X0, {"sampler": "mc", "num_samples": 9, "scaling": "never"}),
    "mc unmirrored": (X0, {"sampler": "mc", "antithetic": False, "has_short_words": True}),
    "many samples": (X0, {"num_samples": 12, "bounds": (np.where(IS_LAST, 2, 0.5), 2)}),
    "kinds": (X0, KINDS),
    "constraints": (X0, {"columns": Columns(2, 0)}),
    "equalities": (X0, {"columns": Columns(4, 1), "integrality": IS_LAST}),
    "pytree": (TREE, {"bounds": (0, 4), "covariance": "limited"}),
    "float32": (X0.astype(np.float32), {"columns": Columns(4, 1), "is_wide": False, **KINDS}),
}
MIXED = gfoi.Product({"w": gfoi.AdaptiveGaussian(), "m": gfoi.Wishart(), "b": gfoi.Bernoulli()})
MIXED_X0 = {"w": X0, "m": np.eye(2), "b": np.full(3, 0.5)}
WITHOUT_A_BACKEND = """
import sys, jax, numpy as np, gfoi_jax as gfoi
from gfoi_jax.sampling import keys
from gfoi_jax.space.constraints import Columns
from gfoi_jax.trials.evaluation import Evaluations
from gfoi_jax.step.problem import Problem
options = dict(bounds=(0.5, 9), integrality=np.arange(3) > 1, log_scale=np.arange(3) < 1)
family = gfoi.AdaptiveGaussian()
problem = Problem.of(dict(options, fun=None, family=family, on_host=True, has_short_words=True))
with jax.enable_x64(), np.errstate(all="ignore"):
    stepper, start = problem.stepper, problem.checked().prepare(np.ones(3))
    state, key = stepper.init(start, Columns(3, 1)), keys.from_data(*keys.on_host(0))
    stepper.batch_size(stepper.abstract_state(start))
    batch = stepper.batch_of(state, stepper.ask(state, keys.fold_in(key, 0)).x)
    state, _ = stepper.tell(state, batch, Evaluations(batch.x.sum(1), batch.x - 1))
    family.width(state.params), state.best_x
assert "scipy.special" not in sys.modules
jax.config.update("jax_num_cpu_devices", 2)  # It fails if a device has been touched.
"""


@pytest.fixture(autouse=True)
def _as_the_caller_must():
    with jax.enable_x64(), np.errstate(all="ignore"):
        yield


def begin(x0, covariance="auto", columns=None, **options):
    family = gfoi.AdaptiveGaussian(covariance=covariance)
    problem = Problem.of({"fun": None, "family": family, "on_host": True, **options}).checked()
    return problem.stepper, problem.stepper.init(problem.prepare(x0), columns)


def evaluate(x, columns=None):
    rows = np.hstack([np.array(a, float).reshape(len(a), -1) for a in jax.tree.leaves(x)])
    values = (rows - 0.3) ** 2 @ np.linspace(1, 3, rows.shape[1])
    if columns is None:
        return Evaluations(values)
    gap = rows[:, 2] - rows[:, 3] - 0.1
    constraints = np.stack([1 - rows[:, 0], rows[:, 1] - 3, gap, -gap], axis=1)
    return Evaluations(values, constraints[:, : columns.total])


def advance(stepper, state, num_steps, columns=None, key=KEY):
    """Step 3 has an invalid value, step 5 has no valid one, and every fourth is on a kink."""
    for n in range(num_steps):
        batch = stepper.ask(state, keys.fold_in(key, n))
        outputs = evaluate(batch.x, columns)
        outputs.values[: {3: 1, 5: None}.get(n, 0)] = np.nan
        state, info = stepper.tell(state, batch, outputs, n % 4 == 0)
    return state, info


def is_numpy(tree):
    return all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(tree))


def specs(tree):
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


@pytest.mark.device
@pytest.mark.parametrize("name", CASES)
def test_numpy_takes_the_compiled_steps_and_compiles_nothing(name):
    x0, options = CASES[name]
    columns = options.get("columns")
    with jax.enable_x64(options.get("is_wide", True)):
        with compilations() as names:
            stepper, first = begin(x0, **options)
            state, info = advance(stepper, first, 25, columns)
            width = stepper.family.width(state.params)
        compiled = begin(x0, **options, on_host=False)
        expected, expected_info = advance(*compiled, 25, columns, keys.to_jax(KEY))
    assert not names
    assert is_numpy((first, state, info, width))
    assert specs(first) == specs(state) == specs(expected)
    assert specs(info) == specs(expected_info)

    def outcome(state, info):
        found = state.params.centre, state.params.stds, state.best_x, state.penalty, info
        return jax.tree.map(lambda a: np.asarray(a, float), found)

    # Short words make the normal numbers in float32.
    is_short = options.get("has_short_words") or stepper.variates(state).size > 128
    tolerance = 2e-3 if is_short or state.params.centre.dtype == np.float32 else 1e-8
    chex.assert_trees_all_close(
        outcome(state, info), outcome(expected, expected_info), rtol=tolerance, atol=tolerance / 10
    )


def test_numpy_starts_no_backend():
    done = subprocess.run([sys.executable, "-c", WITHOUT_A_BACKEND], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


class Renamed(gfoi.AdaptiveGaussian):
    label: str = "mine"


class Shifted(gfoi.AdaptiveGaussian):
    def sample(self, params, gamma, points):
        return jnp.add(super().sample(params, gamma, points), 1)


def test_only_a_subclass_that_overrides_nothing_runs_on_numpy():
    assert Renamed().runs_on_numpy
    assert not any(family.runs_on_numpy for family in (Shifted(), MIXED, gfoi.Gaussian()))


@pytest.mark.parametrize(
    ("x0", "options", "impl"),
    [
        (X0, {"family": gfoi.Gaussian(), "sampler": "mc", "chunk_size": 16}, keys.THREEFRY),
        (X0, {"family": gfoi.Gaussian(), "projection": "proximal"}, keys.THREEFRY),
        (MIXED_X0, {"family": MIXED, "noisy": True}, keys.THREEFRY),
        (X0, {"sampler": "mc", "noisy": True}, "rbg"),
    ],
)
def test_other_families_and_keys_are_compiled_and_fetched(x0, options, impl):
    key = jax.random.key(1, impl=impl)
    stepper, first = begin(x0, **options)
    state, info = advance(stepper, first, 7, key=keys.from_data(*keys.on_host(key)))
    assert is_numpy((first, state, info, stepper.ask(state, key).x))
    expected = advance(*begin(x0, **options, on_host=False), 7, key=key)
    chex.assert_trees_all_close((state, info), expected, rtol=1e-8, atol=1e-10)
    family, params = stepper.family, state.params
    with compilations() as names:
        stepper.batch_size(state), family.num_neighbours(params)
        assert library(family.width(params), family.mode(params), params.mean) is np
    assert not names


def test_a_state_with_no_best_point_takes_the_same_steps():
    stepper, first = begin(X0)
    state, _ = advance(stepper, first._replace(best_packed=[]), 3)
    assert (state.best_packed, state.best_value) == ([], np.inf)
    np.testing.assert_array_equal(state.mean, advance(stepper, first, 3)[0].mean)


def limited(normal):
    size = normal.shape[1]
    lengths = np.linalg.norm(normal, axis=1, keepdims=True)
    return normal * np.minimum(1, (size**0.5 + 2 * size / (size + 2)) / lengths)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "full"},
        {"covariance": "diagonal"},
        {"covariance": "limited"},
        {"log_scale": True},
        {"family": gfoi.Gaussian()},
    ],
)
def test_a_batchs_own_points_give_back_its_normals(options):
    stepper, first = begin(X0, **options)
    state, _ = advance(stepper, first, 30)
    batch = stepper.ask(state, KEY)
    located = stepper.batch_of(state, batch.x)
    np.testing.assert_allclose(located.points.normal, limited(batch.points.normal), atol=1e-8)


@pytest.mark.parametrize("covariance", ["full", "diagonal", "limited"])
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_located_normals_draw_the_points_in_a_box_with_integers(covariance, is_mirrored):
    bounds = np.where(IS_LAST, 2, -1), np.where(IS_LAST, 2, 4)
    stepper, first = begin(X0, covariance, bounds=bounds, integrality=np.arange(6) == 0)
    state, _ = advance(stepper, first, 20)
    if is_mirrored:
        params, space = state.params, state.params.space
        centre = 2 * (space.upper + space.margins) - params.centre
        state = state._replace(params=params._replace(centre=centre))
    drawn = stepper.ask(state, KEY)
    points = stepper.batch_of(state, drawn.x).points
    is_whole = np.linalg.norm(points.normal, axis=1) < 6**0.5 + 1.49
    assert is_whole.sum() >= 4
    np.testing.assert_allclose(stepper.sample_at(state, points)[is_whole], drawn.x[is_whole])


def test_a_far_point_keeps_its_direction_and_is_shortened():
    stepper, state = begin(np.zeros(2))
    batch = stepper.batch_of(state, np.array([[3e9, 4e9], [0.3, 0.0]]))
    np.testing.assert_allclose(batch.points.normal, [np.array([0.6, 0.8]) * (2**0.5 + 1), [0.3, 0]])
    with pytest.raises(ValueError, match="two or more"):
        stepper.batch_of(state, np.zeros((1, 2)))


def test_points_that_come_a_step_late_still_converge():
    stepper, state = begin(X0)
    late = stepper.ask(state, KEY).x
    for n in range(250):
        x = stepper.ask(state, keys.fold_in(KEY, n)).x
        told, late = np.concatenate([late[: n % 4], x[:5]]), x[5:]
        state, _ = stepper.tell(state, stepper.batch_of(state, told), evaluate(told))
    np.testing.assert_allclose(state.mean, 0.3, atol=1e-6)


def test_a_product_steps_from_any_points():
    stepper, state = begin(MIXED_X0, family=MIXED, antithetic=False, num_samples=7)
    drawn = stepper.ask(state, KEY)
    located = stepper.batch_of(state, drawn.x)
    np.testing.assert_allclose(located.points.normal[:, -6:], limited(drawn.points.normal[:, -6:]))
    found, expected = (stepper.tell(state, b, evaluate(b.x))[0].mean for b in (located, drawn))
    chex.assert_trees_all_close(*({k: mean[k] for k in "mb"} for mean in (found, expected)))


@pytest.mark.parametrize(
    "options",
    [
        {"family": Shifted()},
        {"family": gfoi.Product(Shifted())},
        {"family": gfoi.Gaussian(), "projection": "proximal"},
        {"family": gfoi.Gaussian(), "sampler": "quadrature"},
    ],
)
def test_some_steps_take_only_their_own_points(options):
    stepper, state = begin(np.zeros(2), **options)
    assert not stepper.takes_any_points
    assert stepper.batch_of(state, np.ones((3, 2))) is None
