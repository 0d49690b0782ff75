"""Weighted counts from a survey.

The estimate maximises the likelihood that these counts would have as frequencies. Only the
covariance of its score differs, and that comes from the design (Binder 1983).
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from scipy import sparse

from skcat._cells.counts import cell_keys, find_keys
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._hypothesis.loglinear.designs import Design
from skcat._likelihood.base import Likelihood
from skcat._numerics.linear_algebra import compact
from skcat._numerics.survey_design import SurveyDesign
from skcat._typing import Array, Sparse


class SurveyScores:
    """The variance of a sum Σ n u over the observed rows is Σ `signs` (`root` u)².

    `design` has a column for each of the rows `codes`, whose counts are `counts`.
    """

    def __init__(
        self, likelihood: Likelihood, design: SurveyDesign, codes: Array, counts: Array
    ) -> None:
        self.likelihood, self.design, self.codes, self.counts = likelihood, design, codes, counts
        # Standard errors and tests use the same sums, which are kept here by what they are of.
        self.known: dict[Hashable, Array | Sparse] = {}

    def recoded(self, likelihood: Likelihood, codes: Array) -> "SurveyScores":
        """The same rows in the same order, as another fit of the same data codes them."""
        return SurveyScores(likelihood, self.design, codes, self.counts)

    def by_row(self) -> "SurveyScores":
        """Scores whose `root` is the identity, so that deviations are each row's own values."""
        scores = self.recoded(self.likelihood, self.codes)
        scores._spread = [(sparse.eye_array(len(self.codes), format="csr"), 1.0)]
        return scores

    @cached_property
    def _spread(self) -> list[tuple[Array | Sparse, float]]:
        pairs = zip(*self.design.spread(self.counts), strict=True)
        return [(block, sign) for block, sign in pairs if block.shape[0]]

    @cached_property
    def root(self) -> Array | Sparse:
        blocks = [block for block, _ in self._spread]
        if not any(map(sparse.issparse, blocks)):
            return np.vstack(blocks)
        return compact(sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr"))

    @cached_property
    def signs(self) -> Array:
        return np.concatenate([np.full(block.shape[0], sign * 1.0) for block, sign in self._spread])

    @property
    def blocks(self) -> list[slice]:
        """The runs of rows of `root` that are alike in sign and in sparsity."""
        ends = np.cumsum([0, *(block.shape[0] for block, _ in self._spread)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def of_statistics(
        self, table: Distribution, margins: Margins, design: Design | None
    ) -> Array | Sparse:
        """`root` times each row's expectation of a design on the cells of `margins`."""
        return self.likelihood.sum_expectations(self.root, self.codes, table, margins, design)

    def of_cells(self, table: Distribution, margins: Margins) -> Array | Sparse:
        """The same for the indicators of those cells."""
        return self.of_statistics(table, margins, None)

    def of_rows(self, codes: Array) -> Array | Sparse:
        """The column of `root` for each of some whole cells, and zeros for one that is empty."""
        shape = self.likelihood.hypothesis.shape
        own, wanted = (cell_keys(each, shape, range(len(shape))) for each in (self.codes, codes))
        order = np.argsort(own)
        places = find_keys(own[order], wanted)
        return compact(self.root[:, order[places]] * (places >= 0))
