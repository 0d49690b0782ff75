"""The counts and residuals of one margin, as arrays with an axis for each variable."""

import math
from typing import Any, NamedTuple

import numpy as np

from skcat._cells.counts import cell_keys, count_cells
from skcat._limits import DRAWN_CELLS
from skcat._results.fit_statistics import fit_of
from skcat._results.measuring import Measurement
from skcat._table import TableData
from skcat._typing import Array, Axes
from skcat.measures._binding import as_measure
from skcat.measures._margins import MeasureSpec, find_axes

# A mosaic has four sides to label.
MOST_VARIABLES = 4


class MarginCells(NamedTuple):
    """With gaps in the data, `observed` is the saturated fit."""

    names: list[str]
    labels: list[tuple]
    observed: Array
    residuals: Array
    impossible: Array


def margin_cells(results: Any, margin: Any) -> MarginCells:
    """The margin is summed over every other variable, strata included."""
    fit = fit_of(results, "results")
    data = fit.data
    axes = _default_margin(data) if margin is None else find_axes(data, margin, "margin")
    if not axes:
        raise ValueError("margin must name at least one variable.")
    shape = [data.shape[axis] for axis in axes]
    size = math.prod(shape)
    DRAWN_CELLS.check(
        size, "This plot", "Choose fewer variables with margin=, or merge categories."
    )
    frame = Measurement(fit, MeasureSpec(as_measure("frequencies"), (axes,), pooled=True)).frame()
    n_zeros = np.bincount(cell_keys(data.zeros, data.shape, axes), minlength=size)
    impossible = np.array([n == data.n_cells // size for n in n_zeros.tolist()])
    return MarginCells(
        [str(data.names[axis]) for axis in axes],
        [data.labels[axis] for axis in axes],
        frame["observed"].to_numpy().reshape(shape),
        np.where(impossible, np.nan, frame["resid_adjusted"]).reshape(shape),
        impossible.reshape(shape),
    )


def _default_margin(data: TableData) -> Axes:
    axes = tuple(range(len(data.names)))
    is_small = len(axes) <= MOST_VARIABLES and DRAWN_CELLS.allows(count_cells(data.shape, axes))
    return axes if is_small else axes[:2]
