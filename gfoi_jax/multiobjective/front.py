"""`Front`: the outcome of `pareto`."""

import dataclasses
from typing import Any

import numpy as np

from gfoi_jax.core.pytree import PyTree
from gfoi_jax.phases.status import Status

# The default reference point lies this share of the front's range beyond the nadir.
_MARGIN = 0.1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Front:
    """The feasible points that no evaluated feasible point dominates, by their first objective.

    It has no `success`, because nothing verifies that no better trade-off exists. `len(front)` is
    the number of points, which is 0 if none was feasible.

    Attributes:
        x: The points, stacked along the first axis of every leaf.
        fun: A row for each point, with the objectives that `fun` returned there.
        nfev: The number of evaluations.
        status: Why the run ended. The usual one is `BUDGET`.
        message: The same in words.
    """

    x: PyTree
    fun: np.ndarray
    nfev: int
    status: Status
    message: str

    def __len__(self) -> int:
        return len(self.fun)

    @property
    def ideal(self) -> np.ndarray:
        """The least value of each objective, or NaN if there is no point."""
        return np.fmin.reduce(self.fun, axis=0, initial=np.nan)

    @property
    def nadir(self) -> np.ndarray:
        """The greatest value of each objective on the front, or NaN if there is no point."""
        return np.fmax.reduce(self.fun, axis=0, initial=np.nan)

    def hypervolume(self, reference: Any = None) -> float:
        """The exact volume that the front dominates, up to a reference point, in `fun`'s units.

        Args:
            reference: A value for each objective. The default lies a tenth of the front's range
                beyond `nadir`, or 1 beyond it in an objective that does not vary. To compare two
                fronts, give both the same one.
        """
        import moocore

        if not len(self):
            return 0.0
        if reference is None:
            ranges = self.nadir - self.ideal
            reference = self.nadir + np.where(ranges > 0, _MARGIN * ranges, 1)
        reference = np.asarray(reference, float)
        if reference.shape != self.fun.shape[1:] or not np.isfinite(reference).all():
            raise ValueError(
                f"reference={reference} is not allowed: it must be {self.fun.shape[1]} finite "
                "numbers, one for each objective."
            )
        return float(moocore.hypervolume(self.fun, ref=reference))

    def __repr__(self) -> str:
        with np.printoptions(precision=5):
            fields = {"message": self.message, "status": self.status.name, "points": len(self)}
            fields |= {"ideal": self.ideal, "nadir": self.nadir, "nfev": self.nfev}
            return "\n".join(f"{name:>8}: {value}" for name, value in fields.items())
