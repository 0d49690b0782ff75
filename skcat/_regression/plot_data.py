"""What `plot_margins` draws of a regression: adjusted predictions, and the shares observed."""

from typing import Any

import numpy as np
import pandas as pd

from skcat._cells.counts import cell_keys
from skcat._inference.reference import Reference
from skcat._regression.effects import Grid, ResponseSummary, predicted_frame
from skcat._regression.fit import RegressionFit
from skcat._results.plot_data import Dimension, PlotData
from skcat._table.dates import DAYS_SINCE_EPOCH
from skcat._table.labels import positions, show, whole_numbers
from skcat._table.reading.columns import Column, read_column
from skcat._typing import Array

# A plot has every value of a slope that has few. Otherwise its axis has a grid, and its series
# are the quartiles.
_FEW_ON_AXIS = 12
_FEW_SERIES = 5
_GRID_POINTS = 30
_QUANTITIES = {
    "probabilities": "probability",
    "cumulative": "cumulative probability",
    "mean": "mean",
}


def plot_data(
    fit: RegressionFit,
    reference: Reference,
    measure: Any,
    x: list[str],
    by: list[str],
    alpha: float,
) -> PlotData:
    """Predictions at each combination of the covariates in `x` and `by`, averaged over the rest."""
    response = fit.rows.response_name
    covariates = [name for name in fit.rows.covariates if name != fit.rows.offset]
    if unknown := set(x + by) - {*covariates, response, "level"}:
        raise ValueError(
            f"x, by and panels must be among {show([*covariates, response])}, not {show(unknown)}."
        )
    others = [name for name in covariates if name not in by]
    x = x or [name for name in others if name == fit.roles.time] or others[:1]
    chosen = {name: _values_of(fit, name, name in x) for name in x + by if name in covariates}
    grid = {name: values for name, (values, _) in chosen.items()}
    frame = predicted_frame(fit, reference, grid, alpha, measure).drop(columns="se")
    summary = ResponseSummary.of(fit, measure)
    on_axis = [name for name in x if name in grid]
    slopes = [name for name in on_axis if not fit.model.design.levels_of(name)]
    is_discrete = all(name == fit.roles.time or len(grid[name]) <= 2 for name in slopes)
    if is_discrete and all(is_complete for _, is_complete in chosen.values()):
        frame["observed"] = (_observed_shares(fit, grid) @ summary.matrix.T).ravel()
    labels = summary.labels
    quantity = f"{_QUANTITIES[measure]} of {response}"
    if measure == "probabilities" and len(labels) == 2 and set(x + by) <= set(covariates):
        frame = frame.iloc[1::2]
        if fit.roles.trials is None:
            quantity += f" = {labels[1]}"
    dimensions = []
    for level, (name, values) in enumerate(grid.items()):
        # Two groups are not joined by a line, even if they are coded by numbers.
        is_ordered = name == fit.roles.time or (_has_order(fit, name) and len(values) > 2)
        dimension = Dimension.of(name, frame.index.get_level_values(level), values, is_scale=True)
        dimensions.append(_in_own_unit(fit, dimension._replace(ordered=is_ordered)))
    levels = Dimension.of(response, frame.index.get_level_values(-1), labels, aliases=("level",))
    if measure == "cumulative":
        levels = levels._replace(labels=[f"up to {label}" for label in levels.labels])
    dimensions.append(levels._replace(ordered=fit.model.measure.ordinal))
    return PlotData(quantity, frame, dimensions, [[0]], bands=True)


def _has_order(fit: RegressionFit, name: str) -> bool:
    """Whether a covariate is a slope or has ordered labels. Numbers in ``C(x)`` may be codes."""
    covariate = fit.rows.covariates[name]
    if isinstance(covariate, Column):
        return covariate.ordered
    return fit.model.design.levels_of(name) is None


def _in_own_unit(fit: RegressionFit, dimension: Dimension) -> Dimension:
    """Dates and durations are fitted as numbers. Show dates as dates, and name any other unit."""
    name = dimension.title
    if (unit := fit.rows.reader.units.get(name)) is None:
        return dimension
    if unit.name != DAYS_SINCE_EPOCH:
        return dimension._replace(title=f"{name}, in {unit.name}", aliases=(name,))
    dates = pd.to_datetime(dimension.labels, unit="D").round("min")
    labels = list((dates.normalize() if dates.normalize().is_unique else dates).astype(str))
    # A grid is evenly spaced, and an axis drawn to scale would have numbers for ticks.
    values = dimension.values if len(labels) <= _FEW_ON_AXIS else None
    return dimension._replace(labels=labels, values=values)


def _values_of(fit: RegressionFit, name: str, is_on_axis: bool) -> tuple[list, bool]:
    """The values of a covariate that the plot shows, and whether they are all that it has."""
    if (levels := fit.model.design.levels_of(name)) is not None:
        return list(levels), True
    numbers = np.asarray(fit.rows.covariates[name])
    values = np.unique(numbers)
    if len(values) <= (_FEW_ON_AXIS if is_on_axis else _FEW_SERIES):
        return whole_numbers(values.tolist()), True
    if is_on_axis:
        return np.linspace(values[0], values[-1], _GRID_POINTS).tolist(), False
    quartiles = np.quantile(numbers, [0.25, 0.5, 0.75])
    return whole_numbers(list(dict.fromkeys(float(f"{value:.4g}") for value in quartiles))), False


def _observed_shares(fit: RegressionFit, grid: Grid) -> Array:
    """The response's distribution among the rows at each point of the grid, or NaN."""
    rows = fit.rows
    codes = []
    for name, values in grid.items():
        covariate = rows.covariates[name]
        column = covariate if isinstance(covariate, Column) else read_column(covariate, name)
        codes.append(np.asarray(positions(column.labels, values))[column.codes])
    shape = [*map(len, grid.values()), len(fit.model.categories)]
    cells = cell_keys(np.column_stack([*codes, rows.response.codes]), shape, range(len(shape)))
    counts = np.bincount(cells, rows.weights, np.prod(shape)).reshape(-1, shape[-1])
    with np.errstate(invalid="ignore"):
        return counts / counts.sum(axis=1, keepdims=True)
