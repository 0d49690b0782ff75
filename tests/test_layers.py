"""Imports run one way, in the order of the table in docs/architecture.md."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def layers():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    layout = page.partition("## Layout")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (`[^|]+`) \|", layout, flags=re.MULTILINE)
    return [name for row in rows for name in re.findall(r"`(\w+)`", row)]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_the_page_lists_every_package_and_each_imports_only_earlier_ones():
    order = layers()
    sources = [path for path in ROOT.glob("skcat/**/*.py") if path != ROOT / "skcat/__init__.py"]
    owners = {path: path.relative_to(ROOT).parts[1].removesuffix(".py") for path in sources}
    assert set(owners.values()) == set(order)
    backwards = [
        (path.name, module)
        for path, owner in owners.items()
        for module in imports(path)
        if module.startswith("skcat.") and order.index(module.split(".")[1]) > order.index(owner)
    ]
    # SupplementedMarginsModel offers missingness=, which the latent engine fits.
    assert [each for each in backwards if each[0] != "supplemented.py"] == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count. The error names the circle."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("skcat/**/*.py")
    }

    def modules_used(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                members = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (member if member in paths else node.module for member in members)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)

    graph = {name: set(modules_used(path)) & set(paths) for name, path in paths.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(paths)


def test_the_solvers_know_nothing_of_labels():
    engine = ("_numerics", "_cells", "_hypothesis", "_likelihood", "_fitting")
    paths = [path for package in engine for path in ROOT.glob(f"skcat/{package}/**/*.py")]
    used = {module for path in paths for module in imports(path)}
    labelled = ("pandas", "sklearn", "statsmodels", "skcat._table", "skcat._formula")
    assert [module for module in used if module.startswith(labelled)] == []
