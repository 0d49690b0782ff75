"""Clocks and memory gauges, in this process, in a fresh one and in R."""

import math
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

# Work is repeated until it has had both its runs and its seconds, or has used up the most.
LEAST_RUNS, LEAST_SECONDS, MOST_SECONDS = 3, 1, 6
R_SECONDS, R_MEMORY = 200, "8Gb"
_STATUS = Path("/proc/self/status")


@dataclass
class Run:
    """The best time of some work, and what it returned."""

    seconds: float = math.nan
    value: Any = None
    stopped: bool = False  # at a time limit, so that `seconds` is a lower bound
    absence: str = ""  # why there is no time at all
    megabytes: float = math.nan


def timed(work):
    times = []
    while sum(times) < (MOST_SECONDS if len(times) < LEAST_RUNS else LEAST_SECONDS):
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return Run(min(times), value)


def timed_and_weighed(work):
    """Also the peak memory that `work`, which must pickle, adds to a fresh process."""
    run = timed(work)
    if _STATUS.exists():
        # Protocol 5 loads arrays without a second copy, which would raise the peak.
        output = python(f"import {__name__} as m; m.weigh()", pickle.dumps(work, protocol=5))
        run.megabytes = float(output)
    return run


def weigh():
    work = pickle.load(sys.stdin.buffer)
    before = _megabytes("VmRSS")
    work()
    # getrusage would not do: its peak is inherited from the parent process.
    print(_megabytes("VmHWM") - before)


def _megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", _STATUS.read_text())[1]) * 1024 / 1e6


def python(code, stdin=b""):
    """What the code prints in a fresh process."""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, check=True).stdout.decode()


def r_version(package):
    """The version of an R package, or None if it or R is not installed."""
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", f"cat(format(packageVersion('{package}')))"]
    return subprocess.run(command, capture_output=True, text=True).stdout or None


def timed_in_r(package, cells, limit=R_SECONDS, job=None):
    """Run a job in peers.R, by default the package's own. Its value is a dict of arrays."""
    if not r_version(package):
        return Run(absence=f"SKIPPED: R package {package} is not installed")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cells.csv")
        cells.to_csv(path, index=False)
        arguments = package, path, min(limit, R_SECONDS), LEAST_RUNS, LEAST_SECONDS, MOST_SECONDS
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", script, *map(str, arguments), job or package]
        capped = os.environ | {"R_MAX_VSIZE": R_MEMORY}
        done = subprocess.run(command, env=capped, capture_output=True, text=True)
    if done.returncode:
        return Run(absence=f"PEER FAILED: {' '.join(done.stderr.split())[:200]}")
    lines = map(str.split, done.stdout.splitlines())
    value = {name: np.array(numbers, float) for name, *numbers in lines}
    if "stopped" in value:
        return Run(value["stopped"].item(), stopped=True)
    return Run(value.pop("seconds").item(), value)
