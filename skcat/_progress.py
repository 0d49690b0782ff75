"""Report progress after five seconds, so that a long computation does not seem to hang."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The seconds without output after which progress is reported.
LONGEST_SILENCE = 5.0

# When the current computation began or last reported; None outside of one.
_silent_since: ContextVar[float | None] = ContextVar("silent_since", default=None)


@contextmanager
def watched() -> Iterator[None]:
    """Time a computation that may be long. Nested ones share the outermost clock."""
    is_outermost = _silent_since.get() is None
    if is_outermost:
        _silent_since.set(time.monotonic())
    try:
        yield
    finally:
        if is_outermost:
            _silent_since.set(None)


def report_progress(text: str, verbose: int = 0) -> None:
    """Print `text` if `verbose`, and otherwise only in a timed computation that has run long."""
    since = _silent_since.get()
    if verbose or (since is not None and time.monotonic() - since > LONGEST_SILENCE):
        print(text, file=sys.stderr, flush=True)
        _silent_since.set(since and time.monotonic())
