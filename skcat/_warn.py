"""Warnings that point at the user's line, however deep in skcat they arise."""

import inspect
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

Given = list[tuple[str, type[Warning]]]

_PACKAGE = os.path.dirname(__file__) + os.sep
_THREAD = threading.local()


def warn(message: str, category: type[Warning]) -> None:
    if (held := getattr(_THREAD, "held", None)) is not None:
        held.append((message, category))
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def captured_warnings() -> Iterator[Given]:
    """Collect warnings in place of showing them. The list is complete once the block ends.

    Python's filters are shared by all threads, so only the main one may change them. Any other
    collects skcat's warnings alone, and leaves those of other libraries to the main one.
    """
    held: Given = []
    if threading.current_thread() is threading.main_thread():
        with warnings.catch_warnings(record=True, action="always") as log:
            yield held
        held += [(str(entry.message), entry.category) for entry in log]
        return
    outer = getattr(_THREAD, "held", None)
    _THREAD.held = held
    try:
        yield held
    finally:
        _THREAD.held = outer
