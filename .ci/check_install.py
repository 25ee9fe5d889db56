"""Install the package elsewhere, from a wheel and from git, and run the README's example.

The git URL installs the last commit, not the working tree.
"""

import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]

with tempfile.TemporaryDirectory() as folder:
    subprocess.run([sys.executable, "-m", "venv", "env"], cwd=folder, check=True)

    def python(*args, **options):
        return subprocess.run([Path(folder, "env/bin/python"), "-I", *args], cwd=folder, **options)

    python("-m", "pip", "wheel", "--quiet", "--no-deps", ROOT, check=True)
    (wheel,) = Path(folder).glob("*.whl")
    assert "gfoi_jax/py.typed" in zipfile.ZipFile(wheel).namelist()
    for source in (wheel, f"git+{ROOT.as_uri()}"):
        python("-m", "pip", "install", "--quiet", source, check=True)
        python("-c", EXAMPLE, check=True)
        for extra in ("optuna", "plot", "sklearn"):
            failed = python("-c", f"import gfoi_jax.{extra}", capture_output=True, text=True)
            assert f"gfoi-jax[{extra}]" in failed.stderr, failed.stderr
        python("-m", "pip", "uninstall", "--quiet", "--yes", "gfoi-jax", check=True)
print("The wheel and the git URL both work.")
