"""Report progress after five seconds, so that a long computation does not seem to hang.

Loops report by `report_progress` or `report_share`. For a long step that has no loop, such as a
large factorisation, a background thread names the task and the time taken. It ends when idle.
"""

import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import ClassVar, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# The seconds without output after which progress is reported.
LONGEST_SILENCE = 5.0
# How often the background thread looks, in seconds. Loops have this long to report first.
_POLLING_INTERVAL = 1.0
_BAR_WIDTH = 30


@dataclass(eq=False)
class _Computation:
    """An outermost timed call. `task` is that of the innermost one."""

    task: str
    started: float = field(default_factory=time.monotonic)
    last_output: float = field(default_factory=time.monotonic)
    has_unfinished_bar: bool = False

    @property
    def silence(self) -> float:
        return time.monotonic() - self.last_output

    def report(self, text: str) -> None:
        self.last_output = time.monotonic()
        print("\n" * self.has_unfinished_bar + text, file=sys.stderr, flush=True)
        self.has_unfinished_bar = False

    def report_task(self) -> None:
        self.report(f"Still {self.task}, after {time.monotonic() - self.started:.0f} s")


_current: ContextVar[_Computation | None] = ContextVar("computation", default=None)


class _Watcher:
    """The background thread, and the computations of all threads that it watches."""

    running: ClassVar[set[_Computation]] = set()
    _thread: ClassVar[threading.Thread | None] = None

    @classmethod
    def add(cls, computation: _Computation) -> None:
        cls.running.add(computation)
        if cls._thread is None or not cls._thread.is_alive():
            cls._thread = threading.Thread(target=cls._poll, name="skcat progress", daemon=True)
            # Some platforms have no threads.
            with suppress(RuntimeError):
                cls._thread.start()

    @classmethod
    def _poll(cls) -> None:
        while True:
            time.sleep(_POLLING_INTERVAL)
            if not cls.running:
                return
            for computation in cls.running.copy():
                if computation.silence > LONGEST_SILENCE + _POLLING_INTERVAL:
                    computation.report_task()


def with_progress(task: str = "working") -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Time a function that may be long. `task` follows "Still". Nested calls share one clock."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def timed(*args: P.args, **kwargs: P.kwargs) -> T:
            outer = _current.get()
            computation = outer or _Computation(task)
            outer_task = computation.task
            computation.task = task
            if outer is None:
                _current.set(computation)
                _Watcher.add(computation)
            try:
                if computation.silence > LONGEST_SILENCE:
                    computation.report_task()
                return function(*args, **kwargs)
            finally:
                computation.task = outer_task
                if outer is None:
                    _current.set(None)
                    _Watcher.running.discard(computation)

        return timed

    return decorate


def report_progress(text: str, verbose: int = 0) -> None:
    """Print `text` if `verbose`, and otherwise only in a timed computation that has run long."""
    computation = _current.get()
    if computation is not None and (verbose or computation.silence > LONGEST_SILENCE):
        computation.report(text)
    elif verbose:
        print(text, file=sys.stderr, flush=True)


def report_share(label: str, n_done: int, n_tasks: int, verbose: int = 0) -> None:
    """Redraw a progress bar, if `verbose` or once the timed computation has run long."""
    computation = _current.get()
    if computation and (verbose or time.monotonic() - computation.started > LONGEST_SILENCE):
        bar = "#" * (_BAR_WIDTH * n_done // n_tasks)
        line = f"\r{label} [{bar:<{_BAR_WIDTH}}] {n_done}/{n_tasks}"
        print(line, end="\n" * (n_done == n_tasks), file=sys.stderr, flush=True)
        computation.last_output = time.monotonic()
        computation.has_unfinished_bar = n_done < n_tasks
