"""Degrees of freedom and covariances of models with latent variables or `missingness=`.

Standard errors invert the observed information, with the probabilities that are fitted at zero held
there. Every estimate is linear in the scores of some rows or margins, by the delta method.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.summed_out import SummedOut, margins_as_rows, widened, with_gaps
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.asymptotics import Asymptotics, saturated_asymptotics
from skcat._inference.covariance import Forms, TableCovariance, Term, WeightedRows
from skcat._latent.dimension import ObservableModel, Rank
from skcat._latent.e_steps import EStep, e_step_for
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.likelihoods import joint_counts
from skcat._latent.parametrisation import NetworkLinearisation, NetworkParametrisation
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import IN_MEMORY, dense, divide, row_batches
from skcat._progress import with_progress
from skcat._typing import Array, Axes

# An estimate is unidentified if flat directions move it by more than this share of its variance,
# plus this share of the variance that it would have in complete data.
_FLAT_SHARE = 1e-5
_ROUNDING = 1e-9

_NO_CONDITIONAL_RESIDUALS = (
    "Residuals within a wider model are not available if that one has latent variables or "
    "missingness=. Use compare_lr_test, or bootstrap(against=...)."
)


class NetworkScores:
    """Gradients of log probabilities at a fit, by the coordinates s of `local`."""

    def __init__(self, local: NetworkLinearisation, marked: Axes) -> None:
        self.local = local
        self._marked = marked
        self._width = len(local.network.shape)
        # The scores of the margins that were last asked for.
        self._kept: dict[tuple[Axes, ...], Array] = {}

    def of_rows(self, codes: Array, columns: Array | None = None) -> Array:
        """Each row's score, times any `columns`. Variables that `codes` lacks are summed over."""
        local = self.local
        statistics = local.statistics
        # Where the product is small it is taken first, which makes the E-step narrower.
        if columns is not None and local.network.size * columns.shape[1] <= IN_MEMORY:
            statistics = statistics @ columns
            columns = None
        codes = with_gaps(codes, self._width)
        scores = [np.zeros((0, (statistics if columns is None else columns).shape[1]))]
        for rows in row_batches(len(codes), statistics.shape[1]):
            means = e_step_for(local.network, codes[rows]).means(local.probabilities, statistics)
            scores.append(means if columns is None else means @ columns)
        return np.vstack(scores)

    def of_observed(self, codes: Array, columns: Array | None = None) -> Array:
        """As `of_rows`, for rows of the data, whose gaps are outcomes if they have indicators."""
        return self.of_rows(widened(codes, self._width, self._marked), columns)

    def of_margins(self, margins: Margins) -> Array:
        """The score of each cell of some margins."""
        key = (margins.strata.axes, *margins.axes)
        if key not in self._kept:
            size = margins.size * len(self.local.root)
            MATRIX_ENTRIES.check(size, "This covariance", "Use smaller margins.")
            self._kept = {key: self.of_rows(margins_as_rows(margins, len(margins.shape)))}
        return self._kept[key]


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreTerm(Term):
    """Φ is the score times `factor`, a root of the covariance of s. It serves for margins of
    latent variables too, and `at` takes rows with gaps."""

    scores: NetworkScores

    @classmethod
    def of(cls, scores: NetworkScores, factor: Array) -> "ScoreTerm":
        return cls(1, scores.local.network.cliques, factor, scores=scores)

    def loadings(self, forms: Forms, table: Distribution) -> Array:
        if forms.margins.has_moments:
            margins, matrix = forms.margins.without_moments
            forms = Forms(margins, forms.weights @ matrix)
        moves = table.margins(forms.margins)[:, None] * self.scores.of_margins(forms.margins)
        return dense(forms.weights @ moves) @ self.factor

    def at(self, codes: Array, combinations: Array) -> Array:
        return self.scores.of_rows(codes, self.factor @ combinations)

    def deviations(self, table: Distribution, scores: WeightedRows) -> Array:
        return dense(scores.root @ self.scores.of_observed(scores.codes, self.factor))

    def leverages(self, codes: Array) -> Array:
        lengths = np.zeros(len(codes))
        for rows in row_batches(len(codes), self.factor.shape[1]):
            lengths[rows] = (self.scores.of_rows(codes[rows], self.factor) ** 2).sum(axis=1)
        return lengths


class LatentAsymptotics(Asymptotics):
    """For complete rows, and for gaps at random."""

    hypothesis: LatentHypothesis
    point: SummedOut

    @cached_property
    def probabilities(self) -> Array:
        return self.hypothesis.probabilities_in(self.point)

    @cached_property
    def rows(self) -> EStep:
        codes, counts = self.likelihood.counts
        return e_step_for(self.hypothesis.network, self.hypothesis.widen(codes), counts)

    @cached_property
    def _saturated(self) -> Asymptotics:
        """The asymptotics of the saturated estimate of the observed table, if this fit is true."""
        return saturated_asymptotics(self.point, self.likelihood, self.method)

    # Degrees of freedom

    @cached_property
    def observable(self) -> ObservableModel:
        return ObservableModel(self.hypothesis, self.point)

    @cached_property
    def rank(self) -> Rank:
        return self.observable.rank(self.likelihood.counts, self.probabilities)

    @cached_property
    def df_complete(self) -> int:
        return self.observable.n_saturated_params - self.rank.identified

    @cached_property
    def df_nominal(self) -> int:
        return self.hypothesis.n_saturated_params - self.rank.identified

    @cached_property
    def df_resid(self) -> int:
        return max(self.df_complete - self._n_hidden(self.observable), 0)

    def _n_hidden(self, observable: ObservableModel) -> int:
        """The number of changes of the observed table that its gaps hide."""
        if not self.likelihood.checks_observability:
            return 0
        return self._saturated.n_unobservable(self._listed(observable))

    def _listed(self, observable: ObservableModel) -> Distribution:
        """A table of the observed variables that is positive on just the observable cells."""
        if not observable.is_restricted:
            return self.hypothesis.uniform_table
        space = self.hypothesis.whole.space
        return Distribution.on(space, observable.uniform.margins(space))

    def _rank_on(self, observable: ObservableModel) -> int:
        if np.array_equal(observable.support, self.observable.support):
            return self.rank.identified
        return observable.rank(self.likelihood.counts, self.probabilities).identified

    def df_at(self, table: Distribution) -> int:
        observable = ObservableModel(self.hypothesis, table)
        n_tested = observable.n_saturated_params - self._n_hidden(observable)
        return max(n_tested - self._rank_on(observable), 0)

    def df_within(self, wider: Asymptotics, table: Distribution | None) -> int:
        if isinstance(wider, LatentAsymptotics):
            at = wider.observable if table is None else ObservableModel(wider.hypothesis, table)
            return wider._rank_on(at) - self.rank.identified
        # The boundary is ignored here, and so it must be in the wider model's count.
        uniform = wider.hypothesis.uniform_table
        if table is not None and self.observable.is_restricted:
            space = Margins.whole(wider.hypothesis.strata)
            codes = space.cell_codes()
            values = uniform.margins(space)
            for axes in _observed_cliques(table):
                margin = Margins(Strata.none(table.shape), (axes,))
                values *= table.margins(margin)[margin.locate(codes)] > 0
            uniform = Distribution.on(space, values)
        return self.df_resid - wider.df_at(uniform)

    # Covariances

    @cached_property
    def scores(self) -> NetworkScores:
        probabilities = self.probabilities
        parametrisation = NetworkParametrisation(self.hypothesis, probabilities > 0, probabilities)
        local = NetworkLinearisation(parametrisation, probabilities)
        return NetworkScores(local, self.hypothesis.marked)

    def _inverse(self, information: Array) -> TableCovariance:
        root, flat = self.scores.local.invert(information)
        hidden = TableCovariance(self.point, [ScoreTerm.of(self.scores, flat)], rank=flat.shape[1])
        terms: list[Term] = [ScoreTerm.of(self.scores, root)]
        return TableCovariance(self.point, terms, null_space=hidden if flat.size else None)

    @cached_property
    @with_progress("finding standard errors")
    def covariance(self) -> TableCovariance:
        if self.likelihood.information_kind != "observed":
            return self._expected
        local = self.scores.local
        if local.constraints is None:
            return self._observed
        rows = self.rows
        _, counts = rows.expected_counts(self.probabilities[:, None])
        multipliers = local.balance(local.statistics.T @ counts[:, 0])
        return self._inverse(local.information(rows, rows.weights) - local.curvature(multipliers))

    @cached_property
    def _observed(self) -> TableCovariance:
        """The inverse of the observed information, without the curvature of any constraints."""
        return self._inverse(self.scores.local.information(self.rows, self.rows.weights))

    def projection_within(self, wider: Hypothesis | None) -> TableCovariance:
        has_model = wider is not None and (wider.joint is not None or bool(wider.latent_sizes))
        if has_model or not self.likelihood.needs_observed_information:
            return self.projection
        return self._expected

    @cached_property
    def _expected(self) -> TableCovariance:
        """The inverse of the expected information, if the cells can be listed to find it."""
        hypothesis = self.hypothesis
        local = self.scores.local
        is_listable = MATRIX_ENTRIES.allows(5 * hypothesis.n_cells * len(local.root))
        if not (is_listable and self.likelihood.can_fit_saturated):
            return self._observed
        space = hypothesis.whole.space
        diagonal, rows = self.likelihood.information(self._saturated.point, space)
        moves = self.point.margins(space)[:, None] * self.scores.of_margins(space)
        shown = moves[:0] if rows is None else rows @ moves
        return self._inverse((moves.T * diagonal) @ moves + shown.T @ shown)

    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        if hypothesis is self.hypothesis:
            return self._observed if self.likelihood.needs_observed_information else self._expected
        if isinstance(hypothesis, LatentHypothesis):
            raise ValueError(_NO_CONDITIONAL_RESIDUALS)
        return self._saturated.covariance_under(hypothesis)

    def information_share(self, codes: Array) -> Array | float:
        return self._saturated.information_share(codes)

    # What the data do not identify

    @property
    def may_be_unidentified(self) -> bool:
        return True

    def is_unidentified(self, forms: Forms, covariance: TableCovariance) -> Array:
        if covariance.null_space is None:
            return np.zeros(forms.weights.shape[0], dtype=bool)
        if not isinstance(covariance.null_space.terms[0], ScoreTerm):
            return self._saturated.is_unidentified(forms, covariance)
        complete = forms.weights**2 @ self.point.margins(forms.margins)
        along_flat = covariance.null_space.of(forms).diagonal()
        return is_unidentified(along_flat, covariance.of(forms).diagonal(), complete)


def is_unidentified(along_flat: Array, variances: Array, complete: Array) -> Array:
    """Whether estimates move along the likelihood's flat directions by more than rounding.

    The arguments are their squared moves, their variances, and their variances in complete data.
    """
    return along_flat > _FLAT_SHARE * variances + _ROUNDING * complete


def _observed_cliques(table: Distribution) -> set[Axes]:
    """The observed variables in each clique of a latent fit's table."""
    cliques = cast(SummedOut, table).product.tree.cliques
    return {tuple(axis for axis in axes if axis < len(table.shape)) for axes in cliques} - {()}


class InformativeAsymptotics(LatentAsymptotics):
    """For gaps that the model explains.

    A residual is a completed count less a fitted one, and so a fixed combination of the observed
    rows' own residuals. The two covariances from which its variance comes are those of that
    combination of the rows' counts, and of their fitted values.
    """

    def _n_hidden(self, observable: ObservableModel) -> int:
        return 0

    @cached_property
    def _expected_rows(self) -> Array:
        return self.point.whole.at(self.point.widen(self.observable.rows))

    @cached_property
    def _standardised_scores(self) -> Array:
        """Each observable row's score, times the root of its expected count."""
        codes = self.observable.rows
        size = len(self.scores.local.root)
        MATRIX_ENTRIES.check(len(codes) * size, "Expected information", "Use fewer variables.")
        return np.sqrt(self._expected_rows)[:, None] * self.scores.of_observed(codes)

    @cached_property
    def _expected(self) -> TableCovariance:
        return self._inverse(self._standardised_scores.T @ self._standardised_scores)

    @cached_property
    def _shares(self) -> sparse.csr_array:
        """The probability of each row in each cell, over the root of the row's expected count."""
        space = self.hypothesis.whole.space
        joint = joint_counts(self.point, self.observable.rows, space)
        by_cell = divide(1.0, self.point.margins(space))[:, None]
        return sparse.csr_array(joint.T * by_cell * divide(1.0, np.sqrt(self._expected_rows)))

    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        raise ValueError(_NO_CONDITIONAL_RESIDUALS)

    @cached_property
    def projection(self) -> TableCovariance:
        moves = self._standardised_scores @ self._expected.terms[0].factor
        return TableCovariance(
            self.point, [Term(1, self.hypothesis.whole.space, self._shares @ moves)]
        )

    @cached_property
    def saturated_covariance(self) -> TableCovariance:
        totals = Term.saturated(-1, self.hypothesis.stratum_totals, self.point)
        return TableCovariance(
            self.point, [Term(1, self.hypothesis.whole.space, self._shares), totals]
        )

    def information_share(self, codes: Array) -> Array | float:
        return 1.0
