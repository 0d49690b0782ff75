"""Probabilities for new rows, and their averages over the fitted rows at chosen covariates.

The averages are predictive margins (Lane and Nelder 1982; Graubard and Korn 1999). Each column of
the design is a part that depends on the chosen covariates times a part that depends on the row's
others. So both parts are built once, and η at every point and row is a product of two matrices.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skcat._numerics.keys import row_keys
from skcat._numerics.linear_algebra import IN_CACHE, TINY, dense, row_batches
from skcat._regression.diagnostics import crossing_message
from skcat._regression.fit import RegressionFit
from skcat._table.labels import positions
from skcat._table.roles.covariates import Covariates, take
from skcat._typing import Array, Sparse
from skcat._warn import warn
from skcat.exceptions import BoundaryWarning, DataWarning

# Rows whose η agree within this are averaged first, which moves a probability by about 1e-7.
_BIN_WIDTH = 0.004
# With fewer points, finding such rows takes longer than it saves.
_POINTS_WORTH_MERGING = 8
# Below this share of its scale, a difference is rounding error.
_NEGLIGIBLE = 1e-7


def probabilities_of(fit: RegressionFit, covariates: Covariates, n_rows: int) -> Array:
    """A row for each of `rows.classes`, and a column for each new row."""
    predictor, is_covered = fit.model.predictor_of(covariates, n_rows)
    eta, _, is_crossed = _uncrossed(fit, predictor.values(fit.estimate.params))
    probabilities = fit.model.inverse.probabilities(eta)
    n_invalid = np.count_nonzero(is_crossed | _is_outside(probabilities))
    warn_of_invalid(fit, int(n_invalid), n_rows, "They were cut off at 0 and 1.")
    if not is_covered.all():
        warn(
            f"In {np.count_nonzero(~is_covered):,} rows the prediction needs a parameter that "
            "collinearity left without an estimate. It was taken as 0.",
            DataWarning,
        )
    result = np.zeros((len(fit.rows.classes), n_rows))
    result[positions(fit.model.categories, fit.rows.classes)] = probabilities.clip(0, 1)
    return result


def warn_of_invalid(fit: RegressionFit, n_invalid: int, n_rows: int, treatment: str) -> None:
    """Warn of rows where the model gives no valid probabilities, and say what was done."""
    if n_invalid and len(fit.model.categories) > 2:
        warn(crossing_message(n_invalid, n_rows), BoundaryWarning)
    elif n_invalid:
        warn(
            f"Under link={fit.options.link.name!r} the predictions for {n_invalid:,} of {n_rows:,} "
            f"rows lie outside 0 to 1. {treatment} Those of link='logit' cannot, and "
            "results.effects gives their differences and ratios.",
            BoundaryWarning,
        )


def _is_outside(probabilities: Array) -> Array:
    return probabilities.min(axis=0) < -_NEGLIGIBLE


def _uncrossed(fit: RegressionFit, eta: Array) -> tuple[Array, Array | None, Array]:
    """η with any cumulative logits that cross put back in order; that order; and which rows did."""
    is_falling = (np.diff(eta, axis=0) < 0) & fit.model.measure.is_cumulative
    is_crossed = np.asarray(is_falling.any(axis=0))
    if not is_crossed.any():
        return eta, None, is_crossed
    order = np.argsort(eta, axis=0)
    return np.take_along_axis(eta, order, axis=0), order, is_crossed


class Averages(NamedTuple):
    """Weighted sums over the rows, of shape (points, categories), with their gradients.

    They are NaN at a point where some row needs a parameter that has no estimate.
    """

    values: Array
    gradients: Array  # by the solver's parameters, on the last axis
    n_invalid: int  # the most rows at any point whose probabilities crossed or left their range


class _RowBatch(NamedTuple):
    """The rows' part of the design, of shape (columns, rows). A merged row stands for `sizes`."""

    columns: Array
    weights: Array
    sizes: Array


def average_probabilities(
    fit: RegressionFit,
    points: Covariates,
    n_points: int,
    covariates: Covariates,
    weights: Array,
    may_merge: bool = True,
) -> Averages:
    """The weighted sum of the rows' probabilities at each of the `points`.

    `covariates` has the rows' other covariates. Rows that are nearly alike are merged if that
    saves time, unless the caller needs every digit.
    """
    if fit.model.design.ties_to_others(points):
        return _point_by_point(fit, points, n_points, covariates, weights)
    design = _SplitDesign(fit, points, n_points)
    loadings = design.loadings(design.coefficients)
    n_components, _, n_columns = loadings.shape
    n_categories = len(fit.model.categories)
    may_merge &= n_points >= _POINTS_WORTH_MERGING and n_points * len(weights) > IN_CACHE
    values = np.zeros((n_points, n_categories))
    moments = np.zeros((n_components, n_categories, n_points, n_columns))
    n_invalid = np.zeros(n_points)
    root = np.zeros((0, n_columns))
    for batch in design.row_batches(covariates, weights):
        if fit.model.aliases:
            root = np.asarray(np.linalg.qr(np.vstack([root, batch.columns.T]), mode="r"))
        columns, shares, sizes = _merge_alike(batch, loadings) if may_merge else batch
        weighted = (columns * shares).T
        for some in row_batches(n_points, n_components * n_categories * len(shares), IN_CACHE):
            probabilities, jacobian, is_invalid = _evaluate(fit, loadings[:, some] @ columns)
            values[some] += (probabilities @ shares).T
            moments[:, :, some] += jacobian @ weighted
            n_invalid[some] += is_invalid @ sizes
    values[~design.is_estimable(root)] = np.nan
    return Averages(values, design.gradients(moments), int(n_invalid.max()))


def _point_by_point(
    fit: RegressionFit, points: Covariates, n_points: int, covariates: Covariates, weights: Array
) -> Averages:
    """For a design that does not split, as when only x is set in log(x + z)."""
    found = []
    for point in range(n_points):
        fixed = {name: take(own, np.full(len(weights), point)) for name, own in points.items()}
        found.append(average_probabilities(fit, {}, 1, covariates | fixed, weights))
    values, gradients, n_invalid = zip(*found, strict=True)
    return Averages(np.concatenate(values), np.concatenate(gradients), max(n_invalid))


def _evaluate(fit: RegressionFit, eta: Array) -> tuple[Array, Array, Array]:
    """Probabilities, their derivatives by η, and where they are invalid, by point and then row."""
    shape = eta.shape[1:]
    eta, order, is_crossed = _uncrossed(fit, eta.reshape(len(eta), -1))
    probabilities = fit.model.inverse.probabilities(eta)
    jacobian = fit.model.inverse.jacobian(eta, probabilities)
    if order is not None:
        np.put_along_axis(jacobian, order[:, None], jacobian.copy(), axis=0)
    return (
        probabilities.reshape(-1, *shape),
        jacobian.reshape(*jacobian.shape[:2], *shape),
        (is_crossed | _is_outside(probabilities)).reshape(shape),
    )


class _SplitDesign:
    """The design as a part for each point times a part for each row.

    Any offset is one more column, whose coefficient is 1.
    """

    def __init__(self, fit: RegressionFit, points: Covariates, n_points: int) -> None:
        model = self._model = fit.model
        by_point, point_columns = model.design.part(points)
        others = [name for name in model.design.variables if name not in points]
        self._by_row, self._row_columns = model.design.part(others)
        self._at_points = dense(by_point.columns(points, n_points))[point_columns].T
        self._offset = fit.rows.offset
        if self._offset is not None:
            offsets = np.broadcast_to(np.asarray(points.get(self._offset, 1.0)), n_points)
            self._at_points = np.column_stack([self._at_points, offsets])
            self._row_columns = np.append(self._row_columns, len(self._by_row.names))
        # Each column's named parameter in each component. One that has none gets the last, a zero.
        counts = np.bincount(model.column_of, minlength=len(self._row_columns))
        components = np.arange(len(model.components))[:, None] * (counts > 1)
        self._places = np.where(counts > 0, np.cumsum(counts) - counts + components, -1)
        self._to_named = np.pad(np.nan_to_num(model.to_named), [(0, 1), (0, 0)])
        self.coefficients = (self._to_named @ fit.estimate.params)[self._places]
        self.coefficients[:, len(point_columns) :] = 1.0

    def row_batches(self, covariates: Covariates, weights: Array) -> Iterator[_RowBatch]:
        if not covariates:
            # Every covariate is set, so the rows are all alike.
            total = weights.sum(keepdims=True)
            yield _RowBatch(self._row_part({}, 1), total, np.array([len(weights)]))
            return
        for rows in row_batches(len(weights), len(self._by_row.names)):
            size = rows.stop - rows.start
            some = {name: take(own, rows) for name, own in covariates.items()}
            yield _RowBatch(self._row_part(some, size), weights[rows], np.ones(size))

    def _row_part(self, covariates: Covariates, n_rows: int) -> Array:
        columns = dense(self._by_row.columns(covariates, n_rows))
        if self._offset is None:
            return columns
        offsets = np.asarray(covariates.get(self._offset, 1.0))
        return np.vstack([columns, np.broadcast_to(offsets, n_rows)])

    def loadings(self, coefficients: Array) -> Array:
        """For each set of the columns' coefficients, those of the rows' part at each point."""
        n_points, n_columns = self._at_points.shape
        products = (coefficients[:, None] * self._at_points).reshape(-1, n_columns)
        sums = _group_sums(self._row_columns, np.ones(n_columns)) @ products.T
        return sums.T.reshape(len(coefficients), n_points, -1)

    def gradients(self, moments: Array) -> Array:
        """From derivatives by the `loadings` of each component to those by the parameters."""
        by_component = (
            (own[:, :, self._row_columns] * self._at_points) @ self._to_named[places]
            for own, places in zip(moments, self._places, strict=True)
        )
        return np.swapaxes(sum(by_component), 0, 1)

    def is_estimable(self, root: Array) -> Array:
        """Whether all rows keep the design's aliases at each point. `root` is R of their QR."""
        is_kept = np.ones(len(self._at_points), dtype=bool)
        lengths = np.linalg.norm(root, axis=0)[self._row_columns]
        for alias in self._model.aliases:
            contrast = np.pad(alias.contrast, (0, len(lengths) - len(alias.contrast)))
            misses = np.linalg.norm(self.loadings(contrast[None])[0] @ root.T, axis=1)
            is_kept &= misses <= _NEGLIGIBLE * (np.abs(contrast * self._at_points) @ lengths)
        return is_kept


def _merge_alike(batch: _RowBatch, loadings: Array) -> _RowBatch:
    """Replace rows whose η nearly agree at every point by their weighted mean.

    The error is of second order in the bins' width. Without interactions η varies over the rows in
    one direction only, so any number of rows become a few thousand.
    """
    columns, weights, sizes = batch
    ranges = np.ptp(columns, axis=1)
    varying = np.flatnonzero(ranges)
    scaled = loadings.reshape(-1, len(columns))[:, varying] * ranges[varying]
    left, lengths, right = np.linalg.svd(scaled, full_matrices=False)
    reaches = lengths * np.abs(left).max(axis=0)
    directions = (reaches[:, None] * right / ranges[varying])[reaches > _NEGLIGIBLE]
    groups = np.zeros(len(weights), dtype=np.intp)
    if len(directions):
        along = directions @ columns[varying]
        bins = ((along - along.min(axis=1, keepdims=True)) / _BIN_WIDTH).astype(np.int64)
        groups = pd.factorize(row_keys(list(bins), (bins.max(axis=1) + 1).tolist()))[0]
    totals = np.bincount(groups, weights)
    means = (_group_sums(groups, weights) @ columns.T).T / (totals + TINY)
    return _RowBatch(means, totals, np.bincount(groups, sizes))


def _group_sums(groups: Array, weights: Array) -> Sparse:
    """The matrix that takes weighted sums within groups, which are numbered from 0."""
    return sparse.csc_array((weights, groups, np.arange(len(groups) + 1)))
