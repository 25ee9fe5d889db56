"""Does `success` mean that the problem was solved, on random problems with known answers?

`jit(vmap(solve))` gets no settings, and NumPy judges its answers in float64. An answer has solved a
problem if it is feasible, and its gap to the least value is no more than the sum of these:

- 1e-4 in float32, and 1e-9 in float64, of the gap at one unit from the minimum along every axis;
- 1e-5 in float32, and 1e-10 in float64, of the least value, for the rounding of the loss;
- the gap at 16 floats from the minimum along every axis, for the rounding of the point.

Any other success is false, and so is every success on a loss with no minimum. Only a fit of a curve
may end in another minimum, from which the straight way to the known one leads uphill.
The exit status is 1 if any success is false.
"""

import collections
import sys
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import harness
from benchmarks.problems import awkward_minima

SIZES = 3, 4, 8
# The problems of each kind and size, which makes 2,400 in each precision.
COUNT = 200
SHARE_OF_GAP = {"float32": 1e-4, "float64": 1e-9}
SHARE_OF_VALUE = {"float32": 1e-5, "float64": 1e-10}
NUM_FLOATS = 16


class Verdict(NamedTuple):
    is_solved: bool
    success: bool
    is_false: bool
    evaluations: int


def loss_name(data):
    return awkward_minima.NAMES[int(data["loss"])] if "loss" in data else "squares"


def allowed_gap(kind, data, precision):
    answer = data["answer"]
    least = kind.value(answer, data)

    def gap_at(steps):
        """The greatest, over a few choices of the steps' signs."""
        signs = np.random.default_rng(0).choice([-1, 1], (8, len(answer)))
        return max(kind.value(point, data) for point in answer + signs * steps) - least

    return (
        SHARE_OF_GAP[precision] * gap_at(data["units"])
        + SHARE_OF_VALUE[precision] * abs(least)
        + gap_at(NUM_FLOATS * np.spacing(abs(answer).astype(precision)))
    )


def judged(kind, data, precision, x, success, evaluations):
    if loss_name(data) == "no minimum" or not kind.is_feasible(x, data):
        return Verdict(False, success, success, evaluations)
    gap = kind.value(x, data) - kind.value(data["answer"], data)
    is_solved = gap <= allowed_gap(kind, data, precision)
    is_false = success and not is_solved
    if is_false and loss_name(data) == "squares":
        way = [kind.value(point, data) for point in np.linspace(x, data["answer"], 100)]
        is_false = np.all(np.diff(way) <= 0)
    return Verdict(is_solved, success, is_false, evaluations)


def solved(kind, precision, count, seed):
    """Each problem's data, in float64, and the batch of solutions."""
    batch = kind.batch(count, seed, precision)
    with jax.enable_x64(precision == "float64"):
        keys = jax.random.split(jax.random.key(seed), count)
        found = jax.device_get(jax.jit(jax.vmap(kind.solve))(batch, keys))
    each = [{field: rows[n].astype(float) for field, rows in batch.items()} for n in range(count)]
    return each, found


def verdicts(precision, options):
    """A list for each row of the table. Each false success is printed, to be looked into."""
    rows = collections.defaultdict(list)
    for size in SIZES[: 1 if options.quick else None]:
        kinds = list(awkward_minima.kinds(size, precision).items())
        for name, kind in kinds[: 1 if options.quick else None]:
            each, found = solved(kind, precision, 4 if options.quick else COUNT, options.seed)
            for n, data in enumerate(each):
                outcome = found.x[n].astype(float), found.success[n], found.nfev[n]
                verdict = judged(kind, data, precision, *outcome)
                rows[name, loss_name(data)].append(verdict)
                if verdict.is_false:
                    print(f"False: {name}, {loss_name(data)}, {precision}, d = {size}, number {n}")
    return dict(sorted(rows.items())) | {("All", ""): [v for row in rows.values() for v in row]}


def cells(row):
    *counts, evaluations = np.sum(row, axis=0)
    return [*(f"{count:,}" for count in (len(row), *counts)), f"{evaluations / len(row):,.0f}"]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the problems and of the searches")
    report = harness.Report("random_problems", parser)
    header = ["Problems", "Solved", "Successes", "False", "Mean evaluations"]
    num_false = 0
    for precision in SHARE_OF_GAP:
        rows = verdicts(precision, report.options)
        lines = ([*names, *cells(row)] for names, row in rows.items())
        report.table(precision, [f"Kind, in {precision}", "Loss", *header], lines, keys=2)
        num_false += sum(verdict.is_false for verdict in rows["All", ""])
    if num_false:
        sys.exit(f"{num_false} successes are false.")


if __name__ == "__main__":
    main()
