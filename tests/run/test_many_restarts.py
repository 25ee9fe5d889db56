"""Many compiled restarts are one stack. They end as they would one by one, in any chunks."""

import collections
import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfoi_jax as gfoi
from benchmarks.speed.operations import as_on_an_accelerator
from gfoi_jax import Status
from gfoi_jax.core import programs, retiring
from gfoi_jax.phases.axes import Axes
from gfoi_jax.phases.state import SearchState
from gfoi_jax.run.loops import chunks, compiled_loop
from gfoi_jax.run.restarts import history, minima
from gfoi_jax.run.restarts.per_restart import PerRestart
from gfoi_jax.sampling import keys
from gfoi_jax.step.state import Info
from tests.helpers import assert_same, sphere


def wells(x):
    """It has a minimum near each corner of a square."""
    return ((x**2 - 1) ** 2 + jnp.array([0.3, 0.1]) * x).sum()


def start(key):
    return jax.random.uniform(key, (2,), minval=-1.5, maxval=1.5)


def restarted(fun=wells, x0=start, **options):
    return gfoi.minimize(fun, x0, **{"num_restarts": 24, "sigma": 0.05, "jit": True} | options)


@pytest.fixture
def few_are_many(monkeypatch):
    monkeypatch.setattr("gfoi_jax.run.options.options.MANY_RESTARTS", 8)


def cut_into(monkeypatch, length):
    """Let every chunk have at most this many steps, whatever the clock says."""
    pace = property(lambda _: length, lambda *_: None)
    monkeypatch.setattr(compiled_loop.CompiledLoop, "_pace", pace, raising=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"ftol": 1e-3, "record_mean": True},
        {"num_steps": 20},
        {"target": -0.4},
        {"ftol": 1e-3, "max_evals": 20_000},
        {"family": gfoi.Gaussian(), "sigma": None, "num_steps": 30},
    ],
)
def test_a_stack_ends_as_its_rows_do(monkeypatch, options):
    rows = restarted(**options)
    monkeypatch.setattr("gfoi_jax.run.options.options.MANY_RESTARTS", 8)
    stack = restarted(**options)
    assert (stack.status, stack.nit, stack.nfev) == (rows.status, rows.nit, rows.nfev)
    np.testing.assert_array_equal(stack.restarts.status, rows.restarts.status)
    np.testing.assert_array_equal(stack.minima.count, rows.minima.count)
    np.testing.assert_array_equal(stack.minima.verified, rows.minima.verified)
    np.testing.assert_array_equal(stack.history.nfev, rows.history.nfev)
    for found, expected in [
        (stack.restarts.x, rows.restarts.x),
        (stack.minima.x, rows.minima.x),
        (stack.history.min_value, rows.history.min_value),
        (stack.history.mean, rows.history.mean),
    ]:
        assert found is expected or np.allclose(found, expected, atol=1e-2)


@pytest.mark.slow
@pytest.mark.usefixtures("few_are_many", "optimised")
@pytest.mark.parametrize("options", [{}, {"target": -0.406045}, {"max_evals": 7_000}])
def test_the_length_of_a_chunk_changes_nothing(monkeypatch, options):
    # Blocks of these two sizes round differently, and restarts move from one to the other.
    monkeypatch.setattr(retiring.only_where, "__defaults__", ((16, 1),))
    monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
    results = []
    for length in (1, 7, 10_000):
        cut_into(monkeypatch, length)
        results.append(restarted(**options))
    assert_same(results[0], results[1])
    assert_same(results[0], results[2])
    assert results[0].nfev == 6 * np.isfinite(results[0].history.min_value).sum()


@pytest.mark.parametrize("is_cpu", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_all_restarts_stop_in_the_step_that_reaches_the_target(monkeypatch, is_cpu):
    cut_into(monkeypatch, 10_000)
    options = {"fun": sphere, "x0": np.ones(2), "num_restarts": 3, "sigma": 0.5}
    with contextlib.nullcontext() if is_cpu else as_on_an_accelerator():
        result = restarted(target=1e-5, **options)
        whole = restarted(num_steps=result.nit + 20, **options).history.min_value
    assert result.status == Status.TARGET
    assert result.nit == 1 + np.argmax((whole <= 1e-5).any(axis=0))
    np.testing.assert_allclose(result.restarts.fun, whole[:, : result.nit].min(axis=1), rtol=1e-3)
    assert result.nfev == 3 * 6 * result.nit


@pytest.mark.slow
@pytest.mark.usefixtures("few_are_many", "optimised")
def test_a_stack_resumes_as_if_it_had_never_stopped(monkeypatch, tmp_path):
    monkeypatch.setattr(retiring.only_where, "__defaults__", ((16, 1),))
    monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
    whole = restarted(sigma=None)
    for num_steps in range(2, whole.nit, 7):
        restarted(sigma=None, num_steps=num_steps, checkpoint=tmp_path / "run")
    assert_same(restarted(sigma=None, checkpoint=tmp_path / "run"), whole)


@pytest.mark.slow
@pytest.mark.usefixtures("few_are_many")
def test_a_stack_can_be_shared_out_over_a_mesh():
    mesh = jax.sharding.Mesh(jax.devices("cpu")[:2], ("two",))
    alone, shared = (restarted(num_restarts=9, target=-0.4, mesh=own) for own in (None, mesh))
    assert (shared.status, shared.nit, shared.nfev) == (Status.TARGET, alone.nit, alone.nfev)
    np.testing.assert_allclose(shared.restarts.x, alone.restarts.x, atol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("few_are_many")
def test_a_stack_finds_the_minimum_of_a_noisy_mean():
    def fun(x, key):
        return jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)

    result = restarted(fun, num_restarts=8, sigma=None, noisy=True, max_evals=20_000)
    assert result.success
    assert result.nfev <= 20_000
    np.testing.assert_allclose(result.restarts.x, 1, atol=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("few_are_many")
def test_the_states_stay_on_the_device_however_many_calls_there_are(monkeypatch):
    fetch, run, counts = jax.device_get, programs.run, collections.Counter()

    def fetching(tree):
        leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, SearchState))
        counts["fetches"] += any(isinstance(leaf, SearchState) for leaf in leaves)
        return fetch(tree)

    def running(function, *args, **options):
        if function is chunks.advance:
            counts["calls"] += 1
            counts["sent"] += isinstance(args[1].searches.step.count, np.ndarray)
        return run(function, *args, **options)

    monkeypatch.setattr(jax, "device_get", fetching)
    monkeypatch.setattr(programs, "run", running)
    seen = []
    for length in (10_000, 3):
        cut_into(monkeypatch, length)
        counts.clear()
        restarted(x0=np.ones(2))
        seen.append(counts.copy())
    assert seen[1]["calls"] > 5 * seen[0]["calls"]
    assert (seen[1]["fetches"], seen[1]["sent"]) == (seen[0]["fetches"], seen[0]["sent"])


def test_a_few_restarts_compile_only_their_steps_and_the_objective(monkeypatch):
    program, names = programs.program, set()

    def compiling(function, *args, **options):
        names.add(function.__name__)
        return program(function, *args, **options)

    monkeypatch.setattr(programs, "program", compiling)
    restarted(sphere, np.ones(2), num_restarts=3, sigma=0.5)
    assert names == {"advance", "evaluate"}


@pytest.mark.parametrize("length", [5, 10_000])
def test_a_thinned_history_holds_the_records_of_its_steps(monkeypatch, length):
    options = {"fun": sphere, "x0": np.ones(2), "num_restarts": 3, "sigma": 0.5}
    whole = restarted(**options).history
    monkeypatch.setattr(history, "MAX_RECORDS", 16)
    cut_into(monkeypatch, length)
    thinned, last = restarted(**options).history, whole.step[0, -1]
    stride = 2 ** int(np.ceil(np.log2(last / 15)))
    steps = [*range(0, last, stride), last]
    assert stride > 2
    chex.assert_trees_all_equal(thinned, jax.tree.map(lambda leaf: leaf[:, steps], whole))


@pytest.mark.parametrize("first", [4, 37, 40])
def test_a_log_is_not_changed_by_what_is_added_to_it(monkeypatch, first):
    def extended(log, steps, offset):
        values = (steps + offset).astype("f")[:, None]
        return log.with_steps(steps, steps, history.Record(Info(*[values] * 7), None))

    monkeypatch.setattr(history, "MAX_RECORDS", 16)
    empty = history.Log.empty(history.Record(Info(*[np.float32(0)] * 7), None), 1)
    log = extended(empty, np.arange(first), 0)
    later = np.arange(first, first + 9)
    seen = [extended(log, later, 100).history(), log.history(), extended(log, later, 200).history()]
    for offset, found in zip((100, 0, 200), seen, strict=True):
        assert found.step[0, -1] == first - 1 + 9 * bool(offset)
        np.testing.assert_array_equal(found.gamma, found.step + offset * (found.step >= first))


def test_rows_that_lie_over_a_stack_take_the_place_of_its_own():
    def doubled(factor, item):
        return factor * item["a"].sum()

    table = np.arange(12, dtype=np.float32).reshape(4, 3)
    stack = PerRestart.of_stack({"a": jnp.asarray(table)})
    changed = stack.with_rows({2: {"a": np.ones(3, np.float32)}})
    expected = np.where(np.arange(4)[:, None] == 2, 1, table)
    np.testing.assert_array_equal([item["a"] for item in changed], expected)
    np.testing.assert_array_equal(changed.part(lambda item: item["a"]).stacked(), expected)
    np.testing.assert_array_equal(changed.mapped(doubled, 2), 2 * expected.sum(axis=1))
    np.testing.assert_array_equal(changed.mapped(doubled, 2, restarts=[2, 3]), [6, 60])
    np.testing.assert_array_equal(stack.mapped(doubled, 2), 2 * table.sum(axis=1))


@pytest.mark.parametrize("size", [3, 300])
def test_the_restarts_keys_are_those_of_jax(size):
    each = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(7), jnp.arange(size))
    found = keys.fold_in_each(np.array([0, 7], np.uint32), size)
    np.testing.assert_array_equal(found, jax.random.key_data(each), strict=True)


@pytest.mark.parametrize("size", [1, 3, 40])
@pytest.mark.parametrize("seed", range(3))
def test_minima_are_grouped_as_by_comparing_every_pair(size, seed):
    rng, count = np.random.default_rng(seed), 300
    corners = rng.integers(4, size=(20, size))[rng.integers(20, size=count)]
    x = (corners + rng.normal(0, 0.03, (count, size))).astype("f")
    reach = rng.choice([0, 0.02, 0.1, 1.1], (count, 1), p=[0.1, 0.5, 0.38, 0.02])
    radii = np.broadcast_to(reach, x.shape).astype("f")
    values, is_verified = rng.random(count), rng.random(count) < 0.1
    family = gfoi.AdaptiveGaussian()
    axes = Axes(family, gfoi.Search(sphere, family).init(x[0]).params)
    found = minima.distinct(minima.Ending(x, values, radii, is_verified), axes)

    groups, left = [], np.argsort(values).tolist()
    while left:
        first = left[0]
        groups.append([n for n in left if (abs(x[n] - x[first]) <= radii[[n, first]].max(0)).all()])
        left = [n for n in left if n not in groups[-1]]
    assert 1 < len(groups) < count
    np.testing.assert_array_equal(found.x, x[[group[0] for group in groups]])
    assert found.count.tolist() == [len(group) for group in groups]
    assert found.verified.tolist() == [is_verified[group].any() for group in groups]
