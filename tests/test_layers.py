"""Imports run one way, in the order of the table in docs/architecture.md."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]


FEATURES = {"_latent", "_nonlinear", "_ordered", "_survey", "_regression"}
# SupplementedMarginsModel offers missingness=, which the latent engine fits.
MISSINGNESS = ("_families/supplemented.py", "_latent")


def layers():
    """Each package in the order of the table, with its part: core, feature or tools."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    layout = page.partition("## Layout")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (`[^|]+`) \| (\w+) \|", layout, flags=re.MULTILINE)
    return {name: part for row, part in rows for name in re.findall(r"`(\w+)`", row)}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def package_of(path):
    return path.partition("/")[0].removesuffix(".py")


@cache
def packages_imported():
    """For each source file but the top `__init__.py`, the other packages that it imports."""
    found = {}
    for source in ROOT.glob("skcat/**/*.py"):
        path = source.relative_to(ROOT / "skcat").as_posix()
        if path != "__init__.py":
            modules = [name for name in imports(source) if name.startswith("skcat.")]
            found[path] = {name.split(".")[1] for name in modules} - {package_of(path)}
    return found


def test_the_page_lists_every_package_and_each_imports_only_earlier_ones():
    order = list(layers())
    assert set(map(package_of, packages_imported())) == set(order)
    backwards = [
        (path, package)
        for path, packages in packages_imported().items()
        for package in packages
        if order.index(package) > order.index(package_of(path))
    ]
    assert backwards == [MISSINGNESS]


def test_the_core_imports_no_feature():
    parts = layers()
    assert {parts[feature] for feature in FEATURES} == {"feature"}
    offenders = [
        (path, package)
        for path, packages in packages_imported().items()
        for package in packages
        if parts[package_of(path)] == "core" and parts[package] != "core"
    ]
    assert offenders == []


def test_only_its_exports_its_plot_and_missingness_need_the_latent_folder():
    users = {path for path, packages in packages_imported().items() if "_latent" in packages}
    assert {path for path in users if package_of(path) != "plotting"} == {MISSINGNESS[0]}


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
