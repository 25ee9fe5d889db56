"""How much of the start's regret is left at the point that a method returns, under noise?

A cell holds the mean *digits gained*: −log₁₀ of the share of the start's true regret that is left.
A run that ends worse than it began counts as 0, so that a peer's divergence does not flatter us.
Our runs get no settings, and are not told of the noise. The tables are of the held-out half of the
problems, unless `--tuning` asks for the other half.
"""

import warnings

import numpy as np

from benchmarks import harness, tables
from benchmarks.noise.cases import SIZES, cases, outcome
from benchmarks.noise.methods import METHODS
from benchmarks.problems import noisy

BUDGETS = (100, 1_000)
# A success is false if more than this share of the start's regret is left.
MAX_LEFT = 0.5
QUADRATIC_BUDGETS, QUADRATIC_SEEDS = (100, 1_000, 10_000), 8


def takes_part(method, size, budget):
    """The two methods that model all their points are for small cases."""
    is_small = size not in ("20", "100")
    return {"Py-BOBYQA": is_small, "PyBADS": is_small and budget == 100}.get(method, True)


def digits(regrets):
    return np.mean(-np.log10(np.minimum(regrets, 1)))


def runs(options, method, size, budget):
    """Each case, and its outcome."""
    own = cases(size, not options.tuning)[:: 13 if options.quick else 1]
    folder = "noise_quick" if options.quick else "noise"
    return own, harness.each(options, folder, outcome, [(method, budget, *case) for case in own])


def regret_row(options, found, size, budget):
    """A peer that is not run again keeps its saved cell, from which the ratio is then taken."""
    saved = tables.load("regret")["tables"].get("regret", {"rows": []})["rows"]
    name = [size, f"{budget:,}·d"]
    old = next((row[2:-1] for row in saved if row[:2] == name), [None] * len(METHODS))
    cells = []
    for method, cell in zip(METHODS, old, strict=True):
        if not takes_part(method, size, budget):
            cell = "–"
        elif method in options.methods:
            found[method, size, budget] = runs(options, method, size, budget)
            cell = f"{digits(found[method, size, budget][1][:, 0]):.2f}"
        cells.append(cell)
    ours, *peers = (float(c) if c and c[0].isdigit() else np.nan for c in cells)
    ratio = 10 ** (np.fmax.reduce(peers) - ours)
    return [*name, *cells, f"{ratio:.2f}" if ratio >= 0 else None]


def trust_row(name, outcomes):
    regrets, successes, errors = outcomes.T
    num_false = np.sum((regrets > MAX_LEFT) & (successes > 0))
    shares = (f"{share:.0%}" for share in (successes.mean(), np.mean(abs(errors) <= 2)))
    return [name, str(len(regrets)), next(shares), str(num_false), next(shares)]


def kind_row(found, kind):
    """The methods that ran on every size, over all sizes and budgets."""
    cells = []
    for method in list(METHODS)[:4]:
        each = [pair for (own, *_), pair in found.items() if own == method]
        regrets = [o[0] for pair in each for c, o in zip(*pair, strict=True) if c.kind == kind]
        cells.append(f"{digits(regrets):.2f}" if regrets else None)
    return [kind, *cells]


def on_a_quadratic(budget, seed):
    """A rotated quadratic of condition 100 at d = 6, with noise of 1% of the start's regret."""
    rng = np.random.default_rng(seed)
    matrix = np.linalg.qr(rng.normal(size=(6, 6)))[0] * np.geomspace(1, 10, 6)
    least, start = rng.uniform(-4, 4, (2, 6))
    problem = noisy.with_noise(
        lambda x: np.sum(((x - least) @ matrix) ** 2), 0.0, start, 2.0, "additive", 0.01
    )
    result = METHODS[harness.OURS](problem, lambda x: problem.draw(x, rng), 6 * budget, seed)
    return problem.regret(result.x)


def quadratic_rows(options):
    before, seeds = None, range(1 if options.quick else QUADRATIC_SEEDS)
    for budget in QUADRATIC_BUDGETS[: 1 if options.quick else None]:
        own = [(budget, seed) for seed in seeds]
        regret = 10 ** -digits(harness.each(options, "noisy_quadratic", on_a_quadratic, own))
        yield [f"{budget:,}·d", f"{regret:.1e}", f"{before / regret:.0f}" if before else "–"]
        before = regret


def main() -> None:
    parser = harness.parser(__doc__, METHODS, jobs=True)
    parser.add_argument("--dimensions", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--tuning", action="store_true", help="run the half that is not held out")
    report = harness.Report("regret", parser, "cma", "cmaes", "Py-BOBYQA", "pybads")
    options, found = report.options, {}
    warnings.simplefilter("ignore")
    cells = [(size, budget) for size in options.dimensions for budget in BUDGETS]
    rows = (regret_row(options, found, *cell) for cell in cells[: 1 if options.quick else None])
    header = ["d", "Evaluations", *METHODS, "Our regret over the best peer's"]
    report.table("regret", header, rows, keys=2)

    if options.dimensions != list(SIZES):
        return
    kinds = [*noisy.KINDS, "simulation"]
    report.table("kinds", ["Noise", *list(METHODS)[:4]], (kind_row(found, k) for k in kinds))
    if harness.OURS in options.methods:
        ours = {key[1:]: pair[1] for key, pair in found.items() if key[0] == harness.OURS}
        groups = {f"{b:,}·d": [o for key, o in ours.items() if key[1] == b] for b in BUDGETS}
        groups["All"] = list(ours.values())
        header = ["Evaluations", "Runs", "Successes", "False", "Within two standard errors"]
        rows = (trust_row(name, np.concatenate(each)) for name, each in groups.items() if each)
        report.table("trust", header, rows)
        header = ["Evaluations", "Share of the regret left", "Fall for ten times the budget"]
        report.table("quadratic", header, quadratic_rows(options))


if __name__ == "__main__":
    main()
