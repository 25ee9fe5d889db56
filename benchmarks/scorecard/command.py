"""The scorecard's command line: choose the sides, gather their outcomes, and print the table."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import jax
from tqdm.auto import tqdm

from benchmarks import harness, scorecard
from benchmarks.scorecard import ablation, cache, comparison, sides, workers
from benchmarks.scorecard.suites import SUITES


def positive(word):
    if int(word) < 1:
        raise argparse.ArgumentTypeError(f"{word} is not allowed: it must be at least 1.")
    return int(word)


def parser():
    options = argparse.ArgumentParser(
        "python -m benchmarks.scorecard",
        description=scorecard.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = options.add_argument
    add("commit", nargs="?", help="the new side (default: the working tree)")
    add("--against", metavar="COMMIT", help="the old side (default: HEAD, but see --without)")
    add(
        "--without",
        metavar="PHASE",
        type=ablation.phase_name,
        help="leave a phase, such as trust-region, out of the new side. The old side is then the "
        "same package with the phase, unless --against names another.",
    )
    add("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    add("--cases", type=positive, metavar="N", help="at most so many runs or batches a suite")
    add("--jobs", type=positive, default=os.cpu_count(), help="processes")
    add("--fresh", action="store_true", help="run both sides, whatever the cache holds")
    add("--quick", action="store_true", help="a case a suite: only check that it runs")
    return options


def gathered(side, tasks, jobs, context, is_fresh):
    """What the side measures for each task. Only what the cache lacks is run, unless `is_fresh`."""
    known = cache.Cache(side, context)
    results = {task: None if is_fresh else known.read(task) for task in tasks}
    missing = [task for task in tasks if results[task] is None]
    print(f"{side.title}: {len(missing)} to run, {len(tasks) - len(missing)} cached", flush=True)
    coming = workers.measured(side, missing, jobs, context["source"])
    for task, measured in tqdm(coming, total=len(missing), leave=False, disable=None):
        known.write(task, measured)
        results[task] = measured
    return results


def report(cases, old, new):
    """Print the table and the new side's false successes. Return the suites that are harmed."""
    rows, harmed, remarks = [], [], []
    for suite, own in cases.items():
        before = [outcome for case in own for outcome in old[suite, case].outcomes]
        after = [outcome for case in own for outcome in new[suite, case].outcomes]
        cells, is_harmed = comparison.compare(before, after)
        rows.append([suite, *cells, f"{sum(new[suite, case].seconds for case in own):.0f}"])
        if is_harmed:
            harmed.append(suite)
        for case in own:
            outcomes, label = new[suite, case].outcomes, " ".join(map(str, case))
            if false := [str(n) for n, outcome in enumerate(outcomes) if outcome.false]:
                places = f", at {', '.join(false)}" if len(outcomes) > 1 else ""
                remarks.append(f"A false success in {suite}: {label}{places}")
    print()
    harness.print_table(["Suite", *comparison.HEADER, "Seconds"], rows)
    for remark in remarks:
        print(remark)
    return harmed


def run(options, folder):
    """Compare the sides, whose packages go into `folder`. Return the complaint, if there is one."""
    against = options.against or (options.commit if options.without else "HEAD")
    new = sides.exported(options.commit, folder / "new", options.without)
    old = sides.exported(against, folder / "old")
    setup = harness.setup("numpy", "scipy")
    print(f"Old: {old.title}", f"New: {new.title}", setup["versions"], setup["machine"], sep="\n")

    cases = {suite: SUITES[suite].chosen(options.cases, options.quick) for suite in options.suites}
    tasks = [(suite, case) for suite, own in cases.items() for case in own]
    context = {
        "source": cache.source_digest(),
        "environment": cache.environment(),
        "machine": setup["machine"],
    }
    # The new side goes first, since it is the likelier to fail. The quick mode must really run it.
    after = gathered(new, tasks, options.jobs, context, options.fresh or options.quick)
    before = gathered(old, tasks, options.jobs, context, options.fresh)
    harmed = report(cases, before, after)
    if harmed and not options.quick:
        return f"Worse than {old.title}: {', '.join(harmed)}."
    return None


def main() -> None:
    options = parser().parse_args()
    # The workers inherit these. Threads would only compete, and so would processes for one GPU.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
    try:
        with tempfile.TemporaryDirectory(prefix="scorecard-") as folder:
            complaint = run(options, Path(folder))
    except sides.ScorecardError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    sys.exit(complaint)
