"""What an estimator remembers of its input, so as to read new rows as it read the first."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from skcat._table import TableData
from skcat._table.labels import default_names, find_name, show
from skcat._table.reading.intake import is_table
from skcat._table.reading.new_rows import NewRows, match_columns, present_counts, read_new_rows
from skcat._table.reading.source import as_source, column_names, is_column_name
from skcat._typing import Array
from skcat._warn import warn


def forget_fit(estimator: Any) -> None:
    """Drop an earlier fit, so that a failed one leaves no stale results."""
    for name in list(vars(estimator)):
        if name.endswith("_") or name in ("_schema", "_predictors"):
            delattr(estimator, name)


@dataclass(frozen=True, eq=False)
class Schema:
    """`columns` are the variables of `data` and any `count_column`, in the input's order."""

    data: TableData
    columns: tuple[Hashable, ...]
    count_column: Hashable | None
    has_names: bool

    @classmethod
    def of(cls, data: TableData, X: Any, weights: Any) -> "Schema":
        columns = data.names
        count_column = weights if is_column_name(weights) else None
        if count_column is not None and not is_table(X):
            columns = column_names(as_source(X))
            count_column = columns[find_name(columns, weights)]
        is_named = columns != default_names(len(columns)) or "columns" in dir(X)
        is_text = all(isinstance(name, str) for name in columns)
        return cls(data, columns, count_column, is_named and is_text)

    def describe(self, estimator: Any) -> None:
        """Set scikit-learn's attributes for the input."""
        estimator.n_features_in_ = len(self.data.names)
        if self.has_names:
            estimator.feature_names_in_ = np.array(self.data.names, dtype=object)

    def counts_in(self, source: Any) -> Hashable | None:
        return present_counts(self.data, source, self.count_column)

    def encode(
        self, estimator: Any, X: Any, sample_weight: Any = None, tabulate: bool = False
    ) -> NewRows:
        if not is_table(X):
            X = as_source(X)
        if isinstance(X, np.ndarray) and self.counts_in(X) is None:
            validate_data(estimator, X, reset=False, skip_check_array=True)
        by_position = not is_table(X) and self._has_unknown_names(X)
        if by_position:
            name = type(estimator).__name__
            warn(f"X has feature names, but {name} was fitted without feature names", UserWarning)
        return read_new_rows(
            self.data,
            X,
            sample_weight,
            count_column=self.count_column,
            tabulate=tabulate,
            by_position=by_position,
        )

    def _has_unknown_names(self, source: Any) -> bool:
        """Whether a frame names columns that the fit knew only by position."""
        size = len(self.columns)
        if self.has_names or self.columns not in (default_names(size), tuple(range(size))):
            return False
        names = () if isinstance(source, np.ndarray) else column_names(source)
        is_text = all(isinstance(name, str) for name in names)
        fits = len(names) == size == len(self.data.names)
        return fits and is_text and set(map(str, self.columns)).isdisjoint(names)

    def places_in(self, source: Any) -> dict[Hashable, int]:
        """Where each of the fit's columns is in a source that `encode` accepts, in their order."""
        names = column_names(source)
        counts = self.counts_in(source)
        wanted = self.data.names if counts is None else self.columns
        if counts is not None and counts not in wanted:
            wanted = (*wanted, counts)
        by_position = isinstance(source, np.ndarray) or self._has_unknown_names(source)
        return dict(zip(wanted, match_columns(wanted, names, by_position), strict=True))

    def names_out(self, given: Any) -> Array:
        """The names of `columns`. Those `given` may lack the count column, as the features do."""
        own = self.columns if self.has_names else default_names(len(self.columns))
        if given is None or (self.has_names and tuple(given) in (own, self.data.names)):
            return np.array(own, dtype=object)
        if self.has_names:
            raise ValueError(
                f"input_features is not equal to feature_names_in_: {show(self.data.names)}."
            )
        names = list(given)
        if len(names) == len(self.data.names) < len(own):
            place = self.columns.index(self.count_column)
            names.insert(place, own[place])
        if len(names) != len(own):
            raise ValueError(
                "input_features should have length equal to the number of features, "
                f"{len(self.data.names)}, not {len(names)}."
            )
        return np.array(names, dtype=object)
