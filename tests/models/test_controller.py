"""`surrogate=`: it saves evaluations where it is right, and costs few where it is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax import Status
from gfoi_jax.models.controller import Controller
from gfoi_jax.trials.archive import Newest
from gfoi_jax.trials.evaluation import Evaluations
from tests.helpers import assert_same, compilations

X0 = np.array([2.0, -1.0, 3.0, 1.5])
LEAST = np.array([0.5, 1.0, -0.5, 0.25])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def ellipsoid(x):
    return 1 + (((x - LEAST) @ TURN * np.logspace(0, 2, 4)) ** 2).sum()


def rastrigin(x):
    return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)))


class Logged:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x)
        return self.function(x)


def in_python(fun, x0=X0, **options):
    return gfoi.minimize(fun, x0, jit=False, **options)


def test_python_objective_gets_it_and_needs_half_the_evaluations():
    plain = in_python(ellipsoid, surrogate=False)
    with compilations() as names:
        guided = in_python(fun := Logged(ellipsoid))
    assert names == []
    assert guided.success
    np.testing.assert_allclose(guided.x, LEAST, atol=1e-6)
    assert guided.nfev < plain.nfev / 2
    assert guided.nfev == len(fun.points) <= guided.nit * plain.nfev // plain.nit
    assert guided.fun == ellipsoid(guided.x) == min(map(ellipsoid, fun.points))
    assert guided.fun == guided.history.min_value.min()
    assert_same(guided, in_python(ellipsoid, surrogate=True))


@pytest.mark.parametrize(
    ("x0", "options"),
    [(X0, {"jit": True}), (np.ones(31), {"jit": False}), (X0, {"jit": False, "noisy": True})],
)
def test_others_get_none_unasked(x0, options):
    def run(**more):
        return gfoi.minimize(lambda x, *_: x @ x, x0, sigma=1.0, num_steps=8, **options, **more)

    assert_same(run(), run(surrogate=False))


@pytest.mark.slow
def test_compiled_and_python_take_the_same_path(x64, monkeypatch):
    monkeypatch.setattr("gfoi_jax.strategy.strategy.MAX_STARTS", 0)  # The evolution, at once.

    def fun(x):
        return ellipsoid(x) ** 0.75

    options = {"surrogate": True, "num_steps": 10, "bounds": (-1.5, 4)}
    python, compiled = (gfoi.minimize(fun, X0, jit=jit, **options) for jit in (False, True))
    np.testing.assert_allclose(compiled.history.min_value, python.history.min_value, rtol=1e-4)
    np.testing.assert_allclose(compiled.mean, python.mean, rtol=1e-4)


@pytest.mark.slow
def test_solve_takes_it_under_vmap():
    def fit(shift, surrogate):
        return gfoi.solve(lambda x: ellipsoid(x - shift), X0, surrogate=surrogate)

    shifts = jnp.array([0.0, 1.0, -2.0])
    guided = jax.jit(jax.vmap(lambda shift: fit(shift, True)))
    fits = guided(shifts)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, LEAST + shifts[:, None], atol=2e-3)
    assert fits.nfev.mean() < 0.7 * fit(0.0, False).nfev
    program = jax.export.export(guided, platforms=["cuda", "tpu"])(shifts)
    assert "callback" not in program.mlir_module()


def test_workers_and_vectorized_change_nothing():
    alone = in_python(ellipsoid, num_steps=20)
    assert_same(alone, in_python(ellipsoid, num_steps=20, workers=map))
    batches = Logged(lambda stack: np.array([ellipsoid(x) for x in stack]))
    whole = in_python(ellipsoid, num_steps=20, num_samples=6)
    assert_same(whole, in_python(batches, num_steps=20, vectorized=True))
    assert {stack.shape for stack in batches.points} == {(6, 4)}


def test_each_restart_goes_as_it_would_alone():
    alone, three = (in_python(ellipsoid, sigma=1.0, num_steps=7, num_restarts=n) for n in (1, 3))
    np.testing.assert_allclose(three.restarts.x[0], alone.x, rtol=1e-4)


def test_bounds_hold_and_one_coordinate_may_be_fixed():
    lower, upper = np.array([1.0, -3, 3, -np.inf]), np.array([np.inf, 0, 3, 2])
    fun = Logged(lambda x: np.sum((x - LEAST) ** 2))
    result = in_python(fun, bounds=(lower, upper))
    assert result.success
    np.testing.assert_allclose(result.x, np.clip(LEAST, lower, upper), atol=1e-5)
    assert np.all((lower <= fun.points) & (fun.points <= upper))
    assert result.nfev < in_python(fun, bounds=(lower, upper), surrogate=False).nfev


def test_constraints_are_modelled_too():
    options = {"constraints": lambda x: x @ x - 1, "target": -2 + 1e-6}
    guided, plain = (in_python(np.sum, surrogate=s, **options) for s in (True, False))
    assert guided.status == Status.TARGET
    assert guided.maxcv == 0
    assert guided.nfev < plain.nfev


@pytest.mark.parametrize("wall", [np.nan, 1e300])
def test_a_wall_near_the_minimum(wall):
    result = in_python(lambda x: ellipsoid(x) if x[0] > 0.49 else wall)
    assert result.success
    np.testing.assert_allclose(result.x, LEAST, atol=1e-5)


def test_coordinates_that_the_loss_ignores_stay_near():
    result = in_python(lambda x: (x[0] - 1) ** 2 + 1)
    assert result.success
    assert np.abs(result.x).max() < 1e3


def test_a_proposal_that_finds_minus_infinity_ends_the_run():
    def fun(x):
        return value if (value := np.sum((x - LEAST) ** 2)) > 1e-9 else -np.inf

    result = in_python(fun, sigma=1.0)
    assert result.status == Status.UNBOUNDED
    assert result.nit < 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The objective is noisy")
@pytest.mark.parametrize("kind", ["jumps", "noise"])
def test_a_wrong_model_costs_little(kind):
    def cost(surrogate, key):
        rng = np.random.default_rng(key)

        def fun(x):
            if kind == "jumps":
                return np.sum(np.floor(20 * np.abs((x - LEAST) @ TURN)))
            return np.sum((x - LEAST) ** 2) * np.exp(rng.normal() / 2)

        return in_python(fun, sigma=1.0, target=1e-6, key=key, surrogate=surrogate).nfev

    # A noisy run takes about 500 calls or about 2,000, so the median of a few is mere luck.
    average, keys = (np.mean, range(40)) if kind == "noise" else (np.median, range(9))
    guided, plain = (average([cost(s, key) for key in keys]) for s in (None, False))
    assert guided < 1.15 * plain


def test_luck_earns_no_trust_while_the_mean_correlation_is_low():
    rng, zero = np.random.default_rng(0), np.zeros(4, np.float32)
    params = jax.device_get(gfoi.Search(None, gfoi.AdaptiveGaussian()).init(zero).params)

    @np.errstate(all="ignore")
    def trusted_steps(fun):
        controller, newest, count = (
            Controller.start(zero[0]),
            Newest.empty(33, zero, zero[0], None),
            0,
        )
        for step in range(200):
            x = rng.normal(size=(6, 4)).astype(np.float32)
            batch = Evaluations(fun(x).astype(np.float32), x=x)
            if step:
                guidance = controller.guide(newest, params)
                controller = controller.scored(guidance, params.space, batch, np.zeros(6, bool), 6)
            newest, count = (
                newest.including(x, batch, 6),
                count + (controller.correlation >= 0.3),
            )
        return count

    assert trusted_steps(lambda x: (x**2).sum(axis=1)) > 190
    # Without the running mean, six points would be ranked fairly by luck in about 45 steps.
    assert trusted_steps(lambda x: rng.normal(size=6)) < 20


@pytest.mark.parametrize(("size", "last"), [(4, 999), (40, 1_599)])
def test_the_surrogate_retires_late_in_a_local_run(size, last):
    x = np.eye(size + 2, size, dtype=np.float32)
    newest = Newest.empty(64, x[0], x[0, 0], None).including(x, Evaluations(x[:, 0]), len(x))
    assert Controller.start(x[0, 0]).is_due(newest, last)
    assert not Controller.start(x[0, 0]).is_due(newest, last + 1)


def test_a_sum_over_the_coordinates_is_scanned_to_its_global_minimum():
    fun = Logged(lambda x: rastrigin(x - LEAST))
    result = in_python(fun, sigma=2.0, target=1e-8, bounds=(-5, 5))
    assert result.status == Status.TARGET
    assert "rounds" not in result.message
    assert np.abs(fun.points).max() <= 5


@pytest.mark.slow
@pytest.mark.parametrize("num_restarts", [1, 2])
def test_a_run_that_is_resumed_again_and_again_equals_an_unbroken_one(num_restarts, tmp_path):
    def fun(x):
        """A minimum of 0 at the origin has hundreds of digits, which could use up the budget."""
        return 1 + rastrigin(x - LEAST)

    options = {"max_evals": 2_200 * num_restarts, "num_restarts": num_restarts}
    for num_steps in (*range(1, 9), *range(9, 300, 23), None):
        resumed = in_python(fun, num_steps=num_steps, checkpoint=tmp_path / "run", **options)
    assert "rounds" in resumed.message
    assert_same(resumed, in_python(fun, **options))


@pytest.mark.parametrize("first", [True, False])
def test_a_checkpoint_opens_with_the_other_choice(first, tmp_path):
    early = in_python(ellipsoid, num_steps=9, surrogate=first, checkpoint=tmp_path / "run")
    late = in_python(ellipsoid, surrogate=not first, checkpoint=tmp_path / "run")
    assert late.success
    np.testing.assert_array_equal(late.history.min_value[:, :9], early.history.min_value)


@pytest.mark.parametrize("call", [gfoi.minimize, gfoi.solve])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": gfoi.Gaussian()}, "needs family=AdaptiveGaussian, and this is a Gaussian"),
        ({"family": gfoi.AdaptiveGaussian(covariance="diagonal")}, "needs a full covariance"),
        ({"num_samples": 2}, "needs num_samples of 4 or more"),
        ({"x0": np.ones(201)}, "serves up to 200 coordinates, and x0 has 201"),
        ({"surrogate": "yes"}, "surrogate='yes' is not allowed"),
    ],
)
def test_what_it_cannot_serve_is_an_error(call, options, message):
    with pytest.raises(ValueError, match=message):
        call(jnp.sum, **{"x0": X0, "surrogate": True} | options)


@pytest.mark.parametrize("seed", [7, 42, 43, 44])
def test_with_many_ties_fun_is_still_the_value_at_x(seed):
    rng = np.random.default_rng(seed)
    goal, mix = np.round(3 * rng.normal(size=2)), rng.normal(size=(2, 2))

    def loss(x):
        return float(np.abs(mix @ (x - goal)).sum())

    result = in_python(loss, np.zeros(2), key=seed, integrality=True)
    assert result.fun == loss(result.x)
