"""The summary's notes on counts too small for the large-sample theory."""

import warnings

import numpy as np
import pytest

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SupplementedMarginsModel,
    Table,
)
from skcat.datasets import load_vision
from skcat.exceptions import BoundaryWarning

SPARSE = Table([[5, 1, 2], [0, 3, 1], [1, 0, 7]])


def summary_of(model, table):
    return " ".join(str(model.fit(table).summary()).split())


@pytest.mark.parametrize(
    ("model", "table", "doubted"),
    [
        (MarginalModel(measure="kappa", formula="1"), Table([[24, 1], [2, 23]]), True),
        (MarginalModel(measure="kappa", formula="1"), load_vision(), False),
        (MarginalHomogeneity(), SPARSE, True),
        (LoglinearModel(), SPARSE, False),
    ],
)
def test_intervals_on_small_counts_are_doubted(model, table, doubted):
    assert ("intervals can be too short" in summary_of(model, table)) == doubted


def test_partial_rows_do_not_fill_the_cells():
    table = Table([[3, 2], [2, 3]], ["a", "b"]).supplement("a", [50, 50])
    assert "Cochran" in summary_of(SupplementedMarginsModel(LoglinearModel()), table)


def test_a_slope_that_empty_cells_pin_draws_a_warning():
    """With no other answers than these, a straight line of logits can hardly tilt."""
    counts = np.zeros((2, 2, 2, 2))
    for answers, n in {"0001": 1, "0011": 1, "0110": 1, "1011": 1, "1101": 2, "1111": 14}.items():
        counts[tuple(map(int, answers))] = n
    trend = MarginalModel(measure="logits", formula="linear(margin)")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        trend.fit(Table(counts + 1))
    with pytest.warns(BoundaryWarning, match=r"too small: linear\(margin\)"):
        trend.fit(Table(counts))
