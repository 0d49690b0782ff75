"""What an estimator remembers of its input, so as to read new rows as it read the first."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from skcat._table import TableData
from skcat._table.intake import is_table, present_counts, read_new_rows
from skcat._table.labels import default_names, find_name, show
from skcat._table.new_rows import NewRows
from skcat._table.records import as_source, column_names, is_column_name
from skcat._typing import Array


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
        columns, count_column = data.names, weights if is_column_name(weights) else None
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
        return read_new_rows(
            self.data, X, sample_weight, count_column=self.count_column, tabulate=tabulate
        )

    def names_out(self, given: Any) -> Array:
        own = self.columns if self.has_names else default_names(len(self.columns))
        if given is None:
            return np.array(own, dtype=object)
        if self.has_names and tuple(given) != own:
            raise ValueError(f"input_features is not equal to feature_names_in_: {show(own)}.")
        if len(given) != len(own):
            raise ValueError(
                f"input_features should have length equal to the number of features, {len(own)}, "
                f"not {len(given)}."
            )
        return np.array(given, dtype=object)
