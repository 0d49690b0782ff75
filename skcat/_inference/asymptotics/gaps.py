"""Degrees of freedom and covariances for listed tables with gaps.

A change in the table is *unobservable* if it changes the probability of no row that can be
observed. A constraint that such changes can meet is not testable, and what they move is not
identified. In a sparse table a few individuals can nearly always move unobserved, and they are
ignored wherever they cannot change a figure by as much as its standard error.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Information
from skcat._fitting.least_squares import uses_whole_patterns
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.structure import Hierarchy
from skcat._hypothesis.ranks import linearise
from skcat._inference.asymptotics import projections
from skcat._inference.asymptotics.base import Asymptotics
from skcat._inference.covariance import UNIDENTIFIED_SHARE, Forms, TableCovariance
from skcat._likelihood.missingness import never_complete_cells
from skcat._likelihood.observations import AvailableMargins
from skcat._numerics.linear_algebra import dense, divide, row_batches
from skcat._typing import Array

# A cell that expects this many individuals is empty by chance less than once in 1,000 times.
_SURELY_SEEN = 7.0


class IncompleteAsymptotics(Asymptotics):
    """The covariance is the inverse of the information along the model."""

    def is_chi_square(self, test: str) -> bool:
        """An estimate from the patterns' measures alone is too far from the counts for the rest."""
        is_efficient = not self.solution.is_by_pattern or uses_whole_patterns(self.hypothesis)
        return is_efficient or test == self.method.own_test

    # Degrees of freedom

    @cached_property
    def df_resid(self) -> int:
        return self.df_complete - self._n_untestable(self.point)

    def df_at(self, table: Distribution) -> int:
        return self.df_complete_at(table) - self._n_untestable(table)

    def df_within(self, wider: Asymptotics, table: Distribution | None) -> int:
        """Two loglinear models differ by their identified parameters, whatever the other cells."""
        is_loglinear = self.hypothesis.joint is not None and wider.hypothesis.joint is not None
        if not (is_loglinear and isinstance(wider, IncompleteAsymptotics)):
            return super().df_within(wider, table)
        own = self.df_complete + self._n_unidentified(self.point)
        if table is None:
            return own - wider.df_complete - wider._n_unidentified(wider.point)
        return own - wider.df_complete_at(table) - wider._n_unidentified(table)

    def n_unobservable(self, table: Distribution) -> int:
        changes = self._unobservable_changes(table)
        return 0 if changes is None else changes.rank

    def _n_untestable(self, table: Distribution) -> int:
        """The number of constraints that unobservable changes of `table` can meet."""
        changes = None if self.hypothesis.is_saturated else self._unobservable_changes(table)
        if changes is None:
            return 0
        if self.hypothesis.joint is None:
            return self._n_movable_constraints(table, changes)
        return changes.rank - self._n_unobservable_in_model(table)

    def _n_movable_constraints(self, table: Distribution, changes: TableCovariance) -> int:
        linear = linearise(self.hypothesis, table, table)
        whitened = dense(linear.constraints.forms(linear.whitened))
        whitened = whitened - linear.shared @ (linear.shared.T @ whitened)
        margins = linear.constraints.margins
        shares, directions = np.linalg.eigh(changes.of(Forms(margins, whitened)).matrix())
        # These combinations of the constraints each have a standard error of one.
        affected = directions[:, shares > UNIDENTIFIED_SHARE].T @ whitened
        return int((self._identified_range(Forms(margins, affected), changes) > 1).sum())

    def _n_unidentified(self, table: Distribution) -> int:
        """The number of the model's parameters that the patterns of gaps hide by design."""
        if self.likelihood.checks_observability:
            return self._n_unobservable_in_model(table)
        return self._n_unidentified_by_terms()

    def _n_unidentified_by_terms(self) -> int:
        """The same, judged by the margins of the model's terms and without the saturated fit."""
        if (terms := self.term_margins) is not None:
            never_seen = terms.expected(self.point)[terms.counts == 0]
            if terms.sizes.all() and not (never_seen > _SURELY_SEEN).any():
                return 0
        changes = self.covariance.null_space
        return 0 if changes is None else changes.rank

    # Unobservable changes

    @cached_property
    def _never_complete(self) -> Array:
        likelihood = self.likelihood
        return never_complete_cells(
            likelihood.counts, self.hypothesis.strata, likelihood.observations
        )

    def _observable_information(self, table: Distribution) -> Information:
        """The information in all the rows that can be observed.

        A cell that lacks complete cases only by chance counts, as an empty cell always does.
        """
        data = self.likelihood.observations
        values = table.margins(data.space)
        diagonal, rows = self.likelihood.missingness.information(data, values)
        by_chance = (diagonal == 0) & ~self._never_complete
        return Information(np.where(by_chance, divide(1.0, values), diagonal), rows)

    def _unobservable_changes(self, table: Distribution) -> TableCovariance | None:
        """The projection on them; None if there are none, or the table is too large to search."""
        if not (self.likelihood.checks_observability and self._never_complete.any()):
            return None
        return projections.null_space(self._observable_information(table), self.hypothesis, table)

    def _n_unobservable_in_model(self, table: Distribution) -> int:
        if not (self._may_be_unidentified_at(table) and self._never_complete.any()):
            return 0
        information = self._observable_information(table)
        changes = projections.along_model(self.hypothesis, table, information).null_space
        return 0 if changes is None else changes.rank

    # Covariances

    def uses_observed_information(self, hypothesis: Hypothesis | None) -> bool:
        """Whether a model's information must come from the rows as they were observed.

        Expected information needs the missingness mechanism, and so the saturated fit of data
        that are not sparse. A model with no loglinear part is as rough as that fit, and can use it.
        """
        if hypothesis is None or hypothesis.joint is None or self.solution.step is not None:
            return False
        return self.likelihood.needs_observed_information

    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        if not self.uses_observed_information(hypothesis):
            return self._from_expected_information(hypothesis)
        data = self.likelihood.observations_on(hypothesis.whole.space)
        information = data.louis_information(self.point.margins(data.space))
        return projections.along_model(hypothesis, self.point, information)

    def projection_within(self, wider: Hypothesis | None) -> TableCovariance:
        if self.uses_observed_information(self.hypothesis) == self.uses_observed_information(wider):
            return self.projection
        return self._expected_projection

    @cached_property
    def _expected_projection(self) -> TableCovariance:
        return self._from_expected_information(self.hypothesis)

    def _from_expected_information(self, hypothesis: Hypothesis) -> TableCovariance:
        space = hypothesis.whole.space
        step = self.solution.step
        if step is not None and step.information is not None:
            information = step.information.on(self.hypothesis.whole.space, space)
        else:
            information = self.likelihood.information(self.point, space)
        return projections.along_model(hypothesis, self.point, information)

    @cached_property
    def covariance(self) -> TableCovariance:
        """The inverse of minus the Hessian at an ML estimate, unless the user chose otherwise."""
        if not self.method.maximises_likelihood or self.likelihood.information_kind != "observed":
            return self.projection
        data = self.likelihood.observations
        values = self.point.margins(data.space)
        score = divide(data.complete, values) + data.score(values) - 1
        information = data.observed_information(values)
        return projections.along_model(self.hypothesis, self.point, information, score)

    def information_share(self, codes: Array) -> Array:
        complete = projections.unconstrained(self.hypothesis, self.solution.fitted)
        variances = self.saturated_covariance.cell_variances(codes)
        return divide(np.abs(complete.cell_variances(codes)), variances)

    # What the data do not identify

    @cached_property
    def term_margins(self) -> AvailableMargins | None:
        """The data on a hierarchical model's highest terms; None for any other model."""
        joint = self.hypothesis.joint
        if not isinstance(joint, Hierarchy):
            return None
        return AvailableMargins.of_terms(joint, self.likelihood.counts)

    @cached_property
    def may_be_unidentified(self) -> bool:
        return self._may_be_unidentified_at(self.point)

    def _may_be_unidentified_at(self, table: Distribution) -> bool:
        """False if the complete cases alone identify every parameter."""
        model = self.hypothesis.whole
        occupied = self.likelihood.observations.complete > 0
        support = table.margins(model.space) > 0
        return not occupied.any() or model.dimension(occupied) < model.dimension(support)

    def is_unidentified(self, forms: Forms, covariance: TableCovariance) -> Array:
        result = np.zeros(forms.weights.shape[0], dtype=bool)
        if (changes := covariance.null_space) is None:
            return result
        whole = TableCovariance(covariance.table, [], with_diagonal=True).of(forms).diagonal()
        moved = np.flatnonzero(changes.of(forms).diagonal() > UNIDENTIFIED_SHARE * whole)
        forms = forms.select(moved)
        ranges = self._identified_range(forms, changes)
        result[moved] = ranges**2 > covariance.of(forms).diagonal()
        return result

    def _identified_range(self, forms: Forms, changes: TableCovariance) -> Array:
        """How far each form moves if each individual with gaps may take any unidentified cell.

        This is the width of its identified set (Manski 2003) if no two rows share such a cell,
        and otherwise an upper bound.
        """
        data = self.likelihood.observations_on(changes.terms[0].margins)
        table = changes.table.margins(data.space)
        cells = np.flatnonzero(table)
        codes = data.space.cell_codes(cells)
        is_free = changes.cell_variances(codes) > UNIDENTIFIED_SHARE * table[cells]
        cells = cells[is_free]
        codes = codes[is_free]
        incidence = sparse.csr_array(data.incidence[:, cells])
        individuals = data.partial.values * divide(incidence @ table[cells], data.incidence @ table)
        rows = np.flatnonzero(np.diff(incidence.indptr))
        ranges = np.zeros(forms.weights.shape[0])
        if not len(rows):
            return ranges
        for batch in row_batches(len(ranges), max(incidence.nnz, data.space.size)):
            part = np.arange(batch.start, batch.stop)
            slopes = changes.influence(forms.select(part), codes)[incidence.indices]
            highest = np.maximum.reduceat(slopes, incidence.indptr[rows])
            lowest = np.minimum.reduceat(slopes, incidence.indptr[rows])
            ranges[part] = individuals[rows] @ (highest - lowest)
        return ranges
