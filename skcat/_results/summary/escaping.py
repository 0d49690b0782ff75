"""Keep a label plain text, whatever it holds and whatever it is written into."""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence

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
