"""Word of long work, which is given unasked lest the work seem to hang."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Work that has been silent for this many seconds says how far it is.
LONGEST_SILENCE = 5.0

# When the present work began or last spoke; None outside any.
_silent_since: ContextVar[float | None] = ContextVar("silent_since", default=None)


@contextmanager
def watched() -> Iterator[None]:
    """Marks work that may be long. Work within other such work shares its clock."""
    is_outermost = _silent_since.get() is None
    if is_outermost:
        _silent_since.set(time.monotonic())
    try:
        yield
    finally:
        if is_outermost:
            _silent_since.set(None)


def report_progress(text: str, verbose: int = 0) -> None:
    """Print `text` if `verbose`, and otherwise only after a long silence in watched work."""
    since = _silent_since.get()
    if verbose or (since is not None and time.monotonic() - since > LONGEST_SILENCE):
        print(text, file=sys.stderr, flush=True)
        _silent_since.set(since and time.monotonic())
