"""Long work in parallel, with a progress bar."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed

from skcat._progress import report_share, with_progress

T = TypeVar("T")


@with_progress("running tasks")
def run_tasks(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    verbose: int,
    label: str,
) -> list[T]:
    """`function(*task)` for each task, in order, on joblib's current backend."""
    results = []
    calls = (delayed(function)(*task) for task in tasks)
    # In threads, scikit-learn's tasks each save and restore the filters, and may leave them mixed.
    with warnings.catch_warnings():
        for result in _parallel(n_jobs)(calls):
            results.append(result)
            report_share(label, len(results), len(tasks), verbose)
    return results


def _parallel(n_jobs: int | None) -> Parallel:
    """One that gives each result as it comes, if the backend can; multiprocessing cannot."""
    try:
        return Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        return Parallel(n_jobs=n_jobs)
