"""Long work in parallel, with a progress bar."""

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed

from skcat._progress import LONGEST_SILENCE

T = TypeVar("T")
_WIDTH = 30


def run_tasks(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    verbose: int,
    label: str,
) -> list[T]:
    """`function(*task)` for each task, in order, on joblib's current backend."""
    results = []
    start = time.monotonic()
    calls = (delayed(function)(*task) for task in tasks)
    # In threads, scikit-learn's tasks each save and restore the filters, and may leave them mixed.
    with warnings.catch_warnings():
        for result in _parallel(n_jobs)(calls):
            results.append(result)
            if verbose or time.monotonic() - start > LONGEST_SILENCE:
                _show_progress(label, len(results), len(tasks))
    return results


def _parallel(n_jobs: int | None) -> Parallel:
    """One that gives each result as it comes, if the backend can; multiprocessing cannot."""
    try:
        return Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        return Parallel(n_jobs=n_jobs)


def _show_progress(label: str, done: int, total: int) -> None:
    bar = "#" * (_WIDTH * done // total)
    end = "\n" if done == total else ""
    print(f"\r{label} [{bar:<{_WIDTH}}] {done}/{total}", end=end, file=sys.stderr, flush=True)
