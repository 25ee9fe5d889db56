"""Check and measure JAX's default device. It needs no network, and no installed copy of gfoi-jax.

The parts run in the order given. Each record is added to the output file as it comes, with the
device's name. `--publish` puts such a file's records into the manual's tables, on any machine.
"""

import argparse
import ast
import itertools
import json
import os
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks import harness, tables
from benchmarks.accelerator import crossover, fits, restarts, runner, steps, training
from benchmarks.accelerator.cells import is_installed

RACES = {
    "fits": fits,
    "steps": steps,
    "training": training,
    "restarts": restarts,
    "crossover": crossover,
}
PARTS = [*RACES, "tests"]


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", help=f"of {', '.join(PARTS)}; the default is all")
    add("--quick", action="store_true", help="tiny sizes: only check that it runs")
    add("--cells", default="", metavar="REGEX", help="only those whose names match")
    add("--jobs", type=int, default=1, help="cells that compile at once, or processes of tests")
    add("--minutes", type=float, default=8, help="after which a part ends")
    add("--reuse", action="store_true", help="skip the cells that the output file has measured")
    add("--kernels", action="store_true", help="list the kernels that take our time")
    add(
        "--sweep",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="measure with each value of a module's constant, or of an environment variable",
    )
    add("--output", type=Path, default=Path("results/accelerator.jsonl"))
    add("--commit", help="the commit to note, for a copy of the tree that has no history")
    add("--publish", type=Path, nargs="+", metavar="FILE", help="save these files' records")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"There is no part {min(unknown)!r}. Choose from {', '.join(PARTS)}.")
    if any(name.startswith("JAX_") for name, *_ in options.sweep):
        parser.error("JAX reads its JAX_ variables on import, so set those for a whole call.")
    return options


def tasks(options: argparse.Namespace, part: str) -> list[runner.Task]:
    sweeps = [
        [(name, ast.literal_eval(value) if "." in name else value) for value in values]
        for name, *values in options.sweep
    ]
    cells = RACES[part].cells(options.quick)
    cells = [cell for cell in cells if re.search(options.cells, label(part, cell.case, {}))]
    earlier = read([options.output]) if options.reuse and options.output.exists() else []
    done = {label(r["part"], r["case"], r["settings"]) for r in earlier if is_whole(r)}
    return [
        runner.Task(cell, settings, options.kernels)
        for cell, settings in itertools.product(cells, map(dict, itertools.product(*sweeps)))
        if label(cell.part, cell.case, settings) not in done
    ]


def is_whole(record: dict) -> bool:
    """Whether every entrant ran, and every peer that is installed now was there to be entered."""
    if "entrants" not in record or {*installed_peers()} - {*record["peers"]}:
        return False
    return not any("error" in own for own in record["entrants"].values())


def installed_peers() -> list[str]:
    return [package for package in ("evosax", "optimistix") if is_installed(package)]


def label(part: str, case: Sequence, settings: dict) -> str:
    words = (f"{name}={json.dumps(value)}" for name, value in settings.items())
    return " ".join(["/".join(map(str, (part, *case))), *words])


def read(paths: list[Path]) -> list[dict]:
    return [json.loads(line) for path in paths for line in path.read_text("utf-8").splitlines()]


def tested(options: argparse.Namespace) -> dict:
    """Run the tests that matter on a device, and the README's examples, fully optimised."""
    sharing = {"XLA_FLAGS": "", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    command = [sys.executable, "-m", "pytest", "-q", "-m", "device", "-n", str(options.jobs)]
    # Other files import packages that the device's machine need not have.
    files = [p for p in Path("tests").rglob("test_*.py") if "mark.device" in p.read_text("utf-8")]
    # If pytest-benchmark is installed, it warns of parallel runs, and warnings are errors here.
    command += ["-p", "no:benchmark"]
    command += ["--dist", "worksteal", *map(str, sorted(files))]
    command += ["-k", "gaussian and weighted_mean"] if options.quick else []
    done = subprocess.run(command, env=sharing | os.environ, capture_output=True, text=True)
    record = {"part": "tests", "case": [], "settings": {}}
    if done.returncode:
        return record | {"error": done.stdout + done.stderr}
    return record | {"summary": done.stdout.splitlines()[-1]}


def measured(options: argparse.Namespace, part: str) -> Iterable[dict]:
    if part == "tests":
        return [tested(options)]
    return runner.records(tasks(options, part), options.jobs, 60 * options.minutes)


def described(record: dict) -> str:
    """A record in a line, followed by its kernels or its error."""
    words = [label(record["part"], record["case"], record["settings"])]
    lines = [record[field] for field in ("summary", "error") if field in record]
    for name, own in record.get("entrants", {}).items():
        numbers = {k: v for k, v in own.items() if isinstance(v, float)}
        words += [f"| {name}:", *(f"{k} {v:.4g}" for k, v in numbers.items()), own.get("error", "")]
        lines += [f"{t:12.4g} µs {n:10.4g} × {kernel}" for kernel, n, t in own.get("kernels", [])]
    return "\n".join([" ".join(filter(None, words)), *lines])


def latest(records: list[dict], part: str) -> list[dict]:
    """The last record of each of a part's cells, of those that were measured with no sweep."""
    own = (r for r in records if r["part"] == part and "entrants" in r and not r["settings"])
    return list({tuple(record["case"]): record for record in own}.values())


def laid_out(records: list[dict]):
    """Each table's name, header and rows."""
    for name, part in RACES.items():
        yield from (table for table in part.tables(latest(records, name)) if table[-1])


def publish(paths: list[Path]) -> None:
    """Replace the saved tables of the parts that these files have measured."""
    records = [record for record in read(paths) if not record["quick"]]
    saved = tables.load("accelerator")
    for part in RACES:
        for record in (own := latest(records, part)):
            if record["setup"] != own[0]["setup"]:
                sys.exit(f"The part {part} mixes two setups: {record['setup']}, {own[0]['setup']}.")
            jobs = max(other["jobs"] for other in own)
            saved["runs"][part] = record["setup"] | {"compiling at once": jobs}
    for name, header, rows in laid_out(records):
        saved["tables"][name] = {"header": header, "rows": rows}
    tables.store("accelerator", saved)


def main() -> None:
    options, records = parsed(), []
    if options.publish:
        return publish(options.publish)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    for part in options.parts or PARTS:
        for record in measured(options, part):
            record |= {"quick": options.quick, "peers": installed_peers()}
            if options.commit and "setup" in record:
                record["setup"]["source"] = f"gfoi-jax at {options.commit}"
            with options.output.open("a", encoding="utf-8") as file:
                print(json.dumps(record), file=file)
            print(described(record), flush=True)
            records.append(record)
    print()
    for _, header, rows in laid_out(read([options.output]) if options.reuse else records):
        harness.print_table(header, rows)
    if not (records or options.reuse):
        sys.exit(f"No cell's name matches --cells {options.cells!r}.")
    if failed := [record for record in records if "error" in record]:
        sys.exit(f"{len(failed)} of {len(records)} failed. Their errors are in {options.output}.")


main()
