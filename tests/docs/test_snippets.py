"""Every snippet in the manual and the README runs, and prints what the page shows.

A ``pycon`` block is a doctest, and a ``python`` block only has to run. The blocks of a page share
one namespace.
"""

import doctest
import re
import warnings
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

from skcat.exceptions import BoundaryWarning, DataWarning

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = Path(__file__).with_name("released.md")
BLOCK = re.compile(r"^( *)```(pycon|python)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


@pytest.fixture
def console(tmp_path, monkeypatch):
    """An empty folder, no windows, and skcat's warnings printed, so that a page must show them."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    with (
        warnings.catch_warnings(),
        pd.option_context("display.width", 100, "display.max_columns", None),
    ):
        warnings.simplefilter("always", BoundaryWarning)
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show_warning
        yield
    pyplot.close("all")


def show_warning(message, category, *_):
    if category in (BoundaryWarning, DataWarning):
        print(f"{category.__name__}: {message}")


def failures(text, name):
    """Run a page, and return doctest's reports of the examples that went wrong."""
    namespace, reports = {"__name__": "__main__"}, []
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    runner = doctest.DocTestRunner(verbose=False, optionflags=flags)
    for block in BLOCK.finditer(text):
        indent, language, code = block.groups()
        code = re.sub(f"(?m)^{indent}", "", code)
        line = text.count("\n", 0, block.start(3))
        if language == "python":
            exec(compile("\n" * line + code, name, "exec"), namespace)
            continue
        # Pages show a blank line of output as it is, where doctest would end the output.
        code = re.sub(r"(?m)^\n", "", code)
        test = doctest.DocTestParser().get_doctest(code, namespace, name, name, line)
        assert test.examples, f"{name}, line {line}: a pycon block with no >>> prompt"
        runner.run(test, out=reports.append, clear_globs=False)
        namespace = test.globs
    return reports


@pytest.mark.parametrize("page", [*PAGES, RELEASED], ids=lambda page: page.name)
def test_page(page, console):
    reports = failures(page.read_text(encoding="utf-8"), str(page))
    assert not reports, "".join(reports)


@pytest.mark.parametrize(
    ("transcript", "n_failures"),
    [
        (">>> x + 1\n2", 0),
        (">>> x + 1\n3", 1),
        (">>> print('a\\n\\nb')\na\n\nc", 1),
        (">>> import skcat, warnings\n>>> warnings.warn('!', skcat.exceptions.DataWarning)", 1),
    ],
)
def test_wrong_output_and_hidden_warnings_fail(transcript, n_failures, console):
    page = f"```python\nx = 1\n```\n\n```pycon\n{transcript}\n```\n"
    assert len(failures(page, "page")) == n_failures
