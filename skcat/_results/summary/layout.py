"""statsmodels' table and summary, written out so that labels are escaped exactly once."""

import textwrap
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from skcat._results.summary.formatting import (
    WIDTH,
    csv_lines,
    printable,
    to_html,
    to_latex,
    to_spreadsheet,
)

_GAP = "  "
# A rare long label must not push every other row to the right.
_WIDEST_PADDING = 24
# Small type and narrow columns fit an article's line, and a title stays on one page with its table.
_LATEX_OPENING = r"\begin{center}\samepage\small\setlength{\tabcolsep}{3pt}"


def _wrap(text: str, indent: int) -> list[str]:
    lines = textwrap.wrap(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)
    return lines or [""]


class Section(SimpleTable):
    """A table of text whose first `n_labels` columns are words, and whose others are numbers."""

    def __init__(
        self, title: str, header: Sequence[str], rows: Sequence[Sequence[str]], n_labels: int = 1
    ) -> None:
        cells = [[printable(cell) for cell in row] for row in rows]
        super().__init__(cells, [printable(cell) for cell in header], title=printable(title))
        self._n_labels = n_labels

    def _split_rows(self) -> list[tuple[list[str], list[str], bool]]:
        """Each row's labels, its numbers, and whether it is the header."""
        rows = [([str(cell) for cell in row], row.datatype == "header") for row in self]
        return [(row[: self._n_labels], row[self._n_labels :], is_top) for row, is_top in rows]

    def as_text(self, **_: Any) -> str:
        # A row with only a label, such as one that stands for folded rows, runs across the columns.
        filled = [row for row in self if any(map(str, row[1:]))] or list(self)
        widths = [max(len(str(cell)) for cell in column) for column in zip(*filled, strict=True)]
        padding = [min(width, _WIDEST_PADDING) for width in widths[: self._n_labels]]
        columns = [max(width, 8) + len(_GAP) for width in widths[self._n_labels :]]
        natural = sum(width + len(_GAP) for width in widths[: self._n_labels]) + sum(columns)
        full = min(max(natural, len(self.title)), WIDTH)
        room = full - sum(columns)
        lines = [*_wrap(self.title, 0), "=" * full]
        for labels, numbers, is_header in self._split_rows():
            stub = _GAP.join(map(str.ljust, labels, padding)).rstrip()
            numbers = numbers if any(numbers) else []
            wrapped = _wrap(stub, len(_GAP) + (0 if numbers else padding[0]))
            last = wrapped.pop() if len(wrapped[-1]) <= room or not numbers else ""
            last = last.ljust(room) + "".join(map(str.rjust, numbers, columns))
            lines += [*wrapped, last.rstrip(), *["-" * full] * is_header]
        return "\n".join(lines)

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">', f"<caption>{to_html(self.title)}</caption>"]
        for labels, numbers, is_header in self._split_rows():
            tag = "th" if is_header else "td"
            cells = [
                f'<{tag} style="text-align: {side}">{to_html(cell)}</{tag}>'
                for side, group in (("left", labels), ("right", numbers))
                for cell in group
            ]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        rows = self._split_rows()
        n_numbers = len(rows[0][1])
        columns = "l" * self._n_labels + "r" * n_numbers if n_numbers else r"lp{0.7\linewidth}"
        lines = [rf"\textbf{{{to_latex(self.title)}}}\par\nopagebreak\smallskip"]
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
        for labels, numbers, is_header in rows:
            lines.append(" & ".join(map(to_latex, labels + numbers)) + r" \\")
            lines += [r"\midrule"] * is_header
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([_LATEX_OPENING, *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        rows = [[*map(to_spreadsheet, labels), *rest] for labels, rest, _ in self._split_rows()]
        return csv_lines([[to_spreadsheet(self.title)], *rows])


class Report(Summary):
    """Sections in ``tables``, and the notes in ``extra_txt`` as plain text, one a line."""

    def __repr__(self) -> str:
        return self.as_text()

    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        notes = "\n".join(line for note in self._notes() for line in _wrap(note, 4))
        return "\n\n".join([*(table.as_text() for table in self.tables), notes]).rstrip()

    def as_html(self) -> str:
        notes = [f"<p>{to_html(note)}</p>" for note in self._notes()]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        notes = [rf"\noindent {to_latex(note)}" for note in self._notes()]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        notes = csv_lines([to_spreadsheet(note)] for note in self._notes())
        return "\n\n".join([*(table.as_csv() for table in self.tables), notes]).rstrip()
