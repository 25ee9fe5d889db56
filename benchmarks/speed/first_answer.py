"""How long does a new user wait for an answer, in a new process with no cache on disk?"""

import compileall
import os
import statistics
import subprocess
import sys
import time

import gfoi_jax
from benchmarks import harness, tables

SETUP = """
import time, warnings
import numpy as np
warnings.simplefilter("ignore")
x0 = np.full(6, 3.0)
def rosenbrock(x): return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
def rastrigin(x): return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)))
"""
OURS = "import gfoi_jax as gfoi; print(gfoi.minimize({}).nfev)"
PYCMA = """
import cma
options = dict(seed=1, verbose=-9, verb_log=0, {})
print(cma.fmin2({}, 1.0, options, restarts={})[1].result.evaluations)
"""
# JAX can trace the first as it stands, so `float` makes it a Python objective in the second.
JOBS = {
    "Rosenbrock, with no settings. JAX can trace it.": (
        OURS.format("rosenbrock, 0 * x0"),
        PYCMA.format("", "rosenbrock, 0 * x0", 0),
    ),
    "The same, called in Python": (
        OURS.format("lambda x: float(rosenbrock(x)), 0 * x0"),
        PYCMA.format("", "rosenbrock, 0 * x0", 0),
    ),
    "Rastrigin, called in Python, with 20,000 evaluations and rounds": (
        OURS.format("rastrigin, x0, max_evals=20_000"),
        PYCMA.format("maxfevals=20_000", "rastrigin, x0", 9),
    ),
}
COMPILED = """
import jax, jax.numpy as jnp, gfoi_jax as gfoi
jax.devices()
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.extend([event] * event.endswith("backend_compile_duration"))
)
for seed in range(2):
    shift = np.random.default_rng(seed).normal(size=6)
    compiled.clear()
    start = time.perf_counter()
    gfoi.minimize(
        lambda x: jnp.sum((x - shift) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * (x - shift)))), x0, {}
    )
    print(time.perf_counter() - start, len(compiled))
"""
BUDGETS = {"One round": "", "Rounds, with 200,000 evaluations": "max_evals=200_000"}
METHODS = ["gfoi-jax", "pycma"]


def in_new_process(code):
    """The seconds that it lived, and the numbers that it printed."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", SETUP + code], env=environment)
    return time.perf_counter() - start, [float(word) for word in printed.split()]


def in_turns(codes, repeats):
    """For each piece of code, all its runs."""
    return zip(*([in_new_process(code) for code in codes] for _ in range(repeats)), strict=True)


def numpy_row(job, methods, repeats):
    codes = [JOBS[job][METHODS.index(method)] for method in methods]
    cells = {
        method: harness.spread((seconds for seconds, _ in runs), ".2f")
        for method, runs in zip(methods, in_turns(codes, repeats), strict=True)
    }
    return [job, *map(cells.get, METHODS), tables.Ratio(1, 2, ".2f")]


def compiled_rows(names, repeats):
    codes = [COMPILED.format(BUDGETS[name]) for name in names]
    for name, runs in zip(names, in_turns(codes, repeats), strict=True):
        columns = zip(*(printed for _, printed in runs), strict=True)
        first, _, second, count = map(statistics.median, columns)
        yield [name, f"{first:.2f}", f"{second:.3f}", f"{count:.0f}"]


def main() -> None:
    report = harness.Report("first_answer", harness.parser(__doc__, METHODS), "cma", "scipy")
    quick, methods = report.options.quick, report.options.methods
    # An installed package has its bytecode, as pycma does. An editable one may not.
    compileall.compile_dir(gfoi_jax.__path__[0], quiet=1)
    repeats, cut = (1, 1) if quick else (7, None)
    rows = (numpy_row(job, methods, repeats) for job in list(JOBS)[:cut])
    # Imports take most of a short run, and their cost depends much on the version of Python.
    python = "python_{}_{}".format(*sys.version_info)
    report.table(python, ["Job", "Ours, s", "pycma, s", "Ratio"], rows)
    if "gfoi-jax" in methods:
        header = ["Rastrigin in `jax.numpy`", "First call, s", "With a new lambda over new data, s"]
        rows = compiled_rows(list(BUDGETS)[:cut], repeats)
        report.table(f"compiled_{python}", [*header, "Its compilations"], rows)


if __name__ == "__main__":
    main()
