"""Many fits, whose warnings reach the user once from whichever process gave them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from skcat._parallel import run_tasks
from skcat._warn import Given, captured_warnings, warn

T = TypeVar("T")


class EachWarningOnce:
    """Hold warnings back, and give each distinct one at the end, pointing at the user's line."""

    def __enter__(self) -> None:
        self._catcher = captured_warnings()
        self._log = self._catcher.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._catcher.__exit__(*error)
        if error[0] is None:
            for message, category in dict.fromkeys(self._log):
                warn(message, category)


def run_fits(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    verbose: int,
    label: str,
) -> list[T]:
    with EachWarningOnce():
        done = run_tasks(_record, [(function, task) for task in tasks], n_jobs, verbose, label)
        for _, given in done:
            for message, category in given:
                warn(message, category)
    return [result for result, _ in done]


def _record(function: Callable[..., T], task: tuple[Any, ...]) -> tuple[T, Given]:
    with captured_warnings() as log:
        result = function(*task)
    return result, list(dict.fromkeys(log))
