"""`scipy_method`, called as SciPy and the libraries above it call it."""

import collections

import numpy as np
import pytest
from scipy import optimize

import gfoi_jax as gfoi
from gfoi_jax import Status


def solved(fun=optimize.rosen, x0=(0.0, 0.0), **options):
    return optimize.minimize(fun, x0, method=gfoi.scipy_method, **options)


def test_it_answers_as_minimize_does(capsys):
    def shifted(x, shift):
        return optimize.rosen(x - shift)

    result = solved(shifted, args=(2.0,), options={"key": 3, "disp": True})
    plain = gfoi.minimize(shifted, np.zeros(2), (2.0,), key=3, jit=False)
    assert type(result) is optimize.OptimizeResult
    assert result.success
    assert (result.fun, result.nfev, result.status) == (plain.fun, plain.nfev, plain.status)
    np.testing.assert_allclose(result.x, 3, atol=1e-6)
    assert plain.message in capsys.readouterr().out
    assert "success: True" in repr(result)


@pytest.mark.parametrize("jit", [False, True])
def test_a_function_that_returns_its_gradient_too(jit):
    result = solved(lambda x: (((x - 1) ** 2).sum(), 2 * (x - 1)), jac=True, options={"jit": jit})
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("given", "ours"),
    [
        ({"tol": 1e-2}, {"xtol": 1e-2, "ftol": 1e-2}),
        ({"tol": 1e-2, "options": {"xatol": 1e-3}}, {"xtol": 1e-3, "ftol": 1e-2}),
        ({"options": {"fatol": 1e-2, "xtol": 0}}, {"ftol": 1e-2}),
    ],
)
def test_tolerances_take_scipys_names_and_save_calls(given, ours):
    def kinked(x):
        return 1 + abs(x - 0.3).sum()

    plain = gfoi.minimize(kinked, np.zeros(2), jit=False, **ours)
    assert solved(kinked, **given).nfev == plain.nfev < solved(kinked).nfev


def test_an_unknown_option_warns_as_in_scipy_and_the_run_goes_on():
    options, messages = {"maxiter": 3, "gtol": 1e-5}, []
    for method in ("Powell", gfoi.scipy_method):
        with pytest.warns(optimize.OptimizeWarning) as caught:
            result = optimize.minimize(optimize.rosen, [0, 0], method=method, options=options)
        messages.append((str(caught[0].message), caught[0].filename, result.nit))
    assert messages[0] == messages[1]


def test_looser_forms_of_args_bounds_and_constraints_give_what_slsqp_gives():
    def solved_by(method):
        return optimize.minimize(
            lambda x, goal, weight: weight * np.sum((x - goal) ** 2),
            [0.0, 0.0],
            collections.namedtuple("Data", "goal weight")(3.0, 0.5),
            method,
            bounds=[(None, np.array([0.5])), (np.array(-1), None)],
            constraints={"sum": {"type": "ineq", "fun": lambda x: 2 - x.sum()}}.values(),
        )

    np.testing.assert_allclose(solved_by(gfoi.scipy_method).x, solved_by("SLSQP").x, atol=1e-4)


def test_ctrl_c_stops_basinhopping():
    calls = []

    def interrupted(x):
        calls.append(x)
        if len(calls) == 20:
            raise KeyboardInterrupt
        return x @ x

    with pytest.raises(KeyboardInterrupt):
        optimize.basinhopping(
            interrupted, [1, 1], 2, minimizer_kwargs={"method": gfoi.scipy_method}
        )
    assert len(calls) == 20


@pytest.mark.parametrize(
    "bounds", [((-2, 0.5), (0.3, None)), optimize.Bounds([-2, 0.3], [0.5, np.inf])]
)
def test_two_pairs_are_pairs_and_the_start_is_moved_inside(bounds):
    result = solved(lambda x: np.sum((x - [1, 0]) ** 2), bounds=bounds)
    np.testing.assert_allclose(result.x, [0.5, 0.3], atol=1e-6)


def test_constraints_give_what_slsqp_gives():
    constraints = [
        {"type": "eq", "fun": lambda x: x @ x - 1},
        {"type": "ineq", "fun": lambda x: 0.7 - x[0]},
    ]
    exact = optimize.minimize(optimize.rosen, [0.5, 0.5], constraints=constraints, tol=1e-12)
    result = solved(x0=[0.5, 0.5], constraints=constraints)
    assert (result.success, result.maxcv) == (True, 0)
    np.testing.assert_allclose(result.x, exact.x, atol=1e-5)


def test_budgets_take_scipys_names():
    assert solved(options={"maxiter": 5}).nit == 5
    result = solved(options={"maxfev": 4e1, "maxiter": np.inf})
    assert 30 < result.nfev <= 40
    assert (result.success, result.status) == (False, Status.BUDGET)


def test_both_forms_of_callback():
    points, results = [], []

    def stop_at_three(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    solved(callback=points.append, options={"maxiter": 3})
    assert solved(callback=stop_at_three).status == Status.CALLBACK
    np.testing.assert_array_equal(points, [result.x for result in results])
    assert all(result.fun == optimize.rosen(result.x) for result in results)


def test_under_basinhopping():
    def two_wells(x):
        return min(np.sum((x - 2) ** 2), 1 + np.sum((x + 2) ** 2))

    local = {"method": gfoi.scipy_method, "options": {"sigma": 0.1}}
    assert optimize.minimize(two_wells, [-2, -2], **local).fun == pytest.approx(1)
    result = optimize.basinhopping(
        two_wells, [-2, -2], 6, stepsize=5, minimizer_kwargs=local, rng=0
    )
    np.testing.assert_allclose(result.x, 2, atol=1e-6)
    assert result.minimization_failures == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"options": {"xatol": 1e-3, "xtol": 1e-3}}, "both xatol and xtol"),
        ({"options": {"maxfev": 9, "max_evals": 9}}, "both maxfev and max_evals"),
        ({"bounds": (0, 1)}, "pair for each coordinate"),
        ({"bounds": [(0, 1)] * 3}, "bounds does not fit x0"),
        ({"bounds": [(0, 1), (1, 0)]}, r"x0\[1\] has no room"),
        ({"callback": 1}, "callback=1"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solved(**options)
