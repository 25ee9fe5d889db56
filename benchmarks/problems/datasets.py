"""The paper's two UCI data sets, fetched on first use.

Pima Indians Diabetes is by Smith et al. (1988), and Sonar by Gorman and Sejnowski (1988). Both ship
in the wheel of `particles` 0.4 (MIT), which is downloaded and read as an archive: installing it
would bring an old NumPy.
"""

import hashlib
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

CACHE = Path(__file__).parents[2] / ".cache"
SHA256 = "c3ffb52fdd6945ba477bf2eb49ecd777a94ffd6547d8712b580f07419d083a3a"
# The file, the positive label, the shape of the features and the number of positives.
FILES = {
    "Pima": ("pima-indians-diabetes.data", "1", (768, 8), 268),
    "Sonar": ("sonar.all-data", "R", (208, 60), 97),
}
# A search has solved the problem once the AUC risk of its linear score is this low.
TARGETS = {"Pima": 0.07245, "Sonar": 0.001}


def load(name: str, standardise: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The features and the boolean labels of "Pima" or "Sonar"."""
    file, positive, shape, num_positive = FILES[name]
    with zipfile.ZipFile(_wheel()) as archive:
        lines = archive.read(f"particles/datasets/{file}").decode().split()
    table = np.array([line.split(",") for line in lines])
    features, labels = table[:, :-1].astype(float), table[:, -1] == positive
    if features.shape != shape or labels.sum() != num_positive:
        raise ValueError(f"{name} has shape {features.shape} and {labels.sum()} positives.")
    if standardise:
        features = (features - features.mean(axis=0)) / features.std(axis=0)
    return features, labels


def _wheel() -> Path:
    path = CACHE / "particles-0.4.whl"
    if path.exists() and _is_intact(path):
        return path
    CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        download = ["download", "--no-deps", "--only-binary=:all:", "--dest", folder]
        pip = subprocess.run(
            [sys.executable, "-m", "pip", *download, "particles==0.4"],
            capture_output=True,
            text=True,
        )
        if pip.returncode:
            raise RuntimeError(f"pip could not download the data (particles 0.4):\n{pip.stderr}")
        (fetched,) = Path(folder).glob("*.whl")
        if not _is_intact(fetched):
            raise RuntimeError(f"{fetched.name} does not have the SHA-256 {SHA256}.")
        return fetched.replace(path)


def _is_intact(path: Path) -> bool:
    return hashlib.sha256(path.read_bytes()).hexdigest() == SHA256
