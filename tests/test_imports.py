"""What importing the package does, and which of its parts may import which."""

import ast
import re
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "gfoi_jax"
# A part imports only from its own group and from those before it.
LAYERS = [
    {"core"},
    {"sampling"},
    {"space"},
    {"trials"},
    {"families"},
    {"step"},
    {"smoothing"},
    {"transform"},
    {"models"},
    {"phases"},
    {"strategy"},
    {"run"},
    {"auc", "multiobjective"},
    {"optuna", "sklearn", "plot", "__init__"},
]
WITHOUT_EXTRAS = """
import sys
sys.modules.update(sklearn=None, matplotlib=None, optuna=None)
import jax
before = dict(jax.config.values)
import gfoi_jax
slow = {"scipy.stats", "scipy.optimize", "optax", "chex", "flax", "loky", "tqdm", "moocore"}
assert not slow & sys.modules.keys(), slow & sys.modules.keys()
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 2)  # It fails if a device has been touched.
for extra in ("sklearn", "plot", "optuna"):
    try:
        __import__(f"gfoi_jax.{extra}")
    except ImportError as error:
        print(error)
"""


def test_imports_run_one_way():
    depth = {part: index for index, layer in enumerate(LAYERS) for part in layer}
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gfoi_jax"):
                parts = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(depth[part] <= depth[own] for part in parts), (path, parts)


def test_no_object_reads_anothers_private_attributes():
    of_tuples = {"_replace", "_make", "_fields", "_asdict"}
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text())
        own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and re.fullmatch("_[a-z_]*[a-z]", node.attr):
                owner = ast.unparse(node.value)
                is_own = owner in ("self", "other", "cls", "super()") or node.attr in own
                assert is_own or node.attr in of_tuples, (path, ast.unparse(node))
            if isinstance(node, ast.ImportFrom):
                assert not any(alias.name.startswith("_") for alias in node.names), path


def test_importing_touches_nothing_and_a_missing_extra_is_named():
    done = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "gfoi-jax[sklearn]" in done.stdout
    assert "gfoi-jax[plot]" in done.stdout
