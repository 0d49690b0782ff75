"""Score and Wald statistics for many terms of a hierarchical model whose cells are listed.

In dummy coding a parameter is a cell of a margin, and the information between two parameters is
the fitted count in the cell that they share. So all of it can be looked up among the margins.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from skcat._cells.marginal_totals import all_totals
from skcat._numerics.linear_algebra import TINY, inverse_root, row_batches
from skcat._typing import Array, Axes
from skcat.model_selection._stepwise.hierarchies import Terms

# On the boundary the information is singular. This share of its diagonal is added to it.
_RIDGE = 1e-9


class ListedModel:
    """The model `terms` with its fitted `table`, which has a dimension for each of `axes`."""

    def __init__(self, terms: Terms, axes: Axes, table: Array) -> None:
        self._axes = axes
        self._table = table
        self._strides = np.array([math.prod(table.shape[at + 1 :]) for at in range(table.ndim)])
        ordered = [(), *sorted(terms)]
        own = [self._cells_of(term) for term in ordered]
        self._cells = np.vstack(own)
        starts = np.cumsum([0, *map(len, own)])
        self._params_of = dict(zip(ordered, map(range, starts, starts[1:]), strict=False))
        self._totals = all_totals(table)

    def _cells_of(self, term: Axes, first: int = 1) -> Array:
        """The cells of a term's margin from the category `first` on, with 0 for other variables."""
        return _margin_cells(self._table.shape, tuple(map(self._axes.index, term)), first)

    def _information(self, cells: Array) -> Array:
        """Between the model's parameters and those at `cells`."""
        left, right = (_indicators(each, self._table.shape) for each in (self._cells, cells))
        offsets = np.concatenate(
            [np.arange(1, k) * s for k, s in zip(self._table.shape, self._strides, strict=True)]
        )
        # The shared cell has the categories of both, counting once those on which they agree.
        places = (left @ offsets)[:, None] + (1 - left) @ (right * offsets).T
        n_clashes = (self._cells > 0) * 1.0 @ (cells > 0).T - left @ right.T
        return np.take(self._totals, places.astype(np.intp), mode="clip") * (n_clashes == 0)

    @cached_property
    def _root(self) -> Array:
        """F, where F Fᵀ is the covariance of the parameters."""
        information = self._information(self._cells)
        diagonal = np.diag(information)
        return inverse_root(information + np.diag(np.where(diagonal > 0, _RIDGE * diagonal, 1.0)))

    def margins(self, terms: Sequence[Axes]) -> Array:
        """The fitted margins of some terms of one shape, stacked."""
        places = np.array([self._cells_of(term, first=0) for term in terms]) @ self._strides
        shape = [self._table.shape[self._axes.index(axis)] for axis in terms[0]]
        tables = self._totals[places].reshape(len(terms), *shape)
        for axis in range(1, tables.ndim):
            view = np.moveaxis(tables, axis, 0)
            view[0] -= view[1:].sum(axis=0)
        # Subtraction leaves rounding error in an empty cell.
        return tables * (tables > _RIDGE**1.5 * self._totals[0])

    def score_statistics(self, terms: Sequence[Axes], residuals: Array) -> Array:
        """For adding each of some terms of one shape, from the residuals in their margins."""
        scores = residuals[(slice(None), *[slice(1, None)] * len(terms[0]))].reshape(len(terms), -1)
        df = scores.shape[1]
        statistics = []
        for batch in row_batches(len(terms), df * max(len(self._cells), df)):
            cells = np.vstack([self._cells_of(term) for term in terms[batch]])
            explained = (self._information(cells).T @ self._root).reshape(-1, df, len(self._root))
            own = self._totals[cells @ self._strides].reshape(-1, df, 1) * (1 + _RIDGE)
            marginal = np.where(own > 0, own, 1.0) * np.eye(df)
            variances = marginal - explained @ explained.swapaxes(1, 2)
            statistics.append(_quadratic_forms(variances, scores[batch]))
        return np.concatenate(statistics)

    @cached_property
    def _params(self) -> Array:
        """The weighted regression of the logarithms of the fit on the design, which is exact."""
        weighted = self._table * np.log(np.maximum(self._table, TINY))
        return self._root @ (self._root.T @ all_totals(weighted)[self._cells @ self._strides])

    def wald_statistics(self, terms: Sequence[Axes]) -> Array:
        """For dropping each of some terms of one shape."""
        numbers = np.array([self._params_of[term] for term in terms])
        roots = self._root[numbers]
        return _quadratic_forms(roots @ roots.swapaxes(1, 2), self._params[numbers])


@lru_cache(maxsize=4096)
def _margin_cells(shape: Axes, places: Axes, first: int) -> Array:
    sizes = [shape[at] - first for at in places]
    cells = np.zeros((math.prod(sizes), len(shape)), dtype=np.intp)
    cells[:, list(places)] = np.indices(sizes).reshape(len(sizes), len(cells)).T + first
    return cells


def _indicators(cells: Array, shape: Axes) -> Array:
    """A column for each category of each variable but its first."""
    variables = np.repeat(np.arange(len(shape)), np.array(shape) - 1)
    categories = np.concatenate([np.arange(1, size) for size in shape])
    return (cells[:, variables] == categories).astype(float)


def _quadratic_forms(matrices: Array, vectors: Array) -> Array:
    """vᵀ M⁻¹ v for each of a batch."""
    ridge = np.eye(matrices.shape[-1]) * (_RIDGE * matrices + TINY)
    return (vectors * np.linalg.solve(matrices + ridge, vectors[..., None])[..., 0]).sum(axis=1)
