"""`minimize` with restarts, beside the same number of searches under `jit(vmap(solve))`."""

import jax
import numpy as np

import gfoi_jax as gfoi
from benchmarks.accelerator import cells as parts
from benchmarks.accelerator.cells import Cell, Entrant
from benchmarks.problems.losses import rastrigin, rosenbrock

LOSSES = {"Rastrigin": rastrigin, "Rosenbrock": rosenbrock}
X0 = np.full(10, 2.5, np.float32)


def entrants(name, num_restarts):
    def by_minimize():
        return gfoi.minimize(LOSSES[name], X0, num_restarts=num_restarts, jit=True, progress=False)

    def by_solve(key):
        return gfoi.solve(LOSSES[name], X0, key=key)

    def judge(result):
        return {"best": float(np.min(result.fun)), "evaluations": float(np.sum(result.nfev))}

    keys = jax.random.split(jax.random.key(0), num_restarts)
    return {
        "ours": Entrant(by_minimize, (), judge=judge, is_pure=False),
        "solve": Entrant(jax.vmap(by_solve), (keys,), judge=judge),
    }


def cells(quick):
    cases = [("Rosenbrock", 2)] if quick else [(name, 4_096) for name in LOSSES]
    return [Cell("restarts", entrants, case) for case in cases]


def tables(records):
    def row(record):
        (name, count), both = record["case"], record["entrants"].values()
        seconds = (parts.shown(own, "seconds", ".2f") for own in both)
        millions = ", ".join(parts.shown(own, "evaluations", ".1f", 1e-6) for own in both)
        return [name, f"{count:,}", *seconds, parts.ratio(*both), millions, parts.compiles(*both)]

    header = ["Loss", "Restarts", "`minimize`, s", "`vmap(solve)`, s", "Ratio"]
    yield "restarts", [*header, "Million evaluations", "Compile, s"], list(map(row, records))
