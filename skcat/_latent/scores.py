"""The covariance of a network's fit, as a term that is the score of each row or margin."""

from dataclasses import dataclass, field

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.tree.summed_out import margins_as_rows, widened, with_gaps
from skcat._inference.covariance import Forms, Term, WeightedRows
from skcat._latent.e_steps import pass_over
from skcat._latent.parametrization import NetworkLocal
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import IN_MEMORY, dense
from skcat._typing import Array, Axes


@dataclass(frozen=True, eq=False)
class Scores:
    """Gradients of log probabilities at a fit, by the coordinates s of `local`."""

    local: NetworkLocal
    marked: Axes
    _of_margins: dict[tuple[Axes, ...], Array] = field(default_factory=dict, repr=False)

    def times(self, codes: Array, columns: Array) -> Array:
        """Each row's score times `columns`. Variables past the last of `codes` are summed over."""
        local, network = self.local, self.local.surface.network
        codes, statistics = with_gaps(codes, len(network.shape)), local.statistics @ columns
        parts = np.array_split(codes, len(codes) * columns.shape[1] // IN_MEMORY + 1)
        means = (
            pass_over(network, part).means(local.chances, statistics) for part in parts if len(part)
        )
        return np.vstack([np.zeros((0, columns.shape[1])), *means])

    def of_observed(self, codes: Array, columns: Array) -> Array:
        """As `times`, for rows of the data, whose gaps are outcomes if they have indicators."""
        return self.times(
            widened(codes, len(self.local.surface.network.shape), self.marked), columns
        )

    def of_margins(self, margins: Margins) -> Array:
        """The score of each cell of some margins."""
        key, size = (margins.strata.axes, *margins.axes), len(self.local.root)
        if key not in self._of_margins:
            MATRIX_ENTRIES.check(margins.size * size, "This covariance", "Use smaller margins.")
            self._of_margins.clear()
            rows = margins_as_rows(margins, len(margins.shape))
            self._of_margins[key] = self.times(rows, np.eye(size))
        return self._of_margins[key]


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreTerm(Term):
    """Φ is the score times `factor`, a root of the covariance of s. It serves for margins of
    latent variables too, and `at` takes rows with gaps."""

    scores: Scores

    @classmethod
    def of(cls, scores: Scores, factor: Array) -> "ScoreTerm":
        return cls(1, scores.local.surface.network.cliques, factor, scores=scores)

    def loadings(self, forms: Forms, table: Distribution) -> Array:
        if forms.margins.has_moments:
            margins, matrix = forms.margins.without_moments
            forms = Forms(margins, forms.weights @ matrix)
        moves = table.margins(forms.margins)[:, None] * self.scores.of_margins(forms.margins)
        return dense(forms.weights @ moves) @ self.factor

    def at(self, codes: Array, combinations: Array) -> Array:
        return self.scores.times(codes, self.factor @ combinations)

    def deviations(self, table: Distribution, scores: WeightedRows) -> Array:
        return dense(scores.root @ self.scores.of_observed(scores.codes, self.factor))

    def leverages(self, codes: Array) -> Array:
        parts = np.array_split(codes, len(codes) * self.factor.shape[1] // IN_MEMORY + 1)
        lengths = ((self.scores.times(part, self.factor) ** 2).sum(axis=1) for part in parts)
        return np.concatenate(list(lengths))
