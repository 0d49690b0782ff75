"""A block's design, split so that the work on it grows only linearly with the strata."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import block_diagonal, divide, padded_places, split_space
from skcat._typing import Array, Sparse

# With columns of length one: a singular value, and an entry of a basis, that are only rounding.
_RANK_TOLERANCE = 1e-10
_ROUNDING = 1e-14
# A parameter is estimable if the pseudo-inverse recovers this much of it, and no direction of the
# null space moves it further than this.
_RECOVERED = 1 - 1e-9
_UNMOVED = 1e-7
# Designs up to this many rows and entries are cached.
_SMALL_ROWS = 200
_SMALL_ENTRIES = 2_000


class ParameterSolver(NamedTuple):
    """Recovers β from η = Xβ in two steps: b = solve @ η, then β = b − correction @ b[shared].

    One matrix for both would be dense. `estimable` marks the parameters that η determines.
    """

    solve: Sparse
    correction: Array
    shared: Array
    estimable: Array


class SplitDesign:
    """Turns η = Xβ into equations that hold only the parameters that batches of rows share.

    A column is *local* if it lies within one batch, and *shared* otherwise. In each batch,
    `complement` is an orthonormal basis of what the local columns cannot reach, padded with zeros
    to one width. `shared` is an orthonormal basis of the shared columns in those coordinates.
    """

    def __init__(self, design: Sparse, n_batches: int) -> None:
        design = sparse.csc_array(design)
        self._n_columns = design.shape[1]
        height = design.shape[0] // n_batches
        columns = np.repeat(np.arange(self._n_columns), np.diff(design.indptr))
        batches, rows = np.divmod(design.indices, height)
        self._norms = np.sqrt(np.bincount(columns, design.data**2, self._n_columns))
        values = divide(design.data, self._norms[columns])

        # Sort the columns into local and shared, and give each its place among its kind.
        home = np.zeros(self._n_columns, dtype=np.intp)
        home[columns] = batches
        is_shared = np.bincount(columns, batches != home[columns], self._n_columns) > 0
        self._shared_columns = np.flatnonzero(is_shared)
        place = np.cumsum(is_shared) - 1
        local = np.flatnonzero(~is_shared)
        slots, n_local = padded_places(home[local])
        place[local] = slots - home[local] * n_local
        self._local_columns = np.full((n_batches, n_local), -1)
        self._local_columns.flat[slots] = local

        def gather(entries: Array, width: int) -> Array:
            MATRIX_ENTRIES.check(
                design.shape[0] * width,
                "This model's design",
                "Use dummy coding or slopes for strata with many categories.",
            )
            part = np.zeros((n_batches, height, width))
            part[batches[entries], rows[entries], place[columns[entries]]] = values[entries]
            return part

        self._local = gather(~is_shared[columns], self._local_columns.shape[1])
        self._shared = gather(is_shared[columns], len(self._shared_columns))
        self.complement = self._complement()
        rest = self.complement.mT @ self._shared
        flat = rest.reshape(n_batches * rest.shape[1], rest.shape[2])
        basis, self._shared_inverse, self._shared_null = split_space(flat, _RANK_TOLERANCE)
        self.shared = basis.reshape(*rest.shape[:2], basis.shape[1])

    def _complement(self) -> Array:
        left, values, _ = np.linalg.svd(self._local)
        ranks = np.count_nonzero(values > _RANK_TOLERANCE, axis=1)
        beyond = np.arange(left.shape[2]) >= ranks[:, None, None]
        return np.where(beyond & (np.abs(left) > _ROUNDING), left, 0.0)[:, :, ranks.min() :]

    @cached_property
    def estimator(self) -> ParameterSolver:
        inverse = np.linalg.pinv(self._local, rtol=_RANK_TOLERANCE)
        used = self._local_columns >= 0
        local = self._local_columns[used]
        shared = self._shared_columns
        to_shared = self._shared_inverse @ block_diagonal(self.complement.mT)
        to_local = sparse.csr_array(block_diagonal(inverse))[used.ravel()]
        stacked = sparse.vstack([to_local, sparse.csr_array(to_shared)], format="csr")
        correction = np.zeros((self._n_columns, len(shared)))
        correction[local] = (inverse @ self._shared)[used]
        estimable = np.ones(self._n_columns, dtype=bool)
        estimable[local] = np.einsum("blk,bkl->bl", inverse, self._local)[used] > _RECOVERED
        null = -correction @ self._shared_null
        null[shared] = self._shared_null
        estimable &= np.abs(null).max(axis=1, initial=0.0) < _UNMOVED
        rescale = divide(1.0, self._norms)
        return ParameterSolver(
            sparse.diags_array(rescale) @ stacked[np.argsort(np.append(local, shared))],
            correction * np.outer(rescale, self._norms[shared]),
            shared,
            estimable,
        )


def split_design(design: Sparse, n_batches: int) -> SplitDesign:
    """Split a design. Small ones are cached, since folds and refits meet them again."""
    if design.shape[0] * max(design.shape[1], 1) > _SMALL_ENTRIES or design.shape[0] > _SMALL_ROWS:
        return SplitDesign(design, n_batches)
    return _cached_split(design.toarray(order="C").astype(float).tobytes(), design.shape, n_batches)


@lru_cache(maxsize=32)
def _cached_split(entries: bytes, shape: tuple[int, int], n_batches: int) -> SplitDesign:
    return SplitDesign(np.frombuffer(entries).reshape(shape), n_batches)
