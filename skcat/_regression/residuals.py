"""Fitted values and residuals, for the rows of X that a regression used."""

import numpy as np
import pandas as pd

from skcat._numerics.linear_algebra import divide
from skcat._regression.fit import RegressionFit
from skcat._typing import Array


class RowResiduals:
    """Arrays have the shape (rows, categories), with a row's events and non-events reunited."""

    def __init__(self, fit: RegressionFit) -> None:
        rows = fit.rows
        positions, first, owners = np.unique(rows.positions, return_index=True, return_inverse=True)
        counts = np.zeros((len(positions), len(fit.model.categories)))
        counts[owners, rows.response.codes] = rows.counts
        self._index = rows.index[positions]
        self._categories = pd.Index(fit.model.categories, name=rows.response_name)
        self._trials = counts.sum(axis=1, keepdims=True)
        self._probabilities = fit.probabilities.T[np.argsort(fit.panel.order)[first]]
        self._residuals = counts / self._trials - self._probabilities

    def _labelled(self, values: Array) -> pd.Series | pd.DataFrame:
        if len(self._categories) == 2:
            return pd.Series(values[:, 1], self._index)
        return pd.DataFrame(values, self._index, self._categories)

    def fitted(self) -> pd.Series | pd.DataFrame:
        return self._labelled(self._probabilities)

    def response(self) -> pd.Series | pd.DataFrame:
        return self._labelled(self._residuals)

    def pearson(self) -> pd.Series | pd.DataFrame:
        variances = self._probabilities * (1 - self._probabilities) / self._trials
        errors = np.sqrt(np.where(variances < 0, np.nan, variances))
        return self._labelled(divide(self._residuals, errors))
