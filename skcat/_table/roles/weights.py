"""Weights that are frequencies, of rows or of the subjects of long data."""

from typing import Any

import numpy as np
import pandas as pd

from skcat._table.reading.columns import (
    check_any_count,
    check_counts,
    check_one_per_row,
    read_numbers,
)
from skcat._table.roles.subjects import Subjects, constant_within
from skcat._table.rows import MISSING
from skcat._typing import Array


def subject_weights(weights: Any, subjects: Subjects, rows: Any) -> Array:
    """Each subject's frequency, which may be given on only some of its `rows`."""
    check_one_per_row(weights, len(subjects.codes), "weights")

    def place(code: int) -> str:
        return f"the subject {subjects.describe(int(np.argmax(subjects.codes == code)))}"

    codes, found = pd.factorize(read_numbers(weights, lambda row: f"row {row}"))
    remedy = (
        "A weight is the number of subjects who gave these answers. If it counts the answers of "
        "one subject, repeat each row that often: X.loc[X.index.repeat(weights)]. For counts of "
        "events, MarginalRegression has trials=."
    )
    own = constant_within(subjects, codes, found.tolist(), rows, "The weight", remedy)
    frequencies = np.append(found, np.nan)[own]
    check_counts(frequencies, place)
    check_any_count(frequencies)
    return frequencies


def read_weights(weights: Any, subjects: Subjects, rows: Array) -> Array:
    """The frequency of each of `rows`."""
    if weights is None:
        return np.ones(len(rows))
    if not hasattr(weights, "__len__"):
        weights = np.asarray(weights)
    check_one_per_row(weights, len(subjects.codes), "sample_weight")
    codes = np.full(len(subjects.codes), MISSING)
    codes[rows], present = pd.factorize(subjects.codes[rows])
    frequencies = subject_weights(weights, Subjects(codes, len(present), subjects.columns), rows)
    return frequencies[codes[rows]]
