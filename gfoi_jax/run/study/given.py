"""Check the points and values that a user gives to `Minimizer`, or passes as `trials`."""

import contextlib
import warnings
from typing import Any

import jax
import numpy as np

from gfoi_jax.core import arrays, checks
from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.axes import pieces
from gfoi_jax.run.evaluators import calls
from gfoi_jax.run.result import Trials
from gfoi_jax.run.study.study import Study
from gfoi_jax.space.bounds import Start
from gfoi_jax.space.start import aligned, is_number_list, refuse
from gfoi_jax.trials.evaluation import Evaluation, Evaluations, OutputSizes


class OutsideError(ValueError):
    """A point has the right shape, but lies outside the domain."""


def as_row(study: Study, x: PyTree, name: str = "x") -> np.ndarray:
    """A point of the domain, flattened."""
    flattening, x = study.flattening, aligned(x, study.options.first_x0, name)
    try:
        given = [np.asarray(leaf, float) for leaf in flattening.structure.flatten_up_to(x)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}={x!r} must be numbers in the structure of x0: {error}") from None
    paths = jax.tree.leaves_with_path(flattening.structure.unflatten(given))
    labels = [f"{name}{jax.tree_util.keystr(path)}" for path, _ in paths]
    for label, leaf, like in zip(labels, given, flattening.leaves, strict=True):
        if leaf.shape != like.shape:
            raise ValueError(
                f"{label} has shape {leaf.shape} where a point has shape {like.shape}."
            )
        is_bad = ~np.isfinite(leaf) | ((like.dtype.kind in "iub") & (leaf != np.round(leaf)))
        refuse(label, is_bad, "is {}, which is not finite or not whole.", leaf, error=OutsideError)
    point = flattening.points(np.concatenate([leaf.ravel() for leaf in given]))
    starts, parts = pieces(study.options.stepper.family, study.options.first_start, point)
    is_within = np.concatenate([*map(_lies_within, starts, parts)])
    ends = np.cumsum([leaf.size for leaf in given])
    for label, leaf, flags in zip(labels, given, np.split(is_within, ends[:-1]), strict=True):
        fault = "is {}, which breaks the bounds, integrality or log_scale."
        refuse(label, ~flags.reshape(leaf.shape), fault, leaf, error=OutsideError)
    return flattening.rows(arrays.stacked([point]))[0]


def add_trials(study: Study, trials: Any) -> None:
    """Add earlier evaluations: a result's `trials`, or `(points, values)`."""
    rows, each, num_outside = [], [], 0
    for number, (x, value) in enumerate(_pairs(trials, study)):
        try:
            row = as_row(study, x, f"Point {number} of trials, x")
        except OutsideError:
            num_outside += 1
            continue
        rows.append(row)
        each.append(value if isinstance(value, Evaluations) else as_evaluation(study, row, value))
    if num_outside:
        warnings.warn(
            f"{num_outside} of the points in trials are left out, because they are not finite or "
            "break the bounds, integrality or log_scale.",
            stacklevel=checks.users_stacklevel(),
        )
    if rows:
        study.add(np.array(rows), each)


def as_evaluation(study: Study, row: np.ndarray, value: Any) -> Evaluations:
    """A number or an `Evaluation`, with what the options' constraints give at that point."""
    objective = study.options.problem.objective
    x = study.flattening.points(row) if objective.is_constrained else None
    return calls.completed(objective, x, lambda: value, "The value given is")


def _pairs(trials: Any, study: Study) -> list[tuple[PyTree, Any]]:
    """Each point with its value. A result's trials bring the constraints that they had, unless
    the options can give them afresh, as a loss can the value. Its failed trials have no value, and
    are left out."""
    if isinstance(trials, Trials):
        sizes = OutputSizes(*(part.shape[1] for part in trials[2:5]))
        table, tolerance = (
            np.column_stack(trials[1:5]),
            study.options.problem.objective.equality_tol,
        )
        values: Any = (Evaluations.from_table(row, sizes, tolerance) for row in table)
        objective = study.options.problem.objective
        if objective.is_constrained or objective.loss:
            values = (
                _without_options(study, *pair)
                for pair in zip(arrays.rows(trials.x), values, strict=True)
            )
        triples = zip(arrays.rows(trials.x), values, trials.status, strict=True)
        return [(x, v) for x, v, status in triples if status != "failed" and v is not None]
    with contextlib.suppress(TypeError, ValueError):
        points, values = trials
        values = (
            arrays.rows(jax.tree.map(np.asarray, values, is_leaf=is_number_list))
            if isinstance(values, Evaluation)
            else list(values)
        )
        if hasattr(points, "iterrows"):
            points = [row for _, row in points.iterrows()]
        elif _is_stacked(points, study):
            points = arrays.rows(jax.tree.map(np.asarray, points, is_leaf=is_number_list))
        return list(zip(points, values, strict=True))
    raise ValueError(
        "trials must be another result's trials, or (points, values) with one value for each "
        "point. The points are a list, or a pytree like x0 with one more leading axis."
    )


def _is_stacked(points: Any, study: Study) -> bool:
    """Whether this is one pytree with a leading axis, as opposed to a sequence of points."""
    if isinstance(points, list | tuple):
        leaves = jax.tree.leaves(points)
        is_of_arrays = all(isinstance(leaf, np.ndarray | jax.Array) for leaf in leaves)
        is_like_x0 = is_of_arrays and jax.tree.structure(points) == study.flattening.structure
        return is_like_x0 or hasattr(points, "_fields")
    return not isinstance(points, np.ndarray | jax.Array)


def _without_options(study: Study, x: PyTree, old: Evaluations) -> Evaluation | None:
    """The part of an old evaluation that `fun` returned. The options' columns come first.

    If the options do not give those columns again, the old run had other options, and the columns
    may be `fun`'s own. A point that broke them cannot be trusted as feasible, and gives None.
    """
    objective = study.options.problem.objective
    new = calls.completed(objective._replace(loss=None), x, lambda: 0.0)
    old_below, old_equal = _sides(old)
    below, equal = old_below[: new.sizes.constraints], old_equal[: new.sizes.equalities]
    is_same = all(map(_are_close, (below, equal), _sides(new)))
    is_broken = (below > 0).any() or (abs(equal) > objective.equality_tol / 2).any()
    if is_broken and not is_same:
        return None
    return Evaluation(
        None if objective.loss else old.values,
        constraints=old_below[len(below) :],
        equalities=old_equal[len(equal) :],
        residuals=np.empty(0) if objective.loss and old.residuals is None else old.residuals,
    )


def _sides(evaluation: Evaluations) -> list[np.ndarray]:
    parts = evaluation.constraints, evaluation.equalities
    return [np.empty(0) if part is None else np.asarray(part) for part in parts]


def _are_close(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-9, 0, equal_nan=True)


def _lies_within(start: Any, x: PyTree) -> np.ndarray:
    """A flag for each coordinate. Only a Gaussian's start is a `Start`, with a domain to check."""

    def flat(tree: PyTree) -> np.ndarray:
        return np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])

    vector = flat(x)
    holds = np.ones(len(vector), bool)
    if not isinstance(start, Start):
        return holds
    if start.limits is not None:
        holds &= (flat(start.limits.lower) <= vector) & (vector <= flat(start.limits.upper))
    if start.kinds is not None:
        holds &= ~np.frombuffer(start.kinds.integers, bool) | (vector == np.round(vector))
        holds &= ~np.frombuffer(start.kinds.logs, bool) | (
            np.sign(vector) == np.sign(flat(start.x0))
        )
    return holds
