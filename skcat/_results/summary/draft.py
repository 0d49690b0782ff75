"""The draft that a summary's parts write into: tables of text, and notes."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from skcat._inference.reference import Reference
from skcat._limits import LimitError
from skcat._progress import report_progress, with_progress
from skcat._results.intervals import Interval, exponentiated
from skcat._results.summary.formatting import WIDTH, decimal, printable, probability, rounded, whole

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

# The lines that the short summary aims at.
_SCREEN = 60
# The most rows of a table in the short summary, and in the full one.
_MOST_ROWS = {False: 40, True: 5_000}
# A table's title, its two rules, its header and the blank line after it.
_FRAME_LINES = 5
_TEST_COLUMNS = ["statistic", "pvalue"]
_TESTS = {"score": "score tests and intervals", "profile": "profile likelihood intervals"}


class Priority(IntEnum):
    """How much a note matters. Notes are printed in this order."""

    CRITICAL = 0  # No figure can be trusted, as when the fit did not converge.
    CAUTION = 1  # Some figure may be wrong.
    EXPLANATION = 2  # Why a figure is NaN, or where the rest of a table is.
    DETAIL = 3  # Only the full summary has room for it.


class _Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    n_labels: int


class Draft:
    """A summary under construction, with the arguments of ``summary`` as its attributes."""

    def __init__(self, alpha: float, full: bool, exp: bool, interval: Interval) -> None:
        self.alpha = alpha
        self.full = full
        self.exp = exp
        self.interval = interval
        self._tables: list[_Table] = []
        self._notes: dict[str, Priority] = {}

    def add_table(
        self, title: str, header: Sequence[str], rows: Iterable[Sequence[str]], n_labels: int = 1
    ) -> None:
        """Add rows of text, whose first `n_labels` entries are words and the others numbers.

        A row that is shorter than the header is filled with blanks.
        """
        filled = [[*row, *[""] * (len(header) - len(row))] for row in rows]
        table = _Table(title, list(header), filled, n_labels)
        # Two parts of a simultaneous model may report the same margins.
        if table not in self._tables:
            self._tables.append(table)

    def add_tests(
        self, title: str, tests: Iterable[tuple[str, tuple[float, float | None, int]]]
    ) -> None:
        """Add named tests, each a statistic, a p-value or None, and its df."""
        rows = [
            [name, rounded(statistic, 4), whole(df), "" if pvalue is None else probability(pvalue)]
            for name, (statistic, pvalue, df) in tests
        ]
        self.add_table(title, ["", "statistic", "df", "p-value"], rows)

    def add_frame(self, title: str, frame: pd.DataFrame, source: str) -> None:
        """Add a frame of numbers. If it is long it is cut, and a note points to `source`."""
        frame = self.cut(frame, f"rows of {title!r}", f"All are in {source}.")
        labels = frame.index.to_frame().astype(str).to_numpy().tolist()
        numbers = frame.to_numpy(dtype=float)
        rows = [[*words, *map(decimal, row)] for words, row in zip(labels, numbers, strict=True)]
        names = ["" if name is None else str(name) for name in frame.index.names]
        self.add_table(title, [*names, *map(str, frame.columns)], rows, len(names))

    def cut(self, frame: pd.DataFrame, what: str, rest: str) -> pd.DataFrame:
        """As many of the first rows as a table may have. `rest` says where the others are."""
        most = _MOST_ROWS[self.full]
        if len(frame) > most:
            self.explain(f"The first {most} of {len(frame):,} {what} are shown. {rest}")
        return frame.head(most)

    def room(self) -> int:
        """About how many rows one more table can have before the summary outgrows the screen."""
        tables = sum(len(table.rows) + _FRAME_LINES for table in self._tables)
        notes = sum(math.ceil(len(note) / WIDTH) for note in self._notes)
        return _SCREEN - tables - notes - _FRAME_LINES

    def fold(self, frame: pd.DataFrame, is_empty: pd.Series, why: str) -> tuple[pd.DataFrame, str]:
        """Drop the uninformative rows, and give the label of the one row that replaces them.

        The label is empty if none is dropped. Dropping a single row would save no line.
        """
        if self.full or is_empty.sum() < 2:
            return frame, ""
        more = "" if is_empty.all() else " more"
        return frame[~is_empty.to_numpy()], f"({is_empty.sum():,}{more} {why})"

    def note(self, text: str, priority: Priority = Priority.CAUTION) -> None:
        """Add a note, which is printed once however often it is added."""
        if self.full or priority < Priority.DETAIL:
            self._notes.setdefault(text, priority)

    def explain(self, text: str) -> None:
        """Add a note that warns of nothing."""
        self.note(text, Priority.EXPLANATION)

    @contextmanager
    def attempt(self, name: str, refusal: type[Exception] = LimitError) -> Iterator[None]:
        """If the work inside is refused, say so in a note and go on."""
        try:
            yield
        except refusal as error:
            self.explain(f"The {name} is left out. {error}")

    def finish(self) -> "Summary":
        # statsmodels is slow to import, and only a summary needs it.
        from skcat._results.summary.layout import Report, Section

        report = Report()
        report.tables = [Section(*table) for table in self._tables]
        notes = sorted(self._notes, key=self._notes.__getitem__)
        if notes:
            lines = [f"[{number}] {printable(note)}" for number, note in enumerate(notes, 1)]
            report.add_extra_txt(["Notes", *lines])
        return report


Parts = dict[str, Callable[[Draft], None]]


def insert_before(parts: Parts, name: str, added: Parts) -> Parts:
    """The parts, with some more in front of the one called `name`."""
    items = list(parts.items())
    place = list(parts).index(name)
    return dict([*items[:place], *added.items(), *items[place:]])


@with_progress("writing the summary")
def write_summary(
    parts: Parts, alpha: float, full: bool, exp: bool = False, interval: Interval = "wald"
) -> "Summary":
    draft = Draft(alpha, full, exp, interval)
    for name, write in parts.items():
        report_progress(f"Still writing the summary: the {name}")
        with draft.attempt(name):
            write(draft)
    return draft.finish()


def write_parameters(
    draft: Draft,
    title: str,
    frame: pd.DataFrame,
    reference: Reference,
    untested: Collection[str] = (),
) -> None:
    """The table of parameters. `frame` has the columns of ``summary_frame``, or some of them.

    The `untested` parameters, which are probabilities, get no test of the value 0.
    """
    if frame.index.isin(untested).all():
        frame = frame.drop(columns=_TEST_COLUMNS, errors="ignore")
    letter = reference.letter
    alpha = draft.alpha
    columns = {
        "estimate": ("exp(estimate)" if draft.exp else "estimate", decimal),
        "se": ("std err", decimal),
        "statistic": (letter, lambda value: rounded(value, 3)),
        "pvalue": (f"P>|{letter}|", probability),
        "lower": (f"[{alpha / 2:g}", decimal),
        "upper": (f"{1 - alpha / 2:.10g}]", decimal),
    }
    headers = [columns[name][0] for name in frame.columns]
    is_empty = frame["estimate"].isna()
    if "se" in frame:
        is_empty |= (frame["estimate"] == 0) & (frame["se"] == 0)
    if draft.interval != "wald" and "lower" in frame:
        # An estimate on the boundary still has limits.
        has_limit = np.isfinite(frame[["lower", "upper"]]).any(axis=1)
        is_empty &= ~(has_limit & (frame["lower"] < frame["upper"]))
        title += f", with {_TESTS[draft.interval]}"
    if draft.exp:
        frame = exponentiated(frame)
        draft.explain(f"Estimates and limits are exponentiated, and std err and {letter} are not.")
        if frame.index.isin(untested).any():
            draft.note("Some parameters are probabilities, whose exponentials mean nothing.")
    frame, folded = draft.fold(frame, is_empty, "are NaN or fixed at 0")
    shown = draft.cut(frame, "parameters", "All are in results.params and summary_frame().")
    rows = []
    for name, *values in shown.itertuples():
        blank = _TEST_COLUMNS if name in untested else []
        cells = zip(shown.columns, values, strict=True)
        rows.append([str(name), *("" if key in blank else columns[key][1](x) for key, x in cells)])
    draft.add_table(title, ["", *headers], [*rows, [folded]] if folded else rows)
