"""Compare the two sides' outcomes of one suite."""

from typing import NamedTuple

import numpy as np

from benchmarks.scorecard.outcome import Outcome

# With over a dozen suites, a wider interval than usual keeps chance from calling one of them worse.
CONFIDENCE = 0.99
# With fewer runs, all differences have the same sign by chance more than once in a hundred times.
MIN_RUNS = 8
HEADER = ["Runs", "Score", "Difference", "Verdict", "Successes", "False", "Evaluations to stop"]


class Comparison(NamedTuple):
    """The cells under `HEADER`, and whether the new side is worse or has more false successes."""

    cells: list[str]
    is_harmed: bool


def interval(differences):
    """A bootstrap's interval for their mean."""
    means = np.random.default_rng(0).choice(differences, (10_000, len(differences))).mean(axis=1)
    return np.quantile(means, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])


def compare(old, new):
    """`old` and `new` are lists of the outcomes of the same runs."""
    old, new = (Outcome(*map(np.array, zip(*runs, strict=True))) for runs in (old, new))
    differences = new.score - old.score
    low, high = interval(differences)
    if all(map(np.array_equal, old, new)):
        verdict = "identical"
    elif len(differences) < MIN_RUNS:
        verdict = "too few runs"
    else:
        verdict = "better" if low > 0 else "worse" if high < 0 else "same"
    cells = [
        str(len(differences)),
        f"{old.score.mean():.3f} → {new.score.mean():.3f}",
        f"{differences.mean():+.3f} ({low:+.3f} to {high:+.3f})",
        verdict,
    ]
    if new.success[0] is None:
        return Comparison([*cells, "", "", ""], verdict == "worse")
    cells += [
        f"{old.success.sum()} → {new.success.sum()}",
        f"{old.false.sum()} → {new.false.sum()}",
        " → ".join(f"{np.exp(np.log(runs.evaluations).mean()):,.0f}" for runs in (old, new)),
    ]
    return Comparison(cells, verdict == "worse" or new.false.sum() > old.false.sum())
