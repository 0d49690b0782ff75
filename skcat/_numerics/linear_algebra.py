"""Linear algebra on dense, sparse and batched matrices.

Factorisations go through NumPy. SciPy's wheels carry a second BLAS, and alternating between the
two thread pools makes a fit several times slower.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from scipy import linalg, sparse

from skcat._typing import Array, Sparse

# A dense matrix multiplies faster than a sparse one up to this many entries, or up to this many
# for each entry that is not zero.
_DENSE_ENTRIES = 100_000
DENSE_PER_NONZERO = 16
# The numbers in one batch of a long computation: few enough to bound its memory, or, if it reads
# them several times, few enough to stay in the processor's cache.
IN_MEMORY = 4_000_000
IN_CACHE = 200_000
# Relative sizes that stand in for zero.
_LEAST_PIVOT = 1e-12
_LEAST_EIGENVALUE = 1e-15
_LEAST_VARIANCE = 1e-18
# Added to a divisor that may be exactly zero.
TINY = 1e-300
# A triangular matrix of up to this order is inverted faster whole than by halves.
_WHOLE_TRIANGLE = 32
# A system of up to this order takes less time than it costs to wake SciPy's thread pool.
_SMALL_SYSTEM = 500


def is_faster_dense(shape: tuple[int, ...], n_nonzero: int = 0) -> bool:
    """Whether to hold a matrix dense. Without `n_nonzero`, only a small one is."""
    return math.prod(shape) <= max(_DENSE_ENTRIES, DENSE_PER_NONZERO * n_nonzero)


def row_batches(n_rows: int, row_size: int, budget: int = IN_MEMORY) -> Iterator[slice]:
    """Slices that cover `n_rows` rows of `row_size` numbers, with about `budget` numbers each."""
    step = max(budget // max(row_size, 1), 1)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def dense(matrix: Array | Sparse) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix  # type: ignore[union-attr]


def compact(matrix: Sparse) -> Array | Sparse:
    """The matrix in the form that multiplies faster."""
    if not sparse.issparse(matrix):
        return matrix
    return (
        matrix.toarray() if is_faster_dense(matrix.shape, matrix.nnz) else sparse.csr_array(matrix)
    )


def from_triplets(parts: Iterable[tuple[Array, Array, Array]], shape: tuple[int, int]) -> Sparse:
    """The sum of some sparse matrices, each given by its values, their rows and their columns."""
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def scaled_rows(matrix: Array | Sparse, scales: Array) -> Array | Sparse:
    """diag(scales) times the matrix. SciPy's broadcasting takes several times as long."""
    if not sparse.issparse(matrix):
        return matrix * scales[:, None]
    rows = sparse.csr_array(matrix)
    entries = rows.data * np.repeat(scales, np.diff(rows.indptr)), rows.indices, rows.indptr
    return sparse.csr_array(entries, shape=rows.shape, copy=True)


def block_diagonal(blocks: Array) -> Array | Sparse:
    """One matrix from a batch of equal blocks."""
    count, height, width = blocks.shape
    if count == 1 or not blocks.size:
        return blocks[0] if count == 1 else np.zeros((count * height, count * width))
    entries = (np.ascontiguousarray(blocks), np.arange(count), np.arange(count + 1))
    return compact(sparse.bsr_array(entries, shape=(count * height, count * width)))


def diagonal_blocks(matrix: Array | Sparse, count: int) -> Array:
    """The batch of equal blocks that make up a block-diagonal matrix."""
    if count == 1:
        return dense(matrix)[None]
    height = matrix.shape[0] // count
    width = matrix.shape[1] // count
    entries = sparse.coo_array(matrix)
    blocks = np.zeros((count * height, width))
    blocks[entries.row, entries.col % width] = entries.data
    return blocks.reshape(count, height, width)


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix of a batch times its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def divide(numerator: Array | float, denominator: Array) -> Array:
    """Divide, with 0 wherever the denominator is 0."""
    return numerator / np.where(denominator != 0, denominator, np.inf)


def squared_lengths(rows: Array | Sparse, factor: Array | Sparse) -> Array:
    """Squared length of each row of `rows @ factor`, a few rows at a time."""
    rows = sparse.csr_array(rows) if sparse.issparse(rows) else rows
    parts = (rows[batch] @ factor for batch in row_batches(rows.shape[0], factor.shape[1]))
    return np.concatenate([np.zeros(0), *((part * part).sum(axis=1) for part in parts)])


def cholesky(matrices: Array) -> Array | None:
    """The lower factor of each matrix, or None unless all are positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return None


def solve_definite(matrix: Array, right: Array) -> Array:
    """Solve with a matrix that is positive definite, or would be but for rounding."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        ridge = np.eye(matrix.shape[-1]) * (_LEAST_PIVOT * matrix + TINY)
        return np.linalg.solve(matrix + ridge, right)


def definite_solver(matrix: Array) -> Callable[[Array], Array]:
    """`solve_definite` for one vector after another, with a single factorisation."""
    if (factor := cholesky(matrix)) is None:
        return partial(solve_definite, matrix)
    return partial(solve_cholesky, factor)


def solve_cholesky(factor: Array, right: Array) -> Array:
    """Solve from the lower Cholesky factor. For one vector, SciPy's thread pool is not woken."""
    return linalg.lapack.dpotrs(factor.T, right)[0] if len(factor) else right


def solve_upper(factor: Array, right: Array) -> Array:
    """Solve with the upper triangle of `factor`."""
    if len(factor) <= _SMALL_SYSTEM:
        return np.linalg.solve(np.triu(factor), right)
    return linalg.solve_triangular(factor, right)


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix. By halves, as NumPy's would use the zeros too."""
    if len(factor) <= _WHOLE_TRIANGLE:
        return np.linalg.inv(factor)
    half = len(factor) // 2
    inverse = np.zeros(factor.shape)
    inverse[:half, :half] = first = invert_lower(factor[:half, :half])
    inverse[half:, half:] = second = invert_lower(factor[half:, half:])
    inverse[half:, :half] = -second @ (factor[half:, :half] @ first)
    return inverse


def inverse_root(matrix: Array) -> Array:
    """F with F Fᵀ the inverse of a matrix that is positive definite but for rounding."""
    if (factor := cholesky(matrix)) is not None:
        return invert_lower(factor).T
    scale = np.sqrt(np.diag(matrix))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE)) / scale[:, None]


def split_space(matrix: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """A basis of the range, the pseudo-inverse, and a basis of the null space.

    Singular values up to `tolerance` count as zero.
    """
    left, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    rank = int(np.count_nonzero(values > tolerance))
    left = left[:, :rank]
    return left, (right[:rank].T / values[:rank]) @ left.T, right[rank:].T


def row_scales(sizes: Array, variances: Array) -> Array:
    """The standard deviation that each row of a Jacobian would give if none of its terms cancelled.

    `sizes` are the squared terms. A row that is tiny on this scale is only rounding noise.
    """
    largest = sizes.max(axis=2, initial=0.0) * variances.max(axis=1, keepdims=True)
    scales = np.sqrt(np.maximum(times(sizes, variances), _LEAST_VARIANCE * largest))
    return np.where(scales > 0, scales, 1.0)


def padded_places(batches: Array) -> tuple[Array, int]:
    """Each item's place when the batches are padded to one length, and that length."""
    order = np.argsort(batches, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(batches[order], batches[order])
    length = int(places.max(initial=-1)) + 1
    return batches * length + places, length
