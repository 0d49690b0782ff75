"""Degrees of freedom, as ranks of the map from parameters to the rows that can be observed.

A row cannot be observed if it falls in an observed margin of the model that is fitted at zero,
such as a category that nobody has, or a pattern of gaps that dropout rules out. Other zeros, such
as an answer that one class never gives, are the boundary. They change nothing, because the rank is
taken at a generic point (Goodman 1974; Geiger, Heckerman and Meek 1996).
"""

import math
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._cells.tree.junction_tree import junction_tree
from skcat._cells.tree.product import Product
from skcat._cells.tree.summed_out import SummedOut
from skcat._latent.e_steps import e_step_for
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.parametrisation import NetworkLinearisation, NetworkParametrisation
from skcat._typing import Array, Axes

# A margin with less than this share of the total is zero. EM that stops early leaves traces.
_ZERO_SHARE = 1e-20
# Up to this many rows, those that can be observed under `missingness=` are listed to count them.
LISTED_ROWS = 100_000
# The spread of a generic point's log probabilities: wide, to set the classes well apart, or near
# the fit, from where the constraints can be met again.
_WIDE_SPREAD = 1.5
_NARROW_SPREAD = 0.3
# The fit is moved this far off the boundary first.
_OFF_BOUNDARY = 0.05
# Constraints are met again by Gauss-Newton steps in the log probabilities.
_RESTORED = 1e-13
_MOST_STEPS = 60
_LONGEST_STEP = 1.0
# This many random rows almost surely have the same rank as all rows.
_ROWS_PER_PARAMETER = 20
_FEWEST_ROWS = 3_000
# A singular value of the scores below this share of their norm is rounding error.
_RANK_TOLERANCE = 1e-9


class Rank(NamedTuple):
    """How many parameters the data identify, of those that the model leaves free."""

    identified: int
    free: int


class ObservableModel:
    """A model on the rows that can be observed if `table` is true.

    `table` need not be its own fit: a nested test counts both models at the restricted one.
    """

    def __init__(self, hypothesis: LatentHypothesis, table: Distribution) -> None:
        self._hypothesis = hypothesis
        self._network = hypothesis.network
        self._table = table.whole if isinstance(table, SummedOut) else table

    @cached_property
    def support(self) -> Array:
        """Marks the network's cells that some observable row can use."""
        hypothesis = self._hypothesis
        network = self._network
        positive = {axes: self._is_positive(axes) for axes in hypothesis.observed_margins}
        masks = {axes: mask for axes, mask in positive.items() if not mask.all()}
        masks |= self._observable_gaps()
        if not masks:
            return network.allowed
        support = np.zeros(network.size, dtype=bool)
        for factor, axes in network.uses:
            usable = np.ones([network.shape[axis] for axis in axes], dtype=bool)
            for own, mask in masks.items():
                if set(own) <= set(axes):
                    usable &= _spread(mask, own, axes)
            support[network.cells(factor)] |= usable.ravel()
        return network.reachable(support & network.allowed)

    @property
    def is_restricted(self) -> bool:
        """Whether some row that the model allows cannot be observed."""
        return not np.array_equal(self.support, self._network.allowed)

    def _is_positive(self, axes: Axes) -> Array:
        shape = self._table.shape
        margin = self._table.margins(Margins(Strata.none(shape), (axes,)))
        return margin.reshape([shape[axis] for axis in axes]) > _ZERO_SHARE * margin.sum()

    def _observable_gaps(self) -> dict[Axes, Array]:
        """The patterns of gaps that can occur, and the categories that can be seen."""
        hypothesis = self._hypothesis
        if not hypothesis.marked:
            return {}
        mechanism = hypothesis.factors[-1]
        causes = mechanism.uses[0][: mechanism.n_given]
        indicators = mechanism.uses[0][mechanism.n_given :]
        # The table may have other latent variables, but its indicators come last too.
        shift = len(self._table.shape) - len(self._network.shape)
        in_table = tuple(axis + shift for axis in indicators)
        always_seen = tuple(
            axis
            for axis in causes
            if axis < len(hypothesis.shape) and axis not in hypothesis.marked
        )
        masks = {always_seen + indicators: self._is_positive(always_seen + in_table)}
        for axis, indicator in zip(hypothesis.marked, indicators, strict=True):
            if axis in causes:
                can_occur = self._is_positive((axis, indicator + shift))
                can_occur[:, 1] = True
                masks[axis, indicator] = can_occur
        return masks

    @cached_property
    def uniform(self) -> SummedOut:
        """A table that is positive on just the observable rows."""
        network = self._network
        return self._hypothesis.table(network.contexts.normalised(self.support * 1.0))

    @cached_property
    def rows(self) -> Array:
        """The codes of the observable rows. With `missingness=`, their gaps tell them apart."""
        codes = self._hypothesis.possible_rows
        if not self.is_restricted:
            return codes
        return codes[np.isfinite(self.uniform.whole.log_at(self.uniform.widen(codes)))]

    @cached_property
    def n_saturated_params(self) -> int:
        """One for each observable row, less the fixed totals."""
        hypothesis = self._hypothesis
        if not self.is_restricted:
            return hypothesis.n_saturated_params
        if not hypothesis.marked:
            return self._count_cells() - hypothesis.n_totals
        if hypothesis.n_saturated_params <= LISTED_ROWS:
            return len(self.rows) - hypothesis.n_totals
        return self._count_rows_by_pattern() - hypothesis.n_totals

    def _count_cells(self) -> int:
        """The positive cells of `uniform`, counted on a junction tree of the observed margins."""
        hypothesis = self._hypothesis
        margins = hypothesis.observed_margins
        if len(hypothesis.zeros):
            margins = (tuple(range(len(hypothesis.shape))),)
        tree = junction_tree(margins)
        tables = [self.uniform.product.margin(clique) for clique in tree.cliques]
        return Product(Strata.none(hypothesis.shape), tree, tables).count_positive()

    def _count_rows_by_pattern(self) -> int:
        """The rows of a table too large to list, by its patterns of gaps and used categories."""
        hypothesis = self._hypothesis
        product = self.uniform.product
        n_used = {
            axis: int(np.count_nonzero(product.margin((axis,))))
            for axis in hypothesis.strata.other_axes
        }
        indicators = tuple(range(len(hypothesis.stated.shape), len(self._network.shape)))
        total = 0
        for pattern in np.argwhere(product.margin(indicators)[0] > 0):
            missing = set(compress(hypothesis.marked, pattern))
            total += math.prod(size for axis, size in n_used.items() if axis not in missing)
        return total * len(hypothesis.strata)

    def rank(self, counts: Counts, near: Array) -> Rank:
        """The rank of the scores of rows with the gaps of `counts`, at a generic point.

        `near` are probabilities that meet the hypothesis.
        """
        network = self._network
        if self._hypothesis.is_identified:
            designs = (each.design(self.support[own], near[own]) for each, own in network.parts)
            n_params = sum(design.shape[1] for design in designs)
            return Rank(n_params, n_params)
        rng = np.random.default_rng(0)
        local = self._generic_point(near, rng)
        if not local.n_free:
            return Rank(0, 0)
        size = max(_ROWS_PER_PARAMETER * local.n_free, _FEWEST_ROWS)
        codes = self._hypothesis.widen(self._spanning_rows(counts, size, rng))
        scores = e_step_for(network, codes).means(local.probabilities, local.statistics)
        values = np.linalg.svd(scores @ local.tangent, compute_uv=False)
        tolerance = _RANK_TOLERANCE * np.sqrt((local.statistics**2).sum())
        return Rank(int((values > tolerance).sum()), local.n_free)

    def _generic_point(self, near: Array, rng: np.random.Generator) -> NetworkLinearisation:
        """Probabilities that are positive on the support and meet the constraints."""
        network = self._network
        noise = rng.standard_normal(network.size)
        if self._hypothesis.constraints is None:
            start = np.exp(_WIDE_SPREAD * noise)
        else:
            start = (near + _OFF_BOUNDARY) * np.exp(_NARROW_SPREAD * noise)
        parametrisation = NetworkParametrisation(self._hypothesis, self.support, start)
        params = parametrisation.params(start)
        for _ in range(_MOST_STEPS):
            probabilities = parametrisation.probabilities(params)
            local = NetworkLinearisation(parametrisation, probabilities)
            step = local.restore(parametrisation.violation(probabilities))
            length = np.abs(local.statistics @ step).max()
            if length < _RESTORED:
                break
            params = params + local.root @ step / max(length / _LONGEST_STEP, 1.0)
        return local

    def _spanning_rows(self, counts: Counts, size: int, rng: np.random.Generator) -> Array:
        """Observable rows with the data's patterns of gaps: all, or about `size` at random."""
        hypothesis = self._hypothesis
        strata = hypothesis.strata
        stratum = strata.locate(counts.codes)
        is_gap = counts.codes < 0
        has_complete = np.bincount(stratum, ~is_gap.any(axis=1), len(strata)) > 0
        if hypothesis.n_saturated_params <= size and (hypothesis.marked or has_complete.all()):
            return self.rows
        # A complete case shows whatever a row with gaps does.
        is_needed = ~(has_complete[stratum] & is_gap.any(axis=1))
        patterns = np.unique(np.c_[stratum, is_gap][is_needed], axis=0)
        chosen = rng.permutation(max(size, len(patterns)))[: 2 * size] % len(patterns)
        patterns = patterns[np.sort(chosen)]
        sizes = np.bincount(patterns[:, 0], minlength=len(strata))
        drawn = self.uniform.draw_whole(strata, sizes, rng)
        whole = rng.permutation(np.repeat(drawn.codes, drawn.values.astype(np.intp), axis=0))
        whole = whole[np.argsort(strata.locate(whole), kind="stable")]
        codes = whole[:, : len(hypothesis.shape)]
        if not hypothesis.marked:
            return np.where(patterns[:, 1:], -1, codes)
        marked = list(hypothesis.marked)
        codes[:, marked] = np.where(whole[:, -len(marked) :], -1, codes[:, marked])
        return codes


def _spread(mask: Array, own: Axes, axes: Axes) -> Array:
    """A table on the variables `own`, shaped to broadcast against one on `axes`."""
    order = sorted(range(len(own)), key=lambda place: axes.index(own[place]))
    shape = [mask.shape[own.index(axis)] if axis in own else 1 for axis in axes]
    return mask.transpose(order).reshape(shape)
