"""How long does a new user wait for a first batch of fits, in a new process with no cache on disk?

`jit(vmap(solve))` has no settings. evosax's CMA-ES takes 200 steps from a good σ, and does not say
which fits it has solved. A fit is solved if its error is within 1e-3 of the true parameters' error.
"""

import compileall
import statistics

import gfoi_jax
from benchmarks import harness, tables
from benchmarks.speed.first_answer import in_new_process

PROGRAM = """
import jax, jax.numpy as jnp
from benchmarks.problems import curves
{model}
{method}
fits = curves.Fits.of(curve, {size}, 0)
heights = jax.block_until_ready(jnp.asarray(fits.heights))
start = time.perf_counter()
program = jax.jit(jax.vmap(fit)).lower(heights).compile()
compiled = time.perf_counter()
solved = np.mean(np.asarray(program(heights)) <= fits.goals)
print(compiled - start, time.perf_counter() - compiled, solved)
"""
MODELS = {
    "A peak": 'curve = curves.CURVES["peak"]',
    "A drug's level, by diffrax": """
import diffrax
def level(p, xp):
    if xp is np:  # The closed form makes the data.
        gap = 3 * p[1] - p[2]
        rise = np.exp(-p[2] * curves.TIMES) - np.exp(-3 * p[1] * curves.TIMES)
        return 3 * p[0] * p[1] / gap * rise + p[3]
    flows = jnp.array([[-3 * p[1], 0], [3 * p[1], -p[2]]])
    term = diffrax.ODETerm(lambda t, y, _: (flows * y).sum(axis=1))
    return p[3] + diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 4, 0.1, jnp.stack([p[0], 0]), max_steps=32, throw=False,
        saveat=diffrax.SaveAt(ts=curves.TIMES),
        stepsize_controller=diffrax.PIDController(1e-3, 1e-4),
    ).ys[:, 1]
curve = curves.Curve("", level)
""",
}
METHODS = {
    "gfoi-jax": """
import gfoi_jax as gfoi
def fit(heights):
    return gfoi.solve(curve.loss, curves.X0, (heights,)).fun
""",
    "evosax": """
from evosax.algorithms import CMA_ES
from benchmarks.speed.peers import evosax_run
strategy = CMA_ES(8, jnp.asarray(curves.X0))
params = strategy.default_params.replace(std_init=0.1)
def fit(heights):
    run = evosax_run(strategy, lambda p: curve.loss(p, heights), curves.X0, 200, params)
    return run(jax.random.key(0)).best_fitness
""",
}
HEADER = ["Model", "Fits", "Compile, s", "evosax's", "Ratio", "Whole process, s", "evosax's"]
HEADER += ["Ratio", "Solved", "By evosax"]


def row(model, size, methods, repeats):
    codes = [PROGRAM.format(model=MODELS[model], method=METHODS[m], size=size) for m in methods]
    turns = [[in_new_process(code) for code in codes] for _ in range(repeats)]
    compiling, whole, solved = {}, {}, {}
    for method, runs in zip(methods, zip(*turns, strict=True), strict=True):
        compiling[method] = f"{statistics.median(printed[0] for _, printed in runs):.2f}"
        whole[method] = f"{statistics.median(seconds for seconds, _ in runs):.2f}"
        solved[method] = f"{runs[0][1][2]:.1%}"
    return [
        model,
        f"{size:,}",
        *map(compiling.get, METHODS),
        tables.Ratio(2, 3, ".2f"),
        *map(whole.get, METHODS),
        tables.Ratio(5, 6, ".2f"),
        *map(solved.get, METHODS),
    ]


def main() -> None:
    report = harness.Report("first_batch", harness.parser(__doc__, METHODS), "evosax", "diffrax")
    # An installed package has its bytecode, as evosax does. An editable one may not.
    compileall.compile_dir(gfoi_jax.__path__[0], quiet=1)
    cheap, costly = MODELS
    cases = [(cheap, 64, 5), (cheap, 4_096, 5), (costly, 64, 3), (costly, 4_096, 1)]
    cases = [(cheap, 4, 1)] if report.options.quick else cases
    rows = (row(model, size, report.options.methods, repeats) for model, size, repeats in cases)
    report.table("first_batch", HEADER, rows, keys=2)


if __name__ == "__main__":
    main()
