"""Keep the module names that released pickles hold. Each leads to its classes' present home."""

import importlib
import sys

HOMES = {
    "driver.history": "run.result",
    "driver.result": "run.result",
    "driver.status": "phases.status",
    "packing": "core.packing",
    "proximal": "families.proximal",
    "pytree": "core.pytree",
    "run.history": "run.result",
    "run.trial_log": "run.result",
    "schedules": "families.schedules",
    "search": "step.search",
    "solver.solve": "run.result",
    "solver.status": "phases.status",
    "space.chart": "run.earlier.chart",
    "state": "step.state",
}


def install() -> None:
    for old, new in HOMES.items():
        sys.modules[f"gfoi_jax.{old}"] = importlib.import_module(f"gfoi_jax.{new}")
