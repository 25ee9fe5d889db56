"""Figures of what `minimize` and `pareto` did. They need the extra `plot`.

Each function draws on `ax`, or on a new figure if that is None, and returns the axes.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from gfoi_jax.core import checks
from gfoi_jax.multiobjective.front import Front
from gfoi_jax.run.result import Result
from gfoi_jax.space.layout import Layout
from gfoi_jax.step.objective import as_tuple
from gfoi_jax.step.returned import as_values

with checks.needs_extra("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import BoundaryNorm

__all__ = ["comparison", "convergence", "front", "landscape", "running_means", "value_range"]

_MAX_COORDINATES = 10
_GRID_SIZE = 120


def convergence(result: Result, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Each restart's least recorded value so far, and their median, against its evaluations.

    Draw several results on one `ax`, each with a `label`, to compare them.
    """
    ax, history = _axes(ax), result.history
    nfev = history.nfev[0] / len(history.nfev)
    least = np.minimum.accumulate(history.min_value, axis=1)
    (line,) = ax.plot(nfev, np.median(least, axis=0), label=label, linewidth=2, zorder=3)
    if len(least) > 1:
        ax.plot(nfev, least.T, color=line.get_color(), alpha=0.3, linewidth=0.6)
    ax.set(xlabel="evaluations a restart", ylabel="least value so far")
    if label is not None:
        ax.legend()
    return _fit_scale(ax)


def running_means(
    result: Result, *, ax: Axes | None = None, coordinates: Sequence[int] | None = None
) -> Axes:
    """The mean's coordinates at each step, in all restarts. It needs `record_mean=True`.

    `coordinates` are places in the flattened mean. The default is the first ten.
    """
    means, ax = _means(result), _axes(ax)
    size = means.shape[-1]
    for colour, index in enumerate(
        range(min(size, _MAX_COORDINATES)) if coordinates is None else coordinates
    ):
        lines = ax.plot(result.history.step.T, means[..., index].T, f"C{colour}", linewidth=0.6)
        lines[0].set_label(f"x[{index % size}]")
    ax.set(xlabel="step", ylabel="mean")
    ax.legend(ncols=5, fontsize="small", handlelength=1, columnspacing=1)
    return ax


def value_range(result: Result, *, ax: Axes | None = None) -> Axes:
    """The least and the greatest value among each step's candidates, in all restarts."""
    ax, history = _axes(ax), result.history
    for values, colour, label in (
        (history.max_value, "C1", "greatest"),
        (history.min_value, "C0", "least"),
    ):
        ax.plot(history.step.T, values.T, colour, linewidth=0.5)[0].set_label(label)
    ax.set(xlabel="step", ylabel="value of a step's candidates")
    ax.legend()
    return _fit_scale(ax)


def front(
    result: Front,
    *,
    ax: Axes | None = None,
    names: Sequence[str] | None = None,
    label: str | None = None,
) -> Axes:
    """The trade-off between two or three objectives, with a dot for each point of a `Front`.

    `names` are those of the objectives. Three objectives need an `ax` with `projection="3d"`, and
    get one by default. Draw several fronts on one `ax`, each with a `label`, to compare them.
    """
    if not len(result):
        raise ValueError(f"The front has no point to draw. {result.message}")
    if (count := result.fun.shape[1]) > 3:
        raise ValueError(f"The front has {count} objectives, and front draws two or three.")
    names = [f"objective {n}" for n in range(count)] if names is None else names
    if len(names) != count:
        raise ValueError(f"names={names!r} must have a name for each of the {count} objectives.")
    ax = plt.figure().add_subplot(projection="3d") if ax is None and count == 3 else _axes(ax)
    if (ax.name == "3d") != (count == 3):
        wanted = "with" if count == 3 else "without"
        raise ValueError(f'{count} objectives need an ax {wanted} projection="3d".')
    size = np.clip(4_000 / len(result), 3, 30)
    ax.scatter(*result.fun.T, s=size, linewidths=0, label=label)  # type: ignore[misc]
    ax.set(**{f"{axis}label": name for axis, name in zip("xyz", names, strict=False)})
    if label is not None:
        ax.legend()
    return ax


def comparison(results: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """A box plot of each method's final values, with a dot for each run.

    `results` maps a name to a `Result`, whose restarts are the runs, or to an array of values.
    """
    ax = _axes(ax)
    groups = [np.ravel(r.restarts.fun if isinstance(r, Result) else r) for r in results.values()]
    groups = [values[np.isfinite(values)] for values in groups]
    ax.boxplot(groups, tick_labels=list(results), showfliers=False)
    for place, values in enumerate(groups, start=1):
        ax.plot(place + np.linspace(-0.1, 0.1, len(values) + 2)[1:-1], values, "C0.", alpha=0.6)
    ax.set(ylabel="final value")
    return _fit_scale(ax)


def landscape(
    fun: Callable[..., Any],
    result: Result,
    *,
    ax: Axes | None = None,
    args: tuple[Any, ...] = (),
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
) -> Axes:
    """The path of each restart's mean over a function of two numbers. It needs `record_mean=True`.

    Args:
        fun: `fun(x, *args)`, as given to `minimize`. It is called on a grid of 120 × 120 points.
        result: What `minimize` returned.
        ax: Where to draw.
        args: More arguments for `fun`.
        limits: `(low, high)` along each axis. The default is the paths' range, and a margin that
            may cross the search's bounds.
    """
    paths = _means(result)
    if paths.shape[-1] != 2:
        raise ValueError(f"landscape draws a function of 2 numbers, but x has {paths.shape[-1]}.")
    low, high = paths.min(axis=(0, 1)), paths.max(axis=(0, 1))
    margin = np.max(high - low) / 5 or 1.0
    sides = np.transpose([low - margin, high + margin]) if limits is None else limits
    grid = np.stack(np.meshgrid(*(np.linspace(a, b, _GRID_SIZE) for a, b in sides)), axis=-1)
    values = _on_grid(lambda x: fun(x, *as_tuple(args)), result.mean, grid.reshape(-1, 2))

    ax, finite = _axes(ax), values[np.isfinite(values)]
    # Equal areas for each shade show a valley's floor as well as its walls.
    levels = np.unique(np.quantile(finite, np.linspace(0, 1, 17))) if finite.size else finite
    if len(levels) > 1:
        heights = np.ma.masked_invalid(values.reshape(grid.shape[:2]))
        norm = BoundaryNorm(levels, 256)
        ax.contourf(grid[..., 0], grid[..., 1], heights, levels, norm=norm, cmap="Blues_r")
    ax.plot(*paths.T, "C1.-", linewidth=0.8, markersize=2)[0].set_label("mean")
    ax.plot(*paths[:, 0].T, "wo", markeredgecolor="k", label="after one step")
    ax.plot(*_flat(result.x, 0), "r*", markeredgecolor="w", markersize=14, label="answer")
    ax.set(xlabel="x[0]", ylabel="x[1]", xlim=sides[0], ylim=sides[1])
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _means(result: Result) -> np.ndarray:
    """Shaped restarts × records × coordinates."""
    if result.history.mean is None:
        raise ValueError("The result has no means to draw. Call minimize with record_mean=True.")
    return _flat(result.history.mean, 2)


def _flat(tree: Any, num_leading: int) -> np.ndarray:
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    return np.concatenate([a.reshape(*a.shape[:num_leading], -1) for a in leaves], axis=-1)


def _on_grid(fun: Callable[[Any], Any], like: Any, points: np.ndarray) -> np.ndarray:
    layout = Layout.of(like)
    stack = layout.unravel(jax.numpy.asarray(points, layout.dtype))
    try:
        return np.asarray(jax.vmap(lambda x: as_values(fun(x), ()))(stack))
    # As in `minimize`: NumPy code fails on a tracer in many ways, and a real bug fails again.
    except Exception:
        leaves = map(np.array, jax.tree.leaves(stack))
        each = map(layout.structure.unflatten, zip(*leaves, strict=True))
        return np.array([as_values(fun(x), ()) for x in each])


def _fit_scale(ax: Axes) -> Axes:
    """Use a log scale if the values span decades, with a linear foot if some are 0."""
    values = np.concatenate([np.empty(0), *(np.asarray(line.get_ydata()) for line in ax.lines)])
    positive = values[(values > 0) & (values < np.inf)]
    if np.any(values < 0) or not positive.size or positive.max() < 30 * positive.min():
        ax.set_yscale("linear")
    elif np.any(values == 0):
        foot = 10 ** np.floor(np.log10(positive.min()))
        ax.set_yscale("symlog", linthresh=foot, linscale=0.5)
        ax.set_ylim(-foot / 4, 2 * positive.max())
    else:
        ax.set_yscale("log")
    return ax
