"""The scorecard from its command line, in a small repository that holds a copy of the source."""

import os
import shutil
import subprocess
import sys

import pytest

from benchmarks.scorecard import cache, sides

pytestmark = pytest.mark.slow

SMOOTH = "--suites", "smooth", "--cases", "8", "--jobs", "1"
# A package that ends with these lines gives up after its first evaluation.
GIVING_UP = "\n\ndef minimize(fun, x0, **options):\n    fun(x0)\n"
PEERS = (
    *("cma", "cmaes", "comocma", "dfols", "evosax"),
    *("optimistix", "optuna", "pybads", "pybobyqa", "pymoo"),
)


def git(folder, *words):
    settings = "user.name=Test", "user.email=test@example.com", "commit.gpgsign=false"
    options = [word for setting in settings for word in ("-c", setting)]
    subprocess.run(["git", *options, *words], cwd=folder, check=True, capture_output=True)


@pytest.fixture
def repository(tmp_path, monkeypatch):
    """Like a shallow clone, it has one commit."""
    for name in [name for name in os.environ if name.startswith("GIT_")]:
        monkeypatch.delenv(name)  # In a hook of git's, these would point at the real repository.
    for name in ("gfoi_jax", "benchmarks"):
        ignored = shutil.ignore_patterns("__pycache__", "results")
        shutil.copytree(sides.ROOT / name, tmp_path / name, ignore=ignored)
    git(tmp_path, "init")
    git(tmp_path, "add", "gfoi_jax")
    git(tmp_path, "commit", "--message", "Begin")
    return tmp_path


def scorecard(folder, *words):
    command = [sys.executable, "-m", "benchmarks.scorecard", *words]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


def row(done):
    """The cells of the table's only row, by their headings."""
    lines = [line.split("|") for line in done.stdout.splitlines() if line.startswith("|")]
    assert len(lines) == 3, done.stderr
    return {heading.strip(): cell.strip() for heading, _, cell in zip(*lines, strict=True)}


def append(path, text):
    path.write_text(path.read_text("utf-8") + text, "utf-8")


def test_a_commit_against_itself_differs_by_exactly_zero(repository):
    append(repository / "gfoi_jax" / "__init__.py", GIVING_UP)  # Neither side may see this.
    done = scorecard(repository, "HEAD", "--against", "HEAD", "--fresh", *SMOOTH)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("8 to run, 0 cached") == 2
    assert row(done)["Difference"] == "+0.000 (+0.000 to +0.000)"
    assert row(done)["Verdict"] == "identical"
    assert float(row(done)["Score"].split()[0]) > 0.3


def test_a_worse_package_is_called_worse_and_its_outcomes_serve_its_commit(repository):
    append(repository / "gfoi_jax" / "__init__.py", GIVING_UP)
    worse = scorecard(repository, *SMOOTH)
    assert row(worse)["Verdict"] == "worse"
    assert worse.returncode == 1

    git(repository, "commit", "--all", "--message", "Give up")
    back = scorecard(repository, "HEAD~1", "--against", "HEAD", *SMOOTH)
    assert back.stdout.count("0 to run, 8 cached") == 2
    assert row(back)["Verdict"] == "better"
    assert back.returncode == 0

    append(repository / "benchmarks" / "problems" / "bbob.py", "SIGMA = 1.0\n")
    assert "8 to run, 0 cached" in scorecard(repository, *SMOOTH).stdout


def test_only_the_new_side_loses_its_phase(repository):
    words = "--without", "trust-region", "--suites", "units", "--cases", "1", "--jobs", "1"
    cells = row(scorecard(repository, *words))
    old, new = (int(n.replace(",", "")) for n in cells["Evaluations to stop"].split(" → "))
    assert cells["Successes"] == "1 → 1"
    assert new > old


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--against", "HEAD~1"], "shallow clone"), (["--without", "luck"], "names no phase")],
)
def test_a_bad_option_is_an_error_and_no_verdict(repository, words, message):
    done = scorecard(repository, *words, *SMOOTH)
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_a_process_that_holds_another_package_is_refused(repository, monkeypatch):
    (repository / "sitecustomize.py").write_text("import gfoi_jax\n")
    monkeypatch.setenv("PYTHONPATH", str(repository))
    done = scorecard(repository, *SMOOTH)
    assert done.returncode == 2
    assert f"imported gfoi_jax from {repository}" in done.stderr
    assert not (repository / ".cache").exists()


def test_it_imports_no_peer_and_no_benchmark_that_the_cache_overlooks():
    code = (
        "import sys, benchmarks.scorecard.command\n"
        "for name, module in sys.modules.items(): print(name, vars(module).get('__file__'))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=sides.ROOT, text=True)
    paths = dict(line.split(" ", 1) for line in printed.splitlines())
    assert not paths.keys() & {*PEERS, "optimagic"}
    hashed = {str(sides.ROOT / path) for path in sides.files_of(*cache.SOURCES)}
    assert {path for name, path in paths.items() if name.startswith("benchmarks")} <= hashed
