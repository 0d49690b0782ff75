"""A survey's records, as a table of weighted counts that carries its design."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from skcat._survey.design import Stratum, Survey
from skcat._survey.reading import DesignOptions, Sample
from skcat._table.checks.labels import warn_of_labels
from skcat._table.checks.layout import warn_of_repeated_subjects
from skcat._table.data import TableData
from skcat._table.declare import declare, declared_categories
from skcat._table.reading.columns import Column, read_column
from skcat._table.reading.records import as_source, column_names, select_values
from skcat._table.rows import MISSING, group_rows, merge_rows, recode
from skcat._typing import Array


def tabulate_survey(X: Any, categories: Any, **design: Any) -> TableData:
    """The rows in the domain, with weights that sum to their number."""
    source = as_source(X)
    options = DesignOptions(**design)
    sample = Sample(source, options)
    names = tuple(name for name in column_names(source) if name not in sample.names)
    if not names:
        raise ValueError("Every column of X describes the design, which leaves no variable.")
    rows = sample.rows
    values = select_values(source, list(names))
    variables = [_read_variable(values[name], name, rows) for name in names]
    columns = [variable.codes for variable in variables]
    shape = [len(variable.labels) for variable in variables]

    # The units are divided by the design's stratum, so that it can be reported on.
    stratum = None
    if (labelled := sample.stratum_labels()) is None:
        unit_codes, units = group_rows(columns, shape)
    else:
        name, labels = labelled
        column = _read_variable(labels, name, sample.strata[rows], keep_declared=False)
        unit_codes, units = group_rows([*columns, column.codes], [*shape, len(column.labels)])
        stratum = Stratum(name, column._replace(codes=unit_codes[:, -1]))
        unit_codes = unit_codes[:, :-1]

    scale = len(rows) / sample.weights[rows].sum()
    unit_counts = np.bincount(units, sample.weights[rows] * scale)
    variance = sample.variance(rows, units, scale)
    codes, counts = unit_codes, unit_counts
    if stratum is not None:
        codes, counts = merge_rows(list(unit_codes.T), shape, unit_counts)
    data = TableData(
        names=names,
        labels=tuple(variable.labels for variable in variables),
        codes=codes,
        counts=counts,
        zeros=codes[:0],
        ordered=tuple(variable.ordered for variable in variables),
        design=Survey(unit_codes, unit_counts, variance, stratum, sample.names),
    )
    data = declare(data, categories, None)
    if options.cluster is None and options.replicates is None:
        warn_of_repeated_subjects(data)
    warn_of_labels(data, declared_categories(data.names, categories))
    return data


def _read_variable(values: Any, name: Hashable, rows: Array, keep_declared: bool = True) -> Column:
    """A label that occurs only outside `rows` is no category, even if it is declared."""
    column = read_column(values, name)
    codes = column.codes[rows]
    is_kept = _occurs(codes, len(column.labels))
    if keep_declared:
        is_kept |= ~_occurs(column.codes, len(column.labels))
    labels = tuple(label for label, keep in zip(column.labels, is_kept, strict=True) if keep)
    codes = recode(codes, np.where(is_kept, np.cumsum(is_kept) - 1, MISSING))
    return column._replace(codes=codes, labels=labels)


def _occurs(codes: Array, n_labels: int) -> Array:
    # A gap's code of −1 marks the extra place at the end.
    is_seen = np.zeros(n_labels + 1, dtype=bool)
    is_seen[codes] = True
    return is_seen[:-1]
