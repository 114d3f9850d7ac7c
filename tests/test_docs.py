"""Every Python example in the manual runs, page by page and in order, beside a small `tissue.imzML`."""

import re
import textwrap
from pathlib import Path

import pytest

from tests.pipeline.slides import write_slide

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(
    r"(?P<skipped><!-- not run -->\s*?)?^(?P<indent> *)```python\n(?P<code>.*?)^(?P=indent)```", re.M | re.S
)


def examples(text):
    """The code of each block, padded so that a traceback names the line of the page."""
    blocks = (block for block in _BLOCK.finditer(text) if not block["skipped"])
    return ["\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"]) for block in blocks]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if examples(page.read_text("utf-8"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    write_slide(tmp_path / "tissue.imzML")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"__name__": "__main__"}
    for code in examples(page.read_text("utf-8")):
        exec(compile(code, page, "exec"), names)


def test_examples_are_found_unless_marked():
    text = "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n```sh\nc\n```\n- item\n\n  ```python\n  d\n  ```\n"
    assert examples(text) == ["\na\n", "\n" * 13 + "d\n"]
