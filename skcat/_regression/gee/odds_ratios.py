"""Working covariances for more than two categories, from local odds ratios.

Two answers' joint table is the one with their fitted margins and the estimated odds ratios.
"""

import numpy as np

from skcat._regression.gee.pair_tables import (
    HomogeneousScores,
    UniformAssociation,
    count_by_occasions,
    count_pooled,
    fit_tables,
    rake,
)
from skcat._regression.gee.working import (
    LEAST_VARIANCE,
    WorkingAssociation,
    standardise,
    whiten_by_matrices,
)
from skcat._regression.panel import Batch, Panel
from skcat._regression.panel_model import AssociationEstimate
from skcat._typing import Array

# A table for each pair of a subject's answers costs the square of their number, and of the number
# of components. Past this many answers, or components in all, one table at the subject's mean
# probabilities stands for them all.
_MOST_PAIRED_ANSWERS = 30
_MOST_PAIRED_COMPONENTS = 90
# Tables with fewer pairs than this for each category overstate the association, so they are pooled.
_FEWEST_PAIRS = 3


class _OddsRatios(WorkingAssociation):
    """Subclasses call `_fit` with the counts behind each distinct association."""

    _occasions: Array | None = None

    def _fit(self, counts: list, is_ordered: bool) -> None:
        """Each of `counts` has the shape (subjects, cells of some tables)."""
        weights = self.panel.weights
        size = self.panel.n_categories
        found = []
        for own in counts:
            tables = (weights @ own).reshape(-1, size, size)
            form = UniformAssociation(tables) if is_ordered else HomogeneousScores(tables)
            log_table, values, influences = fit_tables(tables, form)
            found.append(
                (log_table, values, np.sqrt(self.panel.root.variances(own @ influences.T)))
            )
        self._log_tables, self._values, self._errors = map(np.array, zip(*found, strict=True))
        self._cuts = form.cuts

    def _kernels(self) -> Array:
        """A table with each association: (categories, categories, associations)."""
        return np.exp(self.strength * self._log_tables).transpose(1, 2, 0)

    def _kernel(self, earlier: Array, later: Array) -> Array:
        """The kernel for pairs of answers at these occasions, as `rake` takes it."""
        return self._kernels()[:, :, 0]

    def entries(self, size: int) -> int:
        return (size * self.panel.n_categories) ** 2

    def whiten(self, batch: Batch, probabilities: Array, vectors: Array) -> Array:
        own = batch.take(probabilities)
        occasions = batch.take(self.panel.occasions)
        n_components, size, n_members = vectors.shape[1:]
        earlier, later = np.triu_indices(size, 1)
        blocks = _correlations(
            self._kernel(occasions[earlier].ravel(), occasions[later].ravel()),
            own[:, later].reshape(len(own), -1),
            own[:, earlier].reshape(len(own), -1),
        )
        matrices = np.zeros((size, n_components, size, n_components, n_members))
        blocks = blocks.reshape(n_components, n_components, -1, n_members)
        matrices[later, :, earlier] = blocks.transpose(2, 0, 1, 3)
        square = matrices.reshape(size * n_components, -1, n_members)
        square[np.diag_indices(len(square))] = 1.0
        return whiten_by_matrices(square.transpose(2, 0, 1), vectors)

    def association(self, residuals: Array) -> AssociationEstimate:
        n_associations, n_terms = self._values.shape
        values = self._values.ravel()
        occasions = self._occasions
        cuts = self._cuts
        return AssociationEstimate(
            "local_odds_ratio",
            values,
            self._errors.ravel(),
            report=np.exp,
            slopes=np.exp(values),
            occasions=None if occasions is None else np.repeat(occasions, n_terms, axis=0),
            cuts=None if cuts is None else np.tile(cuts, (n_associations, 1)),
        )


class ExchangeableOddsRatios(_OddsRatios):
    """The same odds ratios for every pair of answers."""

    def __init__(self, panel: Panel, is_ordered: bool) -> None:
        super().__init__(panel)
        n_tables = panel.n_occasions * (panel.n_occasions - 1) // 2
        n_pairs = panel.weights @ panel.n_pairs
        is_full = 0 < n_tables * panel.n_categories * _FEWEST_PAIRS <= n_pairs
        if is_full and panel.n_occasions <= _MOST_PAIRED_ANSWERS:
            self._fit([count_by_occasions(panel)[0]], is_ordered)
        else:
            self._fit([count_pooled(panel)], is_ordered)

    def _has_all_pairs(self, size: int) -> bool:
        most = _MOST_PAIRED_COMPONENTS // (self.panel.n_categories - 1)
        return size <= min(_MOST_PAIRED_ANSWERS, most)

    def entries(self, size: int) -> int:
        return super().entries(size) if self._has_all_pairs(size) else 0

    def whiten(self, batch: Batch, probabilities: Array, vectors: Array) -> Array:
        if self._has_all_pairs(batch.size):
            return super().whiten(batch, probabilities, vectors)
        # With one block for all pairs, its eigenvectors are exchangeable series of their own.
        typical = batch.take(probabilities).mean(axis=1)
        blocks = _correlations(self._kernels()[:, :, 0], typical, typical)
        correlations, axes = np.linalg.eigh(blocks.transpose(2, 0, 1))
        correlations = np.clip(correlations.T[:, None], 0.0, 1 - LEAST_VARIANCE)
        series = np.einsum("mja,kjtm->katm", axes, vectors, optimize=True)
        means = series.mean(axis=2, keepdims=True)
        within = 1 - correlations
        between = 1 + (batch.size - 1) * correlations
        return (series - means) / np.sqrt(within) + means / np.sqrt(between)


class UnstructuredOddsRatios(_OddsRatios):
    """Odds ratios for each pair of occasions."""

    def __init__(self, panel: Panel, is_ordered: bool) -> None:
        super().__init__(panel)
        counts, occasions = count_by_occasions(panel)
        cells = panel.n_categories**2
        self._fit(
            [counts[:, at : at + cells] for at in range(0, counts.shape[1], cells)], is_ordered
        )
        self._occasions = occasions
        self._which = np.zeros((panel.n_occasions,) * 2, dtype=np.intp)
        self._which[occasions[:, 0], occasions[:, 1]] = np.arange(len(occasions))

    def _kernel(self, earlier: Array, later: Array) -> Array:
        return self._kernels()[:, :, self._which[earlier, later]]


def _correlations(kernel: Array, first: Array, second: Array) -> Array:
    """The covariances (components, components, pairs) of two standardised answers."""
    left, right = rake(kernel, first, second)
    tables = left[:, None] * np.atleast_3d(kernel) * right
    by_second = standardise(tables - first[:, None] * second, second)
    return standardise(by_second.swapaxes(0, 1), first).swapaxes(0, 1)
