"""The Python examples in the README and the manual run, page by page, and their asserts hold."""

import re
from pathlib import Path

import pytest

from tests.helpers import flax_nnx

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [p for p in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")] if EXAMPLE.search(p.read_text())]


def as_case(page):
    return pytest.param(page, id=page.name, marks=[pytest.mark.device] * (page.name == "README.md"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A call of fun failed")
@pytest.mark.parametrize("page", [*map(as_case, sorted(PAGES))])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, names = EXAMPLE.findall(page.read_text()), {"__name__": "example"}
    assert "assert " in "".join(examples), "A page's examples should check what they claim."
    # Those for NNX come last, so that the others have run even if they are skipped.
    for code in sorted(examples, key=lambda code: "import nnx" in code):
        if "import nnx" in code:
            flax_nnx()
        exec(compile(code, str(page), "exec"), names)
