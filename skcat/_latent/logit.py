"""A multinomial logit in covariates, as a factor (Dayton and Macready 1988).

Its first variable numbers the covariate patterns: the distinct rows of the design. So its size
grows with the rows of the data, and not with the table of the covariates. The M-step is one step
of Newton's method (Bandeen-Roche, Miglioretti, Zeger and Rathouz 1997), with step halving.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._cells.strata import Strata
from skcat._latent.factors import LEAST_LOG, Factor, FreeFactor, ParameterLabel, log_where_positive
from skcat._numerics.linear_algebra import dense, divide, row_batches, times
from skcat._table import TableData
from skcat._typing import Array, Sparse

# One M-step changes the logits by at most this, as a root mean square over the individuals.
_LONGEST_STEP = 2.0
# Newton's step surely gains if the changes of a row's logits span less than 1.79, which solves
# exp(r) = 1 + r + r². So a step that changes no logit by more than this needs no check.
_SAFE_CHANGE = 0.89
# Where covariates separate the classes, the information for each individual tends to zero in some
# direction. EM stops moving in it below the first of these, and Newton's method below the second.
# Below the third, the coefficients concerned are reported as infinite.
_NO_INFORMATION = 1e-10
_DIVERGED = 1e-8
_SEPARATED = 1e-6
# A coefficient is involved if it has this share of such a direction.
_INVOLVED = 1e-3
# This bound keeps EM's unknowns from overflow and underflow.
_LARGEST_COEFFICIENT = 200.0
# A design is sparse if at most one in this many of its entries is filled.
_SPARSE_ONE_IN = 4


class _SparseProducts(NamedTuple):
    """The products of all pairs of some sparse columns, and the map from those to the basis."""

    products: Sparse
    to_basis: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class LogitFactor(Factor):
    """A class given the covariate pattern, and perhaps given the class before it.

    `matrix` is the design, with independent `columns`, and `totals` has each pattern's size.
    Each earlier class, or *origin*, has coefficients of its own. Arrays of the cells have the shape
    (pattern, origin, class, start), with one origin if there is no earlier class.

    EM's unknowns are the exponentials of the coefficients against class 0, in an orthonormal basis.
    """

    matrix: Array
    columns: tuple[ParameterLabel, ...]
    totals: Array

    @property
    def n_classes(self) -> int:
        return int(self.contexts.widths[0])

    @property
    def n_origins(self) -> int:
        return len(self.contexts.widths) // len(self.matrix)

    @property
    def has_boundary(self) -> bool:
        return False

    def _by_pattern(self, values: Array) -> Array:
        """The cells' values, with axes for the pattern, the origin and the class."""
        return values.reshape(len(self.matrix), self.n_origins, self.n_classes, *values.shape[1:])

    @cached_property
    def _shares(self) -> Array:
        return self.totals / self.totals.sum()

    @cached_property
    def _to_coefficients(self) -> Array:
        """From coordinates in the orthonormal basis to the coefficients of `matrix`."""
        return np.linalg.inv(np.linalg.qr(self.matrix * np.sqrt(self._shares)[:, None], mode="r"))

    @cached_property
    def _basis(self) -> Array:
        return np.asfortranarray(self.matrix @ self._to_coefficients)

    @cached_property
    def _longest_row(self) -> float:
        return float(np.linalg.norm(self._basis, axis=1).max())

    # For EM

    @property
    def n_unknowns(self) -> int:
        return self.n_origins * (self.n_classes - 1) * self.matrix.shape[1]

    def nearest(self, logs: Array) -> Array:
        fitted = np.tensordot(self._basis.T * self._shares, self._by_pattern(logs), axes=1)
        return self.from_logs((fitted[:, :, 1:] - fitted[:, :, :1]).reshape(-1, logs.shape[1]))

    def from_logs(self, logs: Array) -> Array:
        return np.exp(logs.clip(-_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT))

    def probabilities(self, unknowns: Array) -> Array:
        n_columns = self.matrix.shape[1]
        coordinates = np.zeros((n_columns, self.n_origins, self.n_classes, unknowns.shape[1]))
        coordinates[:, :, 1:] = np.log(unknowns).reshape(coordinates[:, :, 1:].shape)
        logits = (self._basis @ coordinates.reshape(n_columns, -1)).reshape(
            -1, *coordinates.shape[1:]
        )
        bound = self._longest_row * np.linalg.norm(coordinates, axis=0).max()
        return _softmax(logits, bound).reshape(-1, unknowns.shape[1])

    def weights(self, counts: Array) -> Array:
        return np.full((self.n_unknowns, counts.shape[1]), self.totals.sum() / self.n_classes)

    def m_step(self, unknowns: Array, probabilities: Array, counts: Array) -> Array:
        if not self.n_unknowns:
            return unknowns
        probabilities = self._by_pattern(probabilities)
        counts = self._by_pattern(counts)
        # Class 0 is the reference, so its expected counts are not needed.
        expected = probabilities[:, :, 1:] * np.einsum("gfks->gfs", counts)[:, :, None]
        # One system for each origin and start, over the classes and the columns.
        score = (self._sums(counts)[:, :, 1:] - self._sums(expected)).transpose(1, 3, 2, 0)
        values, vectors = np.linalg.eigh(self._information(probabilities, expected))
        logs = np.log(unknowns).reshape(-1, self.n_origins, self.n_classes - 1, unknowns.shape[1])
        # A step that the bound cut short would lower the likelihood.
        is_near_bound = np.abs(logs).max(axis=(0, 2)) > _LARGEST_COEFFICIENT / 2
        least = np.where(is_near_bound, _SEPARATED, _NO_INFORMATION) * self.totals.sum()
        values *= values > least[:, :, None]
        step = times(vectors, divide(times(vectors.mT, score.reshape(values.shape)), values))
        step /= np.maximum(np.linalg.norm(step, axis=2, keepdims=True) / _LONGEST_STEP, 1.0)
        step = step.reshape(score.shape).transpose(3, 0, 2, 1)
        logs += self._halved_until_uphill(step, probabilities, counts)
        return self.from_logs(logs.reshape(unknowns.shape))

    def _halved_until_uphill(self, step: Array, probabilities: Array, counts: Array) -> Array:
        """Newton's step can overshoot at a rare level or an outlier, and EM would then cycle."""
        longest = self._longest_row * np.linalg.norm(step, axis=0).max(axis=(0, 1))
        starts = np.flatnonzero(longest > _SAFE_CHANGE)
        while len(starts):
            changes = np.tensordot(self._basis, step[..., starts], axes=1).clip(None, -LEAST_LOG)
            before = probabilities[..., starts]
            sums = before[:, :, 0] + np.einsum("gfks,gfks->gfs", before[:, :, 1:], np.exp(changes))
            expected = counts[..., starts]
            gains = np.einsum("gfks,gfks->s", expected[:, :, 1:], changes)
            gains -= np.einsum("gfks,gfs->s", expected, np.log(sums))
            starts = starts[gains < 0]
            step[..., starts] /= 2
            longest[starts] /= 2
            starts = starts[longest[starts] > _SAFE_CHANGE]
        return step

    def _sums(self, values: Array) -> Array:
        """Sums over the patterns, weighted by each column of the basis."""
        return (self._basis.T @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def _information(self, probabilities: Array, expected: Array) -> Array:
        """For each origin and start, the information on the coordinates, by class and column.

        `expected` has the expected counts of the classes after the first. The information is a sum
        over the pairs of classes, which loses no digits where one class is certain.
        """
        n_columns = self.matrix.shape[1]
        batch = self.n_origins, probabilities.shape[3]
        pairs = list(combinations(range(self.n_classes), 2))
        blocks = np.zeros((len(pairs), n_columns**2, math.prod(batch)))
        for rows, products in self._column_products():
            for block, (one, other) in zip(blocks, pairs, strict=True):
                weights = probabilities[rows, :, one] * expected[rows, :, other - 1]
                block += products @ weights.reshape(len(weights), -1)
        classes = np.eye(self.n_classes)[:, 1:]
        signs = np.array([classes[other] - classes[one] for one, other in pairs])
        blocks = blocks.reshape(len(pairs), n_columns, n_columns, *batch)
        if self._sparse_products is not None:
            to_basis = self._sparse_products.to_basis
            blocks = np.einsum("ia,pijfs,jb->pabfs", to_basis, blocks, to_basis, optimize=True)
        size = (self.n_classes - 1) * n_columns
        return np.einsum("pk,pl,pijfs->fskilj", signs, signs, blocks).reshape(*batch, size, size)

    def _column_products(self) -> Iterator[tuple[slice, Array | Sparse]]:
        """Batches of patterns, each with the products of all pairs of columns: (pair, pattern)."""
        if self._sparse_products is not None:
            yield slice(None), self._sparse_products.products
            return
        n_columns = self.matrix.shape[1]
        for rows in row_batches(len(self.matrix), n_columns**2):
            columns = self._basis.T[:, rows]
            yield rows, (columns[:, None] * columns).reshape(n_columns**2, -1)

    @cached_property
    def _sparse_products(self) -> _SparseProducts | None:
        """For a design that is mostly zeros, as with a factor of many levels. Its basis is not."""
        is_filled = self.matrix != 0
        if _SPARSE_ONE_IN * is_filled.sum() > is_filled.size:
            return None
        # Numeric columns are made orthogonal, so that their units and origins cost no digits.
        is_numeric = is_filled.mean(axis=0) > 0.5
        columns = self.matrix.copy()
        columns[:, is_numeric] = np.linalg.qr(columns[:, is_numeric])[0]
        to_basis = np.linalg.inv((self._basis.T * self._shares) @ columns)
        ones = np.ones((columns.shape[1], 1))
        by_column = sparse.csr_array(columns.T)
        products = sparse.kron(by_column, ones, "csr") * sparse.kron(ones, by_column, "csr")
        return _SparseProducts(sparse.csc_array(products), to_basis)

    # For derivatives

    def design(self, support: Array, near: Array) -> Sparse:
        classes = sparse.kron(sparse.eye_array(self.n_origins), np.eye(self.n_classes)[:, 1:])
        return sparse.csr_array(sparse.kron(self._basis, sparse.csr_array(classes)))

    def diverging(self, probabilities: Array) -> Array:
        if not self.n_unknowns:
            return super().diverging(probabilities)
        values, vectors = self._eigensystem(probabilities)
        found = []
        for origin, number in np.argwhere(values < _DIVERGED):
            direction = np.zeros((self.matrix.shape[1], self.n_origins, self.n_classes - 1))
            direction[:, origin] = vectors[origin, :, number].reshape(self.n_classes - 1, -1).T
            found.append(direction.ravel())
        return np.reshape(found, (len(found), self.n_unknowns)).T

    def _eigensystem(self, probabilities: Array) -> tuple[Array, Array]:
        """The eigenvalues and vectors of each origin's information, if all started there."""
        fitted = self._by_pattern(probabilities[:, None])
        expected = fitted[:, :, 1:] * self._shares[:, None, None, None]
        return np.linalg.eigh(self._information(fitted, expected)[:, 0])

    def closure(self, support: Array) -> Array:
        return self.allowed

    # Coefficients, as they are reported

    @property
    def _contrasts(self) -> list[tuple[int, int]]:
        return contrasts(self.n_classes)[: self.n_origins * (self.n_classes - 1)]

    def parameter_labels(self, data: TableData, strata: Strata) -> Iterator[ParameterLabel]:
        names = self.variable_names(data)[1:]
        for contrast in self._contrasts:
            classes = zip(names, contrast[-len(names) :], strict=True)
            prefix = ":".join(f"{name}[{number}]" for name, number in classes)
            for column in self.columns:
                yield ParameterLabel(f"{prefix}:{column.name}", ":".join([*names, column.term]))

    def parameters(self, probabilities: Array, strata: Strata) -> tuple[Array, Array]:
        values = self._coefficients(log_where_positive(probabilities), probabilities)
        return values.ravel(), self._is_infinite(probabilities).ravel()

    def parameter_gradient(
        self, probabilities: Array, strata: Strata, log_gradient: Array | Sparse
    ) -> Array:
        return self._coefficients(log_gradient, probabilities).reshape(-1, log_gradient.shape[1])

    def separating_terms(self, probabilities: Array) -> set[str]:
        _, involved = np.nonzero(self._is_infinite(probabilities))
        return {self.columns[column].term for column in involved}

    def _coefficients(self, logs: Array | Sparse, probabilities: Array) -> Array:
        """The coefficients (contrast, column, …) from the cells' log probabilities.

        The map is linear, so it also takes their derivatives to those of the coefficients.
        """
        cells = self._by_pattern(np.arange(len(probabilities)))
        # A probability that was bounded away from zero no longer shows its logit.
        is_exact = self._by_pattern(probabilities).min(axis=2) > np.exp(LEAST_LOG + 10)
        found = np.zeros((len(self._contrasts), self.matrix.shape[1], *logs.shape[1:]))
        for number, (origin, to) in enumerate(self._contrasts):
            own = cells[is_exact[:, origin], origin]
            solver = self._to_coefficients @ np.linalg.pinv(self._basis[is_exact[:, origin]])
            found[number] = dense(solver @ (logs[own[:, to]] - logs[own[:, origin]]))
        return found

    def for_new_rows(
        self, probabilities: Array, shape: Sequence[int], has_covariates: Array, design: Array
    ) -> tuple[Factor, Array]:
        """A row that lacks a covariate has the probabilities averaged over the fitted rows."""
        coefficients = self._coefficients(log_where_positive(probabilities), probabilities)
        logits = np.zeros((len(design), self.n_origins, self.n_classes, 1))
        for (origin, to), own in zip(self._contrasts, coefficients, strict=True):
            logits[:, origin, to, 0] = design @ own
        average = np.average(self._by_pattern(probabilities), axis=0, weights=self.totals)
        predicted = np.tile(average, (len(has_covariates), 1, 1))
        predicted[has_covariates] = _softmax(logits, np.inf)[..., 0]
        return FreeFactor.on(shape, self.uses, self.n_given), predicted.ravel()

    def _is_infinite(self, probabilities: Array) -> Array:
        """Marks the coefficients (contrast, column) that diverge because of separation."""
        n_columns = self.matrix.shape[1]
        marks = np.zeros((len(self._contrasts), n_columns), dtype=bool)
        if not marks.size:
            return marks
        values, vectors = self._eigensystem(probabilities)
        # Coefficients are compared as those of columns of unit length.
        standardised = self._to_coefficients * np.sqrt(self._shares @ self.matrix**2)[:, None]
        for number, (origin, to) in enumerate(self._contrasts):
            flat = vectors[origin][:, values[origin] < _SEPARATED]
            by_class = flat.reshape(self.n_classes - 1, n_columns, flat.shape[1])
            directions = standardised @ np.concatenate([0 * by_class[:1], by_class])
            moves = np.abs(directions[to] - directions[origin])
            marks[number] = (moves > _INVOLVED * np.abs(directions).max(axis=(0, 1))).any(axis=1)
        return marks


def contrasts(n_classes: int) -> list[tuple[int, int]]:
    """Each origin with each other class, in the order of the coefficients.

    With no earlier class the only origin is 0. So the reference is always the origin.
    """
    return list(permutations(range(n_classes), 2))


def _softmax(logits: Array, bound: float) -> Array:
    """In place, along the third of four axes. No logit is larger in size than `bound`."""
    if 2 * bound > -LEAST_LOG:
        logits -= logits.max(axis=2, keepdims=True)
        np.maximum(logits, LEAST_LOG, out=logits)
    np.exp(logits, out=logits)
    logits *= 1 / np.einsum("gfks->gfs", logits)[:, :, None]
    return logits
