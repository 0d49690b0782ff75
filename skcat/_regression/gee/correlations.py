"""Working correlations of binary answers, by least squares on the products of residuals.

These are Liang and Zeger's (1986) moment estimators. The products are divided by the residuals'
mean square, and no degrees of freedom are taken off.
"""

from functools import partial

import numpy as np
from scipy import optimize, sparse

from skcat._regression.gee.working import LEAST_VARIANCE, WorkingAssociation, whiten_by_matrices
from skcat._regression.panel import Batch, Pairs, Panel
from skcat._regression.panel_model import AssociationEstimate
from skcat._typing import Array, Sparse

_HIGHEST = 1 - LEAST_VARIANCE
# A negative correlation may cut the variance of a subject's total to this share and no further,
# or the largest subject would outweigh all the others.
_LEAST_TOTAL_VARIANCE = 0.1
# Answers further apart say next to nothing about an autocorrelation, and their pairs are many.
_REACH = 20
# The search is over the correlation at a typical lag. At 0 only the shortest lag has a slope.
_GRID_POINTS = 12
_NEARLY_ZERO = 1e-6


class _Correlations(WorkingAssociation):
    def _scaled(self, residuals: Array) -> Array:
        squares = self.panel.row_weights @ residuals[0] ** 2
        return residuals[0] * np.sqrt(self.panel.total / squares)

    def _errors(self, scaled: Array, products: Array, expected: Array, slopes: Array) -> Array:
        """Standard errors of the roots of Σ (products − expected), each (equations, subjects).

        The mean square is estimated too. Dividing by it all but cancels the effect of estimating
        the regression, which is left out.
        """
        panel = self.panel
        excess = panel.totals(scaled**2 - 1) / panel.total
        influences = products - expected - np.outer(products @ panel.weights, excess)
        return np.sqrt(panel.root.variances(influences.T)) / np.where(slopes > 0, slopes, np.nan)


class ExchangeableCorrelation(_Correlations):
    """One correlation for all pairs. The inverse has a closed form."""

    def update(self, residuals: Array) -> None:
        self._estimate = self.panel.mean_product(self._scaled(residuals))
        lowest = (_LEAST_TOTAL_VARIANCE - 1) / (self.panel.largest - 1)
        self._used = np.clip(self._estimate, lowest, _HIGHEST)
        self.is_clipped = bool(self._used != self._estimate)

    def whiten(self, batch: Batch, probabilities: Array, vectors: Array) -> Array:
        within = 1 - self._used
        sizes = self.panel.sizes[batch.subjects]
        between = 1 + (sizes - 1) * self._used
        counts = batch.take(self.panel.counts)
        means = np.einsum("pktm,tm->pkm", vectors, counts)[:, :, None] / sizes
        return (vectors - (1 - np.sqrt(within / between)) * means) * np.sqrt(counts / within)

    def association(self, residuals: Array) -> AssociationEstimate:
        scaled = self._scaled(residuals)
        n_pairs = self.panel.n_pairs[None]
        products = self.panel.pair_totals(scaled)[None]
        errors = self._errors(
            scaled, products, self._estimate * n_pairs, n_pairs @ self.panel.weights
        )
        return AssociationEstimate("correlation", np.array([self._estimate]), errors, _per_unit)


class _CorrelationsByKind(_Correlations):
    """Correlations that depend on the kind of a pair, such as its lag. `kinds` are codes from 0."""

    def __init__(self, panel: Panel, pairs: Pairs, kinds: Array) -> None:
        super().__init__(panel)
        self._pairs = pairs
        self._kinds = kinds
        self._weights = panel.row_weights[pairs.first]
        self._counts = np.bincount(kinds, self._weights)

    def _products(self, scaled: Array) -> Array:
        return scaled[self._pairs.first] * scaled[self._pairs.second]

    def _mean_products(self, residuals: Array) -> Array:
        products = self._weights * self._products(self._scaled(residuals))
        return np.bincount(self._kinds, products) / self._counts

    def _least_squares_errors(self, residuals: Array, fitted: Array, jacobian: Sparse) -> Array:
        """Those of parameters that give each kind a `fitted` correlation, with this Jacobian.

        Each kind depends on only one parameter.
        """
        scaled = self._scaled(residuals)
        places = self._kinds, self.panel.subjects[self._pairs.first]
        shape = len(fitted), len(self.panel.weights)
        products, expected = (
            (jacobian.T @ sparse.coo_array((values, places), shape=shape)).toarray()
            for values in (self._products(scaled), fitted[self._kinds])
        )
        return self._errors(scaled, products, expected, self._counts @ jacobian**2)


class UnstructuredCorrelation(_CorrelationsByKind):
    """A correlation for each pair of occasions."""

    def __init__(self, panel: Panel) -> None:
        pairs = panel.pairs(panel.largest)
        self._occasions, kinds = panel.pairs_of_occasions(pairs)
        super().__init__(panel, pairs, kinds)

    def update(self, residuals: Array) -> None:
        self._estimates = self._mean_products(residuals)
        self._matrix = np.eye(self.panel.n_occasions)
        earlier, later = self._occasions.T
        self._matrix[later, earlier] = self.strength * self._estimates

    def entries(self, size: int) -> int:
        return size**2

    def whiten(self, batch: Batch, probabilities: Array, vectors: Array) -> Array:
        occasions = batch.take(self.panel.occasions).T
        return whiten_by_matrices(self._matrix[occasions[:, :, None], occasions[:, None]], vectors)

    def association(self, residuals: Array) -> AssociationEstimate:
        identity = sparse.eye_array(len(self._estimates), format="csr")
        errors = self._least_squares_errors(residuals, self._estimates, identity)
        return AssociationEstimate(
            "correlation", self._estimates, errors, _per_unit, occasions=self._occasions
        )


class AutoregressiveCorrelation(_CorrelationsByKind):
    """A correlation to the power of the time between answers.

    It is estimated for the shortest lag. It can be negative only if times are whole steps apart.
    """

    def __init__(self, panel: Panel) -> None:
        pairs = panel.pairs(_REACH)
        self._unit, typical = panel.lag_scale()
        lags = np.round(panel.lags(pairs) / self._unit, 9)
        self._lags, kinds = np.unique(lags, return_inverse=True)
        super().__init__(panel, pairs, kinds)
        self._grid = np.linspace(_NEARLY_ZERO, _HIGHEST, _GRID_POINTS) ** (1 / typical)
        if self._unit == 1 and not (self._lags % 1).any():
            self._grid = np.concatenate([-self._grid[::-1], self._grid])

    def _slopes(self, correlation: float) -> Array:
        return self._lags * correlation ** (self._lags - 1)

    def update(self, residuals: Array) -> None:
        means = self._mean_products(residuals)

        def gradient(correlation: float) -> float:
            misses = means - correlation**self._lags
            return float((self._counts * self._slopes(correlation)) @ misses)

        # Least squares can have several minima, so a coarse search comes first.
        losses = [self._counts @ (means - point**self._lags) ** 2 for point in self._grid]
        best = int(np.argmin(losses))
        low = self._grid[max(best - 1, 0)]
        high = self._grid[min(best + 1, len(losses) - 1)]
        if gradient(low) > 0 > gradient(high):
            self._used = optimize.brentq(gradient, low, high, xtol=1e-15)
        else:
            self._used = self._grid[best] if best or low < 0 else 0.0
        self.is_clipped = bool(abs(self._used) == self._grid[-1])

    def whiten(self, batch: Batch, probabilities: Array, vectors: Array) -> Array:
        correlations = self._used ** (np.diff(batch.take(self.panel.times), axis=0) / self._unit)
        correlations = np.clip(correlations, -_HIGHEST, _HIGHEST)
        innovations = (vectors[:, :, 1:] - correlations * vectors[:, :, :-1]) / np.sqrt(
            1 - correlations**2
        )
        return np.concatenate([vectors[:, :, :1], innovations], axis=2)

    def association(self, residuals: Array) -> AssociationEstimate:
        used = np.array([self._used])
        jacobian = sparse.csr_array(self._slopes(self._used)[:, None])
        errors = self._least_squares_errors(residuals, used**self._lags, jacobian)
        report = partial(_per_unit, lag=self._unit)
        slope = report(used) / (self._unit * used) if self._used else np.nan
        return AssociationEstimate("correlation", used, errors, report, slope)


def _per_unit(correlations: Array, lag: float = 1.0) -> Array:
    """Correlations at a `lag` as correlations for one unit of time."""
    return np.clip(correlations, -1 if lag == 1 else 0, 1) ** (1 / lag)
