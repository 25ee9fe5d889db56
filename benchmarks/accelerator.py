"""Check the precision and race evosax on JAX's default device, and write a report.

Each benchmark runs in a process of its own, since an accelerator serves one at a time. Any option
that is not listed here, such as --quick, is passed on to them.
"""

import argparse
import subprocess
import sys
from pathlib import Path

PEER = ["--methods", "gfoi-jax", "evosax"]
SECTIONS = {
    "Precision": ["trust.precision"],
    "The step of the paper's Gaussian": ["speed.step_speed", "--parts", "usual"],
    "The step of the default family": ["speed.adaptive_speed", "--parts", "steps", *PEER],
    "4,096 curve fits": ["speed.many_fits", "--curves", "peak", "--reuse", *PEER],
    "Larger and uneven batches": ["speed.batches"],
}


def section(title, script, options):
    """Run a benchmark. Give its part of the report, and whether it passed."""
    print(f"{title} ...", flush=True)
    command = ["-m", f"benchmarks.{script}", *options]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    text = f"## {title}\n\n`python {' '.join(command)}`\n\n{done.stdout}"
    if done.returncode:
        text += f"**This benchmark failed.**\n\n```text\n{done.stderr[-4_000:]}```\n\n"
    return text, not done.returncode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", type=Path, default=Path("results/accelerator.md"))
    options, passed_on = parser.parse_known_args()
    options.report.parent.mkdir(parents=True, exist_ok=True)
    report, failed = "# gfoi-jax on JAX's default device\n\n", []
    for title, (script, *own) in SECTIONS.items():
        text, has_passed = section(title, script, [*own, *passed_on])
        print(text, flush=True)
        report, failed = report + text, failed + [title] * (not has_passed)
        options.report.write_text(report, "utf-8")
    print(f"The report is in {options.report}.")
    if failed:
        sys.exit(f"These parts failed: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
