"""Numbers and labels as text.

Numbers for tables have no commas, so that CSV keeps them numbers. A label stays plain text,
whatever it holds and whatever format it is written into.
"""

import csv
import html
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

from skcat._limits import format_size

# The characters in a line of the summary.
WIDTH = 96
TEST_NAMES = {
    "likelihood_ratio": "Likelihood ratio G²",
    "pearson": "Pearson X²",
    "wald": "Wald",
    "neyman": "Neyman",
    "discrimination": "Discrimination information",
    "symmetric": "Symmetric divergence",
}
_LATEX = {
    **{mark: "\\" + mark for mark in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "²": r"\textsuperscript{2}",
    "…": r"\dots{}",
    "−": r"\ensuremath{-}",
    "±": r"\ensuremath{\pm}",
    "×": r"\ensuremath{\times}",
    "≤": r"\ensuremath{\leq}",
    "≥": r"\ensuremath{\geq}",
    "≠": r"\ensuremath{\neq}",
    "∞": r"\ensuremath{\infty}",
    # Unicode spells lambda without its b.
    **{
        letter: rf"\ensuremath{{\{name.capitalize() if letter.isupper() else name}}}"
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
        for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
    },
}


def decimal(value: float, places: int = 4) -> str:
    """Fixed decimals, unless they would hide a small value or make a large one too long."""
    if math.isnan(value):
        return "NaN"
    if abs(value) >= 1e11 or 1e-12 < abs(value) < 10.0 ** (1 - places):
        return f"{value:.3e}"
    return rounded(value, places)


def rounded(value: float, places: int) -> str:
    """Fixed decimals, for test statistics, whose tiny values may print as zero."""
    return f"{value:z.{places}f}" if abs(value) < 1e11 else decimal(value)


def probability(value: float) -> str:
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.2e}" if value < 1e-3 else rounded(value, 4)


def whole(value: int) -> str:
    return format_size(value).replace(",", "")


def counted(number: float, noun: str) -> str:
    size = format_size(number) if isinstance(number, int) else f"{number:,.12g}"
    return f"{size} {noun}{'' if number == 1 else 's'}"


def convergence_mark(converged: bool) -> str:
    return "" if converged else " (NOT CONVERGED)"


def printable(text: str) -> str:
    """Spell out line breaks and other control characters."""
    return "".join(
        repr(mark)[1:-1] if unicodedata.category(mark) in ("Cc", "Cs", "Zl", "Zp") else mark
        for mark in text
    )


def to_html(text: str) -> str:
    """Notebooks would typeset what lies between two dollar signs in one run of text."""
    return html.escape(text).replace("$", "<span>$</span>")


def to_latex(text: str) -> str:
    """Accented letters and other scripts are left to LaTeX's own reading of UTF-8."""
    escaped = "".join(_LATEX.get(mark, mark) for mark in text)
    # Break up dashes, and hide a leading [ or * from the \\ that ends the row before.
    return re.sub(r"(?<=-)(?=-)|^(?=\s*[\[*])", "{}", escaped)


def to_spreadsheet(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from taking a label for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def csv_lines(rows: Iterable[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue().removesuffix("\n")
