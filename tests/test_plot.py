import matplotlib.pyplot as plt
import numpy as np
import pytest

import gfoi_jax as gfoi
from gfoi_jax import plot
from tests.helpers import sphere


@pytest.fixture(scope="module")
def result():
    return gfoi.minimize(sphere, {"a": 2, "b": -1}, num_steps=30, num_restarts=3, record_mean=True)


@pytest.fixture
def ax():
    plt.switch_backend("agg")
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


def test_convergence_ends_at_each_restarts_answer(result, ax):
    assert plot.convergence(result, ax=ax, label="ours") is ax
    median, *each = (line.get_xydata()[-1] for line in ax.lines)
    np.testing.assert_array_equal(np.array(each)[:, 1], result.restarts.fun)
    assert median.tolist() == [result.nfev / 3, np.median(result.restarts.fun)]
    assert ax.get_yscale() == "log"


def test_running_means_and_value_range_draw_the_history(result, ax):
    assert plot.running_means(result, ax=ax, coordinates=[1]) is ax
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], result.history.mean["b"])
    drawn = [line.get_ydata() for line in plot.value_range(result).lines]
    np.testing.assert_array_equal(drawn, [*result.history.max_value, *result.history.min_value])


def test_comparison_takes_results_and_arrays_and_shows_zero(result, ax):
    assert plot.comparison({"ours": result, "theirs": [0, 5, np.inf]}, ax=ax) is ax
    assert [label.get_text() for label in ax.get_xticklabels()] == ["ours", "theirs"]
    np.testing.assert_array_equal(ax.lines[-2].get_ydata(), result.restarts.fun)
    assert ax.get_ylim()[0] < 0 < 5 < ax.get_ylim()[1]


@pytest.mark.parametrize("convert", [lambda value: value, float], ids=["traced", "python"])
def test_landscape_shades_the_function_under_the_paths(result, ax, convert):
    def tilted(x, slope):
        return convert(x["a"] + slope * x["b"])

    assert plot.landscape(tilted, result, ax=ax, args=(2,), limits=((0, 1), (-1, 0))) is ax
    (shades,) = ax.collections
    np.testing.assert_allclose(shades.levels[[0, -1]], [-2, 1])
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), result.history.mean["a"][0])


def test_a_result_without_means_says_what_to_pass():
    with pytest.raises(ValueError, match="record_mean=True"):
        plot.running_means(gfoi.minimize(sphere, [1, 2], num_steps=1))


def front_of(count):
    values = np.random.default_rng(0).dirichlet(np.ones(count), 7)
    return gfoi.Front(values, values, 7, gfoi.Status.BUDGET, "")


def test_a_front_is_drawn_as_its_points(ax):
    assert plot.front(front_of(2), ax=ax, names=["cost", "mass"], label="ours") is ax
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), front_of(2).fun)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost", "mass")
    assert plot.front(front_of(3), names="abc").get_zlabel() == "c"
    with pytest.raises(ValueError, match='with projection="3d"'):
        plot.front(front_of(3), ax=ax)
    with pytest.raises(ValueError, match="4 objectives"):
        plot.front(front_of(4))
