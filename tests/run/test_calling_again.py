"""Every call answers the problem as it stands, and compiles only what it has not seen."""

import dataclasses
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import gfoi_jax as gfoi
from gfoi_jax.core import programs
from tests.helpers import compilations, flax_nnx

X0 = np.zeros(2)
GOAL = 0


@dataclasses.dataclass
class Settings:
    goal: float


def distance(x, goal):
    return ((x - goal) ** 2).sum()


# Each gives `fun`, its `args`, and a function that moves its optimum to a given number.
def dataclass_in_args():
    settings = Settings(0.0)
    return (
        lambda x, settings: distance(x, settings.goal),
        (settings,),
        lambda goal: setattr(settings, "goal", float(goal)),
    )


def frame_in_args():
    frame = pd.DataFrame({"name": ["a", "b"], "goal": [0.0, 0.0]})
    return (
        lambda x, frame: distance(x, frame["goal"].to_numpy()),
        (frame,),
        lambda goal: frame.update({"goal": [goal, goal]}),
    )


def integer_in_a_dict():
    options = {}
    return lambda x: distance(x, options["goal"]), (), lambda goal: options.update(goal=goal)


def attribute():
    class Model:
        def loss(self, x):
            return distance(x, self.inner.goal)

    model = Model()
    model.inner = types.SimpleNamespace()
    return model.loss, (), lambda goal: setattr(model.inner, "goal", float(goal))


def constant_of_a_module():
    return lambda x: distance(x, GOAL), (), lambda goal: globals().update(GOAL=goal)


def array_changed_in_place():
    data = np.zeros(2, np.float32)
    return lambda x: distance(x, data), (), data.fill


def data_in_a_loop():
    data = np.zeros(2, np.float32)

    def fun(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + distance(x, data), 0.0)

    return fun, (), data.fill


def weights_of_a_model():
    nnx = flax_nnx()
    model = nnx.Linear(2, 2, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))

    def move(goal):
        model.bias[...] = jnp.full(2, float(goal))

    return lambda x: distance(x, model(jnp.ones(2))), (), move


@pytest.mark.parametrize("entry", [gfoi.minimize, gfoi.solve])
@pytest.mark.parametrize(
    "problem",
    [
        dataclass_in_args,
        frame_in_args,
        integer_in_a_dict,
        attribute,
        constant_of_a_module,
        array_changed_in_place,
        data_in_a_loop,
        weights_of_a_model,
    ],
)
def test_whatever_the_objective_reads_is_read_again(problem, entry):
    fun, args, move = problem()
    for goal in (1, 5):
        move(goal)
        np.testing.assert_allclose(entry(fun, X0, args).x, goal, atol=1e-3)


def test_constraints_are_read_again():
    limits = {"least": 1}

    def above(x):
        return limits["least"] - x

    for limits["least"] in (1, 2):
        result = gfoi.minimize(lambda x: x @ x, X0, constraints=above)
        np.testing.assert_allclose(result.x, limits["least"], atol=1e-3)


def test_new_search_sees_the_present_contents_of_its_args():
    fun, (settings,), move = dataclass_in_args()
    for goal in (1, 2):
        move(goal)
        search = gfoi.Search(fun, args=(settings,), num_samples=4)
        state, _ = search.step(search.init(X0), jax.random.key(0))
        assert state.best_value == pytest.approx(float(distance(state.best_x, goal)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("entry", [gfoi.minimize, gfoi.solve])
def test_new_lambdas_over_new_data_compile_nothing_and_leave_nothing_alive(entry):
    def fit(goal):
        data, weight = np.full(2, goal, np.float32), 1 + goal / 7
        result = entry(lambda x: weight * distance(x, data), X0)
        np.testing.assert_allclose(result.x, goal, atol=1e-3)
        return weakref.ref(data)

    fit(0.5)
    gc.collect()
    num_arrays = len(jax.live_arrays())
    with compilations() as compiled:
        references = [fit(goal) for goal in np.linspace(1, 2, 30).tolist()]
    gc.collect()
    assert compiled == []
    assert not any(reference() is not None for reference in references)
    assert len(jax.live_arrays()) <= num_arrays


def test_cache_of_programs_is_bounded(monkeypatch):
    monkeypatch.setattr(programs, "MAX_PROGRAMS", 2)

    def count(sizes):
        with compilations() as compiled:
            for size in sizes:
                programs.run(np.ndim, np.zeros(size))
        return len(compiled)

    assert [count(sizes) for sizes in ([1, 2], [2, 1], [3, 1], [2])] == [2, 0, 1, 1]


def test_swallowed_tracing_error_gives_the_python_answer_and_a_warning():
    def fun(rate):
        try:
            end = solve_ivp(lambda t, y: -rate * y, (0, 1), [1.0], rtol=1e-7).y[0, -1]
        except Exception:
            return 1e3 + rate**2
        return (end - np.exp(-0.8)) ** 2

    with pytest.warns(UserWarning, match="in Python and 100.* when it is compiled") as caught:
        result = gfoi.minimize(fun, 1.0)
    assert len(caught) == 1
    assert result.x == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize("start", [1.7e9, 1_700_000_000_000], ids=["float64", "int64"])
def test_time_stamps_keep_their_digits(start):
    def fun(p, times, heights):
        return distance(p[0] * (times / 1 - times[0] / 1) + p[1], heights)

    steps = np.arange(20)
    with pytest.warns(UserWarning, match="64 bits"):
        result = gfoi.minimize(fun, X0, (start + steps, 0.5 * steps + 3))
    np.testing.assert_allclose(result.x, [0.5, 3], atol=1e-3)


def test_chaos_is_not_taken_for_a_fault_of_tracing():
    def fun(x):
        y = 0.3 + 0.01 * jnp.tanh(x[0])
        for _ in range(60):
            y = 3.9 * y - 3.9 * y * y
        return y + x @ x

    # A warning would be an error here.
    assert gfoi.minimize(fun, X0, num_steps=1).nit == 1
