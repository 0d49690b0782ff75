"""A survey's records, as a table of weighted counts that carries its design."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from skcat._survey.design import Survey
from skcat._survey.reading import DesignOptions, Sample, read_variable
from skcat._survey.variances import sum_by
from skcat._table.checks.labels import warn_of_labels
from skcat._table.checks.layout import warn_of_repeated_subjects
from skcat._table.data import TableData
from skcat._table.declare import declare, declared_categories
from skcat._table.labels import show
from skcat._table.reading.columns import Column
from skcat._table.reading.source import as_source, categorical_columns, column_names, select_values
from skcat._table.rows import group_rows
from skcat._warn import warn
from skcat.exceptions import DataWarning


def tabulate_survey(X: Any, categories: Any, **design: Any) -> tuple[TableData, pd.Series]:
    """The rows in the domain, with weights that sum to their number; and every row's weight."""
    source = as_source(X)
    options = DesignOptions(**design)
    sample = Sample(source, options)
    names = tuple(name for name in column_names(source) if name not in sample.names)
    if not names:
        raise ValueError("Every column of X describes the design, which leaves no variable.")
    rows = sample.rows
    values = select_values(source, list(names))
    read = {name: read_variable(values[name], name, rows) for name in names}
    declared = declared_categories(names, categories)
    categories = {names[axis]: labels for axis, labels in declared.items()} or None
    names = _without_blank(read, list(categories or ()))
    variables = [read[name] for name in names]
    columns = [variable.codes for variable in variables]
    shape = [len(variable.labels) for variable in variables]
    codes, units = group_rows(columns, shape)
    scale = len(rows) / sample.weights[rows].sum()
    counts = np.bincount(units, sample.weights[rows] * scale)
    variance = sample.variance(rows, units, scale)
    sizes = sum_by(sample.strata[rows], units, np.ones(len(rows)), int(sample.strata.max()) + 1)
    stratum = sample.stratum_labels()
    survey = Survey(codes, variance, sizes, 1 / scale, stratum, sample.names)
    data = TableData(
        names=names,
        labels=tuple(variable.labels for variable in variables),
        codes=codes,
        counts=counts,
        zeros=codes[:0],
        ordered=tuple(variable.ordered for variable in variables),
        categorical=categorical_columns(source),
        design=survey,
    )
    data = declare(data, categories, None)
    if not options.has_clusters:
        warn_of_repeated_subjects(data)
    warn_of_labels(data, declared_categories(data.names, categories))
    index = source.index if isinstance(source, pd.DataFrame) else None
    return data, pd.Series(sample.weights, index, name="weight")


def _without_blank(variables: dict[Hashable, Column], declared: list[Hashable]) -> tuple:
    """The names of the variables that have a category. A domain often skips some questions."""
    blank = [name for name, own in variables.items() if not own.labels and name not in declared]
    # A table with nothing else is refused later.
    if not 0 < len(blank) < len(variables):
        return tuple(variables)
    warn(f"Columns that have only missing values were left out: {show(blank)}.", DataWarning)
    return tuple(name for name in variables if name not in blank)
