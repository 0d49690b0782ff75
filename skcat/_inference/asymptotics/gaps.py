"""Degrees of freedom and covariances for listed tables with gaps.

A change in the table is *hidden* if it changes the probability of no row that can be observed.
Constraints that hidden changes can meet are void, and what they move has no estimate. In a
sparse table a few individuals are nearly always hidden so, and they are ignored wherever they
cannot move a figure by as much as its standard error.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.distribution import Distribution
from skcat._cells.information import Information
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.ranks import effective_df, linearise
from skcat._inference.asymptotics import projections
from skcat._inference.asymptotics.complete import Asymptotics
from skcat._inference.covariance import HIDDEN_SHARE, Forms, TableCovariance
from skcat._likelihood.gaps import CountsWithGaps
from skcat._numerics.linear_algebra import dense, divide, row_batches
from skcat._typing import Array


class AsymptoticsWithGaps(Asymptotics):
    likelihood: CountsWithGaps

    # Degrees of freedom

    @cached_property
    def df_resid(self) -> int:
        return self.df_complete - self._count_void(self.point)

    def df_at(self, table: Distribution) -> int:
        return self._df_complete_at(table) - self._count_void(table)

    def df_within(self, wider: Asymptotics, table: Distribution | None) -> int:
        """Two loglinear models differ by their identified parameters, whatever else is hidden."""
        is_parametric = self.hypothesis.joint is not None and wider.hypothesis.joint is not None
        if not (is_parametric and isinstance(wider, AsymptoticsWithGaps)):
            return super().df_within(wider, table)
        own = self.df_complete + self._n_unidentified(self.point)
        if table is None:
            return own - wider.df_complete - wider._n_unidentified(wider.point)
        return own - wider._df_complete_at(table) - wider._n_unidentified(table)

    def _df_complete_at(self, table: Distribution) -> int:
        return effective_df(self.hypothesis, table)

    def _n_unidentified(self, table: Distribution) -> int:
        """The number of the model's own directions at `table` that no row can show."""
        if not (self._may_be_flat_at(table) and self.likelihood.skipped_cells.any()):
            return 0
        hidden = projections.on_surface(self.hypothesis, table, self._observable(table)[0]).hidden
        return 0 if hidden is None else hidden.rank

    def n_hidden(self, table: Distribution) -> int:
        """The number of independent changes of `table` that no row can show."""
        if not self.likelihood.skipped_cells.any():
            return 0
        hidden = self._observable(table)[1]
        return 0 if hidden is None else hidden.rank

    def _count_void(self, table: Distribution) -> int:
        """The constraints that hidden changes of `table` can meet."""
        hypothesis = self.hypothesis
        if hypothesis.is_saturated or not self.likelihood.skipped_cells.any():
            return 0
        hidden = self._observable(table)[1]
        if hidden is None:
            return 0
        if hypothesis.joint is None:
            return self._count_movable_constraints(table, hidden)
        return hidden.rank - self._n_unidentified(table)

    def _observable(self, table: Distribution) -> tuple[Information, TableCovariance | None]:
        """The information in the rows that can be observed, and the changes hidden from them.

        A cell that lacks complete cases only by chance counts, as an empty cell always does.
        """
        data, missingness = self.likelihood.observations, self.likelihood.missingness
        values = table.margins(data.space)
        diagonal, rows = missingness.information(data, values)
        by_chance = (diagonal == 0) & ~self.likelihood.skipped_cells
        information = Information(np.where(by_chance, divide(1.0, values), diagonal), rows)
        return information, projections.hidden_from(information, self.hypothesis, table)

    def _count_movable_constraints(self, table: Distribution, hidden: TableCovariance) -> int:
        linear = linearise(self.hypothesis, table, table)
        whitened = dense(linear.constraints.forms(linear.whitened))
        whitened = whitened - linear.shared @ (linear.shared.T @ whitened)
        margins = linear.constraints.margins
        shares, directions = np.linalg.eigh(hidden.of(Forms(margins, whitened)).matrix())
        # These combinations of the constraints each have a standard error of one.
        touched = directions[:, shares > HIDDEN_SHARE].T @ whitened
        return int((self._reach(Forms(margins, touched), hidden) > 1).sum())

    # Covariances

    def _splits(self, hypothesis: Hypothesis) -> bool:
        return False

    @property
    def _weights(self) -> Distribution:
        return self.point

    def _uses_louis(self, hypothesis: Hypothesis | None) -> bool:
        """Whether a model's information must come from the rows as they were observed.

        Expected information needs the missingness mechanism, which sparse data do not estimate.
        """
        if hypothesis is None or hypothesis.joint is None or self.solution.step is not None:
            return False
        return self.likelihood.has_sparse_gaps and self.likelihood.information_kind == "observed"

    def covariance_under(self, hypothesis: Hypothesis) -> TableCovariance:
        if not self._uses_louis(hypothesis):
            return self._expected_covariance(hypothesis)
        data = self.likelihood.on(hypothesis.whole.space)
        information = data.louis_information(self.point.margins(data.space))
        return projections.on_surface(hypothesis, self.point, information)

    def projection_within(self, wider: Hypothesis | None) -> TableCovariance:
        if self._uses_louis(self.hypothesis) and not self._uses_louis(wider):
            return self._expected_projection
        return self.projection

    @cached_property
    def _expected_projection(self) -> TableCovariance:
        return self._expected_covariance(self.hypothesis)

    def _expected_covariance(self, hypothesis: Hypothesis) -> TableCovariance:
        space, step = hypothesis.whole.space, self.solution.step
        if step is not None and step.information is not None:
            information = step.information.on(self.hypothesis.whole.space, space)
        else:
            information = self.likelihood.information(self.point, space)
        return projections.on_surface(hypothesis, self.point, information)

    @cached_property
    def covariance(self) -> TableCovariance:
        """The inverse of minus the Hessian at an ML estimate, unless the user chose otherwise."""
        if not self.method.maximises_likelihood or self.likelihood.information_kind != "observed":
            return self.projection
        data = self.likelihood.observations
        values = self.point.margins(data.space)
        score = divide(data.complete, values) + data.score(values) - 1
        information = data.observed_information(values)
        return projections.on_surface(self.hypothesis, self.point, information, score)

    def information_share(self, codes: Array) -> Array:
        complete = projections.unconstrained(self.hypothesis, self.solution.fitted)
        variances = self.saturated_covariance.cell_variances(codes)
        return divide(np.abs(complete.cell_variances(codes)), variances)

    # What the data do not identify

    @cached_property
    def may_be_flat(self) -> bool:
        return self._may_be_flat_at(self.point)

    def _may_be_flat_at(self, table: Distribution) -> bool:
        """False if the complete cases alone pin down every parameter."""
        piece, occupied = self.hypothesis.whole, self.likelihood.observations.complete > 0
        support = table.margins(piece.space) > 0
        return not occupied.any() or piece.dimension(occupied) < piece.dimension(support)

    def left_open(self, forms: Forms, covariance: TableCovariance) -> Array:
        is_open = np.zeros(forms.weights.shape[0], dtype=bool)
        if (hidden := covariance.hidden) is None:
            return is_open
        whole = TableCovariance(covariance.table, [], with_diagonal=True).of(forms).diagonal()
        moved = np.flatnonzero(hidden.of(forms).diagonal() > HIDDEN_SHARE * whole)
        forms = forms.select(moved)
        is_open[moved] = self._reach(forms, hidden) ** 2 > covariance.of(forms).diagonal()
        return is_open

    def _reach(self, forms: Forms, hidden: TableCovariance) -> Array:
        """How far each form moves if every partly classified individual may take any hidden cell.

        This is its exact range if no two partial rows share such a cell, and else a bound.
        """
        data = self.likelihood.on(hidden.terms[0].margins)
        table = hidden.table.margins(data.space)
        cells = np.flatnonzero(table)
        codes = data.space.cell_codes(cells)
        is_hidden = hidden.cell_variances(codes) > HIDDEN_SHARE * table[cells]
        cells, codes = cells[is_hidden], codes[is_hidden]
        incidence = sparse.csr_array(data.incidence[:, cells])
        individuals = data.partial.values * divide(incidence @ table[cells], data.incidence @ table)
        rows = np.flatnonzero(np.diff(incidence.indptr))
        reach = np.zeros(forms.weights.shape[0])
        if not len(rows):
            return reach
        for batch in row_batches(len(reach), max(incidence.nnz, data.space.size)):
            part = np.arange(batch.start, batch.stop)
            slopes = hidden.influence(forms.select(part), codes)[incidence.indices]
            highest = np.maximum.reduceat(slopes, incidence.indptr[rows])
            lowest = np.minimum.reduceat(slopes, incidence.indptr[rows])
            reach[part] = individuals[rows] @ (highest - lowest)
        return reach
