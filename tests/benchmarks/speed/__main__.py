"""Print the table. The exit status is 1 if results disagree; a missed target is only shown."""

import argparse
import os
import platform
import re
import sys
from importlib import import_module
from importlib.metadata import distributions
from pathlib import Path

from threadpoolctl import threadpool_info

import skcat
from tests.benchmarks.speed import measuring
from tests.benchmarks.speed.report import HEADINGS, markdown_row

# Any file here may list some rows in ROWS.
FILES = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))
MODULES = [import_module(f"{__package__}.{name}") for name in FILES]
ROWS = {row.__name__: row for module in MODULES for row in getattr(module, "ROWS", ())}
LIBRARIES = "numpy", "scipy", "pandas", "scikit-learn", "statsmodels", "stepmix"
R_PACKAGES = "cat", "cmm", "geepack", "gnm", "multgee", "poLCA", "survey"


def describe_machine():
    cpuinfo = Path("/proc/cpuinfo")
    named = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    threads = max(blas, default="unknown")
    installed = {package.name: package.version for package in distributions()}
    versions = {"Python": platform.python_version(), "skcat": skcat.__version__}
    versions |= {name: installed.get(name) for name in LIBRARIES}
    versions["R"] = measuring.r_version("base")
    versions |= {name: measuring.r_version(name) for name in R_PACKAGES}
    software = ", ".join(f"{name} {number or 'absent'}" for name, number in versions.items())
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"{platform.system()}; NumPy's BLAS threads: {threads}. {software}."
    )


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.speed", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default, all")
    names = parser.parse_args().rows or list(ROWS)
    if unknown := [name for name in names if name not in ROWS]:
        parser.error(f"no row is named {', '.join(unknown)}; choose from {', '.join(ROWS)}")
    print(describe_machine(), end="\n\n")
    print(markdown_row(*HEADINGS))
    print(markdown_row(*["---"] * len(HEADINGS)))
    checks = {name: [] for name in names}
    for name in names:
        for line in ROWS[name]():
            print(line, flush=True)
            checks[name] += line.checks
    print("\nWhat each row times, and the largest differences between the two sides' results:\n")
    for name, own in checks.items():
        print(f"- {name}: {' '.join(ROWS[name].__doc__.split())} {', '.join(map(str, own))}")
    return int(not all(check.passed for own in checks.values() for check in own))


if __name__ == "__main__":
    sys.exit(main())
