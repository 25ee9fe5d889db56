import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gfoi_jax as gfoi
from gfoi_jax.core import programs
from tests.multiobjective.problems import Recorded, assert_same, bowls, undominated

X0 = np.full(3, 2.0)


def in_python(fun=bowls, x0=X0, **options):
    return gfoi.pareto(fun, x0, **{"max_evals": 300, "jit": False} | options)


def random_problem(seed, count):
    """Rippled bowls with ties, a hole and a constraint, of an integer and two reals."""
    centres = np.random.default_rng(seed).uniform(-2, 2, (count, 3))

    def fun(x):
        values = ((x - centres) ** 2 + np.sin(5 * x * centres)).sum(axis=1)
        values[0] = np.round(values[0], 1)
        return np.nan if x[2] > 2.5 else gfoi.Evaluation(values, constraints=x[1] - x[2] - 0.5)

    return fun


OPTIONS = {"bounds": (-3, 3), "integrality": [True, False, False]}
PROPERTY = settings(max_examples=6, deadline=None, derandomize=True, database=None)
CASES = {"seed": st.integers(0, 999), "count": st.integers(2, 5), "surrogate": st.booleans()}


@PROPERTY
@given(**CASES, budget=st.integers(1, 400))
def test_the_front_is_just_the_feasible_evaluations_that_none_dominates(
    seed, count, surrogate, budget
):
    fun = Recorded(random_problem(seed, count))
    front = in_python(fun, key=seed, surrogate=surrogate, max_evals=budget, **OPTIONS)
    assert front.nfev == len(fun.points) == len(np.unique(fun.points, axis=0)) == budget
    assert (np.abs(fun.points) <= 3).all()
    assert (np.array(fun.points)[:, 0] % 1 == 0).all()
    valid = [own for own in fun.values if isinstance(own, gfoi.Evaluation)]
    feasible = np.array([own.value for own in valid if own.constraints <= 0])
    np.testing.assert_array_equal(np.unique(front.fun, axis=0), undominated(feasible))
    assert len(front) == len(undominated(feasible))
    for x, values in zip(front.x, front.fun, strict=True):
        np.testing.assert_array_equal(fun.fun(x).value, values)
        assert fun.fun(x).constraints <= 0


@PROPERTY
@given(**CASES, powers=st.lists(st.integers(-300, 300), min_size=5, max_size=5))
def test_a_power_of_two_changes_nothing_else(seed, count, surrogate, powers):
    fun, factors = random_problem(seed, count), 2.0 ** np.array(powers[:count])

    def scaled(x):
        own = fun(x)
        return own if own is np.nan else own._replace(value=own.value * factors)

    options = {"key": seed, "surrogate": surrogate} | (OPTIONS if seed % 2 else {})
    one, other = in_python(fun, **options), in_python(scaled, **options)
    np.testing.assert_array_equal(one.x, other.x)
    np.testing.assert_array_equal(one.fun * factors, other.fun)


def scaled_bowls(x, factors):
    return gfoi.Evaluation(jnp.stack(bowls(x)) * factors, constraints=x[0] - 5)


@pytest.fixture(scope="module")
def compiled():
    def run(factors=(1.0, 1.0), **options):
        return gfoi.pareto(scaled_bowls, X0, (np.array(factors),), max_evals=5_001, **options)

    return run


def test_a_compiled_front_is_the_known_one_in_any_units(compiled):
    front, other = compiled(), compiled((2.0**-30, 2.0**40))
    # The front of the bowls is √f₁ + √f₂ = √3, which leaves a sixth of the square.
    assert 0.99 < front.hypervolume([3, 3]) / (9 * 5 / 6) < 1
    assert (front.nfev, front.x.dtype) == (5_001, np.float32)
    np.testing.assert_allclose(front.fun, [bowls(x) for x in front.x], rtol=1e-5)
    np.testing.assert_array_equal(np.unique(front.fun, axis=0), undominated(front.fun))
    np.testing.assert_array_equal(front.x, other.x)


def test_the_compiled_programs_lower_for_accelerators(compiled, monkeypatch):
    seen, program = {}, programs.program

    def noted(function, *args, **options):
        seen[function] = args
        return program(function, *args, **options)

    monkeypatch.setattr(programs, "program", noted)
    compiled(jit=True)
    assert len(seen) == 2
    for function, args in seen.items():
        traced = jax.jit(function).trace(*args)
        for platform in ("cuda", "tpu"):
            assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


def test_a_compiled_run_goes_on_from_its_checkpoint(compiled, tmp_path):
    first = compiled(checkpoint=tmp_path / "run", callback=lambda front: front.nfev > 2_000)
    seen = []
    last = compiled(checkpoint=tmp_path / "run", callback=lambda front: seen.append(front.nfev))
    assert 2_000 < first.nfev < seen[0] < last.nfev == 5_001
    assert first.hypervolume([3, 3]) < last.hypervolume([3, 3])
    assert_same(last, compiled(checkpoint=tmp_path / "run"))


def test_an_objective_that_a_trace_would_change_is_called_in_python():
    def fun(x):
        return 1e6 * (x @ x), 1e-6 if isinstance(x, jax.core.Tracer) else 1e-6 * x[0]

    with pytest.warns(UserWarning, match="fun gives .* in Python"):
        front = gfoi.pareto(fun, X0, max_evals=20)
    np.testing.assert_array_equal(front.fun[:, 1], 1e-6 * front.x[:, 0])


@pytest.mark.parametrize("units", [1.0, np.array([1e-9, 1, 1e7])])
def test_a_convex_front_in_any_units_of_x(units):
    front = in_python(lambda x: bowls(x / units), np.zeros(3), max_evals=600)
    assert 0.99 < front.hypervolume([3, 3]) / (9 * 5 / 6) < 1


def test_a_concave_front_is_covered_from_end_to_end():
    def fun(x):
        return (1 + (x[1:] - 0.3) @ (x[1:] - 0.3)) * np.array([np.cos(x[0]), np.sin(x[0])])

    front = in_python(fun, np.ones(3), bounds=(0, np.pi / 2), max_evals=600)
    assert 0.97 < front.hypervolume([1, 1]) / (1 - np.pi / 4) < 1


@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_a_front_that_lies_on_a_constraint(kind):
    options = {"max_evals": 700, kind: lambda x: x @ x - 1}
    fronts = [in_python(lambda x: x[:2], key=key, **options) for key in range(5)]
    shares = [front.hypervolume([0, 0]) / (np.pi / 4) for front in fronts]
    assert 0.9 < np.median(shares) <= max(shares) < 1.00001
    gaps = (np.concatenate([front.x for front in fronts]) ** 2).sum(axis=1) - 1
    assert (gaps <= 0 if kind == "constraints" else abs(gaps) <= 1e-6).all()


def test_a_pytree_with_an_integer_and_a_log_scale():
    def fun(x, price):
        return price * x["count"], np.log10(x["rate"] / 1e-5) ** 2 + 1 / x["count"]

    options = {"integrality": {"count": True, "rate": False}, "args": (2,)}
    options |= {"log_scale": {"count": False, "rate": True}}
    options |= {"bounds": ({"count": 1, "rate": 1e-9}, {"count": 6, "rate": 1})}
    front = in_python(fun, {"count": 3, "rate": 0.1}, **options)
    assert front.x["count"].tolist() == [1, 2, 3, 4, 5, 6]
    np.testing.assert_allclose(front.x["rate"], 1e-5, rtol=0.2)


def test_a_finite_domain_ends_with_the_front_of_brute_force():
    def fun(x):
        return x[0] + x[1], (x[0] - 3) ** 2 + (x[1] - 4) ** 2

    front = in_python(fun, [0, 0], bounds=(0, 5), integrality=True, max_evals=10**6)
    every = np.array([fun(x) for x in np.ndindex(6, 6)])
    np.testing.assert_array_equal(front.fun, undominated(every))
    assert (front.status, front.nfev <= 36) == (gfoi.Status.STALLED, True)


@pytest.mark.parametrize(
    "other", [lambda x: 2 * (x @ x) + 1, lambda x: abs(x).sum(), lambda x: x**2 @ [1, 5, 9], len]
)
def test_objectives_that_do_not_conflict_give_one_point(other):
    front = in_python(lambda x: ((x - 1) @ (x - 1), other(x - 1)), max_evals=800)
    np.testing.assert_allclose(front.x, np.ones((1, 3)), atol=1e-3)
    assert "may not conflict" in front.message


def test_a_few_integers_far_from_the_start_are_a_front_and_the_run_ends():
    def fun(x):
        return (x - 100) ** 2, (x - 110) ** 2

    # In 32 bits the squares would overflow, so it is not compiled.
    with pytest.warns(UserWarning, match="called in Python"):
        front = gfoi.pareto(fun, 5_000, integrality=True, bounds=(0, 10**5), max_evals=300)
    assert front.x.tolist() == list(range(100, 111))


def test_a_valid_region_of_a_thousandth_of_the_box_is_found():
    def fun(x):
        return (x[0], -x[0]) if (abs(x - 0.8) < 0.05).all() else np.nan

    assert len(in_python(fun, np.full(3, 0.2), bounds=(0, 1), max_evals=6_000, surrogate=False))


def test_a_tiny_front_far_from_the_start_is_not_one_point():
    front = in_python(lambda x: bowls(1e8 * x), max_evals=1_500)
    assert len(front) > 100
    assert front.nadir.max() < 4


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"constraints": lambda x: x @ x + 1}, "INFEASIBLE", "least violation was 1"),
        ({"fun": lambda x: (np.nan, 1.0)}, "NO_VALID_VALUE", "finite objectives"),
    ],
)
def test_no_feasible_point_gives_an_empty_front_that_says_why(options, status, words):
    front = in_python(**options)
    assert (front.status.name, len(front), front.x.shape) == (status, 0, (0, 3))
    assert words in repr(front)
    assert front.hypervolume() == 0
    assert np.isnan(front.ideal).all()


def test_a_front_with_no_end_says_so():
    front = in_python(lambda x: (x[0], x[0] + x[1]), max_evals=3_000)
    assert front.status == gfoi.Status.UNBOUNDED


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: x @ x, "1 objective.*use minimize"),
        (lambda x: jnp.tile(x, 2), "6 objective.*2 to 5"),
        (lambda x: {"cost": x[0], "area": x[1]}, "a dict"),
        (lambda x: (x[0], None, x[1]), "None as an objective"),
        (lambda x: None, "Is a `return` missing"),
        (lambda x: gfoi.Evaluation(residuals=x), "residuals, which pareto does not take"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"on_error": "skip"}])
def test_a_wrong_return_is_an_error_that_names_it(fun, words, options):
    with pytest.raises(ValueError, match=words):
        gfoi.pareto(fun, X0, max_evals=50, **options)


def test_a_changing_number_of_objectives_is_an_error_that_loses_nothing():
    fun = Recorded(lambda x: bowls(x) if len(fun.points) <= 40 else x)
    with pytest.raises(ValueError, match=r"3 objectives.*there were 2 objectives") as caught:
        in_python(fun)
    assert caught.value.gfoi_result.nfev == 40
    np.testing.assert_array_equal(caught.value.gfoi_result.fun, undominated(fun.values[:40]))


def test_workers_and_vectorized_change_nothing():
    alone = in_python()
    with ThreadPoolExecutor(3) as pool:
        assert_same(alone, in_python(workers=pool))
    assert_same(alone, in_python(lambda stack: np.array([*map(bowls, stack)]), vectorized=True))


def test_failed_calls_count_and_warn_once():
    def fun(x):
        if hash(x[0]) % 5 == 0:
            raise RuntimeError("The mesh has failed.")
        return bowls(x)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        front = in_python(recorded := Recorded(fun), on_error="skip", max_evals=600)
    assert ["The mesh has failed" in str(warning.message) for warning in caught] == [True]
    assert len(recorded.values) < len(recorded.points) == front.nfev == 600
    assert front.hypervolume([3, 3]) / (9 * 5 / 6) > 0.97


def test_the_objective_runs_under_the_users_settings():
    def fun(x):
        assert (np.geterr()["under"], jnp.zeros(()).dtype) == ("raise", np.float32)
        return bowls(x)

    with np.errstate(under="raise"):
        assert in_python(fun, max_evals=100).nfev == 100


def test_the_hypervolume_is_that_of_the_rectangles():
    front = pickle.loads(pickle.dumps(in_python(max_evals=100)))
    (first, second), reference = front.fun.T, front.nadir + 0.1 * (front.nadir - front.ideal)
    area = np.diff(first, append=reference[0]) @ (reference[1] - second)
    assert front.hypervolume() == pytest.approx(area, rel=1e-12)
    with pytest.raises(ValueError, match="2 finite numbers"):
        front.hypervolume([1, 2, 3])
