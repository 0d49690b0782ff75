"""The table of parameters, which every kind of results has."""

import pandas as pd

from skcat._inference.reference import Reference
from skcat._results.summary.draft import Draft
from skcat._results.summary.figures import decimal, probability, rounded


def write_parameters(draft: Draft, title: str, frame: pd.DataFrame, reference: Reference) -> None:
    """`frame` has the columns of ``summary_frame``, or some of them."""
    letter, alpha = reference.letter, draft.alpha
    columns = {
        "estimate": ("estimate", decimal),
        "se": ("std err", decimal),
        "statistic": (letter, lambda value: rounded(value, 3)),
        "pvalue": (f"P>|{letter}|", probability),
        "lower": (f"[{alpha / 2:g}", decimal),
        "upper": (f"{1 - alpha / 2:.10g}]", decimal),
    }
    headers, formats = zip(*(columns[name] for name in frame.columns), strict=True)
    is_idle = frame["estimate"].isna()
    if "se" in frame:
        is_idle |= (frame["estimate"] == 0) & (frame["se"] == 0)
    frame, folded = draft.fold(frame, is_idle, "are NaN or fixed at 0")
    shown = draft.cut(frame, "parameters", "All are in results.params and summary_frame().")
    rows = [
        [str(name), *(write(value) for write, value in zip(formats, values, strict=True))]
        for name, *values in shown.itertuples()
    ]
    draft.add_table(title, ["", *headers], [*rows, [folded]] if folded else rows)
