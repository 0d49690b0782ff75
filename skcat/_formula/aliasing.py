"""Find the columns of a sparse design that are linear combinations of earlier ones.

Column j is one exactly when some null vector has its last non-zero at j. So the work is to find
the null space, which is small, and the sparse factorization is free to take columns in any order.
"""

import numpy as np
from scipy import sparse

from skcat._limits import MATRIX_ENTRIES
from skcat._typing import Array, Sparse

# With columns of unit length: a shorter combination is zero, as in R's glm.
_ZERO = 1e-11
_NEGLIGIBLE_WEIGHT = 1e-8
# Cross-products lose half the digits, so they only pick out columns for a closer look.
_SMALL_PIVOT = 1e-5
_RIDGE = 1e-13
_DENSE_ENTRIES = 10_000


def find_aliased(earlier: Sparse, candidates: Sparse) -> Array:
    """Mark the candidates that lie in the span of `earlier` and the candidates before them."""
    matrix = sparse.hstack([earlier, candidates], format="csc")
    aliased = np.diff(matrix.indptr) == 0
    used = np.flatnonzero(~aliased)
    if len(used):
        null = _null_space(_unit_columns(matrix[:, used]))
        is_candidate = used >= earlier.shape[1]
        aliased[used[is_candidate][_last_independent_rows(null[is_candidate])]] = True
    return aliased[earlier.shape[1] :]


def _unit_columns(matrix: Sparse) -> Sparse:
    lengths = np.hypot.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    matrix.data /= np.repeat(lengths, np.diff(matrix.indptr))
    return matrix


def _null_space(matrix: Sparse) -> Array:
    """Return an orthonormal basis of the null space."""
    if matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES:
        _check_size(matrix.shape[1] ** 2)
        return _dense_null_space(matrix.toarray())
    per_row = np.bincount(matrix.indices)
    _check_size(min(int(per_row @ per_row), matrix.shape[1] ** 2))
    gram = (matrix.T @ matrix).tocsc()
    # Taking the sparsest columns first keeps the factors sparse.
    order = np.argsort(np.diff(gram.indptr), kind="stable")
    factors = _factorize(gram, order, _RIDGE)
    is_independent = factors.U.diagonal()[factors.perm_c] > _SMALL_PIVOT
    independent = order[is_independent]
    suspect = order[~is_independent]
    if not len(suspect):
        return np.zeros((len(order), 0))
    _check_size(max(matrix.shape) * len(suspect))
    basis = matrix[:, independent]
    solve = _factorize(gram, independent, 0.0).solve
    combinations = np.zeros((len(order), len(suspect)))
    combinations[suspect, np.arange(len(suspect))] = 1.0
    # Regress the suspect columns on the independent ones; repeating it wins back the lost digits.
    for _ in range(3):
        combinations[independent] -= solve(basis.T @ (matrix @ combinations))
    combinations = np.linalg.qr(combinations)[0]
    return combinations @ _dense_null_space(matrix @ combinations)


def _factorize(gram: Sparse, order: Array, ridge: float) -> Sparse:
    from scipy.sparse.linalg import splu

    part = (gram[:, order][order] + ridge * sparse.eye_array(len(order))).tocsc()
    return splu(part, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _dense_null_space(matrix: Array) -> Array:
    _, lengths, directions = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return directions[np.count_nonzero(lengths > _ZERO) :].T


def _last_independent_rows(matrix: Array) -> list[int]:
    """List the rows that are independent of those below them."""
    basis = np.empty((matrix.shape[1], matrix.shape[1]))
    rows: list[int] = []
    for row in np.flatnonzero(np.linalg.norm(matrix, axis=1) > _NEGLIGIBLE_WEIGHT)[::-1]:
        if len(rows) == len(basis):
            break
        found = basis[: len(rows)]
        rest = matrix[row]
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal.
            rest = rest - (found @ rest) @ found
        if (length := np.linalg.norm(rest)) > _NEGLIGIBLE_WEIGHT:
            basis[len(rows)] = rest / length
            rows.append(int(row))
    return rows


def _check_size(entries: int) -> None:
    MATRIX_ENTRIES.check(
        entries, "Finding the formula's redundant columns", "Use fewer terms or categories."
    )
