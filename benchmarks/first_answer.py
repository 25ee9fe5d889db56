"""How long does a new user wait for an answer, in a new process with no cache on disk?"""

import compileall
import os
import statistics
import subprocess
import sys
import time

import gfoi_jax
from benchmarks import harness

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
    "Rosenbrock": (OURS.format("rosenbrock, 0 * x0"), PYCMA.format("", "rosenbrock, 0 * x0", 0)),
    "Rosenbrock, not traceable": (
        OURS.format("lambda x: float(rosenbrock(x)), 0 * x0"),
        PYCMA.format("", "rosenbrock, 0 * x0", 0),
    ),
    "Rastrigin, 20,000 evaluations": (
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
BUDGETS = {"one round": "", "rounds, 200,000 evaluations": "max_evals=200_000"}


def in_new_process(code):
    """The seconds that it lived, and the numbers that it printed."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", SETUP + code], env=environment)
    return time.perf_counter() - start, [float(word) for word in printed.split()]


def in_turns(codes, repeats):
    """For each piece of code, all its runs."""
    return zip(*([in_new_process(code) for code in codes] for _ in range(repeats)), strict=True)


def numpy_row(job, repeats):
    ours, theirs = ([seconds for seconds, _ in runs] for runs in in_turns(JOBS[job], repeats))
    ratio = statistics.median(ours) / statistics.median(theirs)
    return [job, harness.spread(ours, ".2f"), harness.spread(theirs, ".2f"), f"{ratio:.2f}"]


def compiled_rows(names, repeats):
    codes = [COMPILED.format(BUDGETS[name]) for name in names]
    for name, runs in zip(names, in_turns(codes, repeats), strict=True):
        columns = zip(*(printed for _, printed in runs), strict=True)
        first, _, second, count = map(statistics.median, columns)
        yield [name, f"{first:.2f}", f"{second:.3f}", f"{count:.0f}"]


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    harness.print_setup("cma")
    # An installed package has its bytecode, as pycma does. An editable one may not.
    compileall.compile_dir(gfoi_jax.__path__[0], quiet=1)
    repeats, cut = (1, 1) if quick else (7, None)
    harness.print_table(
        ["job", "ours, s: least / median / greatest", "pycma, s", "ratio"],
        [numpy_row(job, repeats) for job in list(JOBS)[:cut]],
    )
    harness.print_table(
        ["compiled Rastrigin", "first call, s", "new lambda and data, s", "its compilations"],
        compiled_rows(list(BUDGETS)[:cut], repeats),
    )


if __name__ == "__main__":
    main()
