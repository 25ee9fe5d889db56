"""How fast is `auc.risk` on 128 candidates' scores, beside NumPy?"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import harness
from gfoi_jax import auc

SIZES = [(208, 97), (768, 268), (5_404, 1_586), (11_183, 260)]


def numpy_ranks(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The rank-sum formula on one argsort. It saves time by taking no care of ties."""
    size, num_negative = len(labels), np.sum(~labels)
    places = (~labels).astype(float)[np.argsort(scores)] @ np.arange(size, dtype=float)
    return (2 * places - num_negative * (num_negative - 1)) / (size * (size - 1))


def numpy_search(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Sort each class, and look the smaller one up in the larger, row by row. It counts ties."""
    positives, negatives = np.sort(scores[:, labels]), np.sort(scores[:, ~labels])
    right = [
        np.sum(negative.searchsorted(positive, "left") + negative.searchsorted(positive, "right"))
        for positive, negative in zip(positives, negatives, strict=True)
    ]
    pairs = 2 * positives.shape[1] * negatives.shape[1]
    return (pairs - np.array(right)) / (len(labels) * (len(labels) - 1))


def measure(size: int, num_positive: int, repeats: int) -> list[str]:
    rng = np.random.default_rng(0)
    labels = rng.permutation(size) < num_positive
    scores = (rng.normal(size=(128, size)) + labels).astype(np.float32)
    on_device, ours = jnp.asarray(scores), jax.jit(lambda scores: auc.risk(scores, labels))
    calls = {
        "ours": lambda: ours(on_device),
        "ranks": lambda: numpy_ranks(scores, labels),
        "search": lambda: numpy_search(scores, labels),
    }
    # Several calls a turn, as in a search, where the threads are awake and the caches warm.
    burst = max(1, 20_000 // size)
    times = harness.race(
        {k: lambda f=f: [f() for _ in range(burst)] for k, f in calls.items()}, repeats
    )
    for call in calls.values():
        np.testing.assert_allclose(call(), ours(on_device), rtol=1e-3)
    cells = [f"{size:,} ({num_positive:,})", f"{1e3 * times['ours'].run / burst:.2f}"]
    for peer in (times["ranks"], times["search"]):
        cells += [f"{1e3 * peer.run / burst:.2f}", f"{peer.run / times['ours'].run:.1f}"]
    return cells


def main() -> None:
    report = harness.Report("auc_speed", harness.parser(__doc__), "numpy")
    quick = report.options.quick
    report.table(
        "times",
        ["n (positives)", "Ours, ms", "`argsort`, ms", "Ratio", "Sort and search, ms", "Ratio"],
        (measure(*size, repeats=1 if quick else 15) for size in (SIZES[:1] if quick else SIZES)),
    )


if __name__ == "__main__":
    main()
