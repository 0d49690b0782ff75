"""What can be said of probabilities with no assumption about the gaps."""

from typing import Any

import numpy as np
import pandas as pd

from skcat._cells.completions import codes_of_cells, count_completions, list_completions
from skcat._cells.counts import count_cells
from skcat._limits import MATRIX_ENTRIES
from skcat._progress import with_progress
from skcat._table import TableData, as_table
from skcat._table.rows import sum_matching
from skcat._typing import Array, Axes
from skcat.measures._binding import as_measure
from skcat.measures._margins import bind_margins, find_margins, margin_name


@with_progress("finding bounds")
def bounds(
    X: Any, margins: Any = None, *, sample_weight: Any = None, categories: Any = None
) -> pd.DataFrame:
    """The least and the most that each proportion can be, whatever the gaps hide (Manski 1989).

    The lower bound is the share who are certainly in a cell, and the upper the share who may be.
    Rows that observe nothing count, and structural zeros are respected. The bounds are those of
    this sample, with no allowance for sampling error.

    Parameters
    ----------
    X : data frame, array or Table
        Records with gaps, or a table with supplemented margins.
    margins : list or "pairs", optional
        Variables, tuples of them, or every pair. By default each variable.
    sample_weight, categories
        As for the estimators.

    Returns
    -------
    DataFrame
        ``lower`` and ``upper``, indexed by ``margin`` and ``level`` like `Results.measure`.

    Examples
    --------
    >>> from skcat.datasets import load_six_cities
    >>> from skcat.stats import bounds
    >>> bounds(load_six_cities()).round(4).iloc[3].tolist()
    [0.3998, 0.8453]
    """
    data = as_table(X, sample_weight, categories=categories)
    measure = as_measure("probabilities")
    found = find_margins(data, margins, measure, ())
    bound = bind_margins(data, found, measure, "identity", False, None)
    rows = [
        (margin_name(data, axes), label)
        for axes, each in zip(found, bound, strict=True)
        for label in each.labels
    ]
    limits = np.hstack([_limits(data, axes) for axes in found]) / data.total
    index = pd.MultiIndex.from_tuples(rows, names=["margin", "level"])
    return pd.DataFrame(limits.T, index, ["lower", "upper"])


def _limits(data: TableData, axes: Axes) -> Array:
    """Two rows: the counts that are certainly in each cell of a margin, and that may be."""
    sizes = [data.shape[axis] for axis in axes]
    shown = data.codes[:, list(axes)]
    size = int(count_completions(shown, sizes).sum())
    MATRIX_ENTRIES.check(
        size * (len(data.names) if len(data.zeros) else 1),
        "Bounding this margin",
        "Use smaller margins.",
    )
    rows, cells = list_completions(shown, sizes)
    if len(data.zeros):
        codes = data.codes[rows]
        codes[:, list(axes)] = codes_of_cells(cells, sizes)
        n_zeros = sum_matching(codes, data.zeros, np.ones(len(data.zeros)), data.shape)
        is_possible = n_zeros < count_completions(codes, data.shape)
        rows = rows[is_possible]
        cells = cells[is_possible]
    counts = data.counts[rows]
    is_certain = np.bincount(rows)[rows] == 1
    size = count_cells(data.shape, axes)
    return np.array([np.bincount(cells, each, size) for each in (counts * is_certain, counts)])
