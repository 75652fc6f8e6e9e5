"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import sys
import textwrap
import types
from functools import partial
from pathlib import Path

import pytest
from real_data import or_skip

import numpyro_tpsmooth
from numpyro_tpsmooth.data import datasets

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r"(?P<excuse><!-- not run: [^\n]+ -->\s*)?"
    r"^(?P<indent> *)```python\b[^\n]*\n(?P<code>.*?)^(?P=indent)```",
    re.MULTILINE | re.DOTALL,
)


def blocks(text):
    """Each block's code, padded so that tracebacks give the page's lines, and whether to run it."""
    for found in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, found.start("code"))
        yield padding + textwrap.dedent(found["code"]), not found["excuse"]


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if any(blocks(page.read_text(encoding="utf-8")))
]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(numpyro_tpsmooth.__path__, "numpyro_tpsmooth.")
    if ">>> " in Path(module.module_finder.find_spec(module.name).origin).read_text("utf-8")
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(datasets, "fetch", partial(or_skip, datasets.fetch))
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def test_only_an_excused_block_is_not_run():
    text = "```python\na\n```\n<!-- not run: slow -->\n\n```python\nb\n```\n  ```python\n  c\n  ```"
    found = [(code.strip("\n"), run) for code, run in blocks(text)]
    assert found == [("a", True), ("b", False), ("c", True)]


@pytest.mark.study
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, monkeypatch):
    module = types.ModuleType("documentation")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for code, run in blocks(page.read_text(encoding="utf-8")):
        compiled = compile(code, str(page), "exec")
        if run:
            exec(compiled, vars(module))


@pytest.mark.study
@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.testmod(importlib.import_module(name), optionflags=flags)
    assert result.attempted
    assert not result.failed
