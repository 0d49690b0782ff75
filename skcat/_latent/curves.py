"""The classes' shares along a covariate, for `plot_margins`.

They are predictive margins (Graubard and Korn 1999): every individual is given the values shown,
and their probabilities are averaged. Errors are by the delta method, with the covariates fixed.
"""

from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skcat._latent.covariates import CovariatePatterns
from skcat._results.plot_data import Dimension, PlotData
from skcat._typing import Array

_POINTS_ON_CURVE = 40
_QUARTILES = [0.25, 0.5, 0.75]


class ClassCurves:
    """`weights` has each pattern's total. `logits` has a row for each class after the first."""

    def __init__(
        self, patterns: CovariatePatterns, weights: Array, logits: Array, covariance: Array
    ) -> None:
        self._patterns = patterns
        self._shares = weights / weights.sum()
        self._logits = np.vstack([np.zeros(logits.shape[1]), logits])
        self._covariance = covariance

    def plot_data(self, quantity: str, x: list[str], by: list[str], quantile: float) -> PlotData:
        """The variables in `x` and `by` are shown, and so are the strata."""
        patterns = self._patterns
        axes = patterns.axes
        if unknown := [name for name in x + by if name not in (*axes, "class")]:
            raise ValueError(
                f"The classes' shares can be drawn by {', '.join(map(repr, axes))} or 'class', not "
                f"by {unknown[0]!r}. To draw the items, give measure and margins."
            )
        grouped = [axes[name] for name in by if name in axes]
        along = [axes[name] for name in x if name in axes]
        if not x:
            along = [axis for axis in patterns.continuous if axis not in grouped][:1]
        shown = list(dict.fromkeys([*along, *grouped, *patterns.strata]))
        strata = np.unique(patterns.examples[:, list(patterns.strata)], axis=0).tolist()
        covariates = [axis for axis in shown if axis not in patterns.strata]
        points = [
            dict(zip([*covariates, *patterns.strata], [*codes, *stratum], strict=True))
            for codes in product(*(self._codes(axis, axis in along) for axis in covariates))
            for stratum in strata
        ]
        estimates, errors = np.hstack([self._at(point) for point in points])
        reach = quantile * errors
        columns = {"estimate": estimates, "lower": estimates - reach, "upper": estimates + reach}
        classes = range(len(self._logits))
        dimensions = [
            self._dimension(axis, [point[axis] for point in points for _ in classes])
            for axis in shown
        ]
        dimensions.append(Dimension.of("class", [*classes] * len(points)))
        return PlotData(quantity, pd.DataFrame(columns).clip(0, 1), dimensions, [[0]], bands=True)

    def _codes(self, axis: int, is_along: bool) -> list[int]:
        """The values to show: of a continuous covariate, a curve's points or the quartiles."""
        codes = self._patterns.examples[:, axis]
        if axis not in self._patterns.continuous:
            return np.unique(codes).tolist()
        values = self._patterns.numbers(axis)
        if is_along:
            targets = np.linspace(values.min(), values.max(), _POINTS_ON_CURVE)
        else:
            targets = np.quantile(values, _QUARTILES, weights=self._shares, method="inverted_cdf")
        return np.unique([codes[np.abs(values - each).argmin()] for each in targets]).tolist()

    def _at(self, point: dict[int, int]) -> Array:
        """Two rows: each class's share at these codes, and its standard error."""
        matrix = self._patterns.design_with(point)
        probabilities = special.softmax(matrix @ self._logits.T, axis=1)
        weighted = probabilities * self._shares[:, None]
        # The derivative of class k's probability in class j's logit is p_k (δ_kj − p_j).
        slopes = weighted[:, :, None] * (np.eye(len(self._logits)) - probabilities[:, None])
        jacobian = np.tensordot(slopes[:, :, 1:], matrix, axes=(0, 0)).reshape(slopes.shape[1], -1)
        variances = ((jacobian @ self._covariance) * jacobian).sum(axis=1)
        return np.array([weighted.sum(axis=0), np.sqrt(np.maximum(variances, 0.0))])

    def _dimension(self, axis: int, codes: list[int]) -> Dimension:
        source = self._patterns.source
        labels = source.labels[axis]
        entries = [labels[code] for code in codes]
        dimension = Dimension.of(source.names[axis], entries, labels, is_scale=True)
        if axis in self._patterns.continuous:
            return dimension._replace(labels=[_short(label) for label in dimension.labels])
        return dimension._replace(ordered=source.ordered[axis] and len(dimension.labels) > 2)


def _short(label: Any) -> str:
    """A number to five digits, or a date without the time of midnight."""
    return f"{label:.5g}" if isinstance(label, Real) else str(label).removesuffix(" 00:00:00")
